"""Running serial kernels side by side, on as many threads as torch may use.

Numba's own threading layers reset torch's thread count and do not survive `fork`. A plain thread
pool is safe, but torch's OpenMP workers spin for milliseconds after each operator and take the
cores from it. So short work runs on those workers themselves, where torch uses GNU OpenMP.
"""

import ctypes
import os
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

Job = Callable[[], object]

# Below about this many operations, waking a thread costs more than it saves.
_PARALLEL_WORK = 100_000
# Above this many, the caller only waits, so that it can answer Ctrl-C.
_LONG_WORK = 200_000_000

_REGION = ctypes.CFUNCTYPE(None, ctypes.py_object)
_NEXT = _REGION(next)
_PROCESS = os.getpid()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child inherits no threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchsparse-l0")


@cache
def _openmp() -> Any:
    """The function that starts a parallel region in torch's OpenMP runtime, or None."""
    try:
        start = ctypes.CDLL(str(Path(torch.__file__).parent / "lib/libtorch_cpu.so")).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes, start.restype = [_REGION, ctypes.py_object, ctypes.c_uint, ctypes.c_uint], None
    return start


def _drain(jobs: list[Job], errors: list[BaseException]) -> Generator[None, None, None]:
    """One thread's work, between two yields. An exception cannot cross the C frames.

    A function could get Ctrl-C before its `try`, and lose it. A generator resumes within that.
    """
    try:
        yield
        for _ in range(len(jobs)):
            try:
                job = jobs.pop()
            except IndexError:
                break
            job()
        yield
    except GeneratorExit:
        pass
    except BaseException as error:
        errors.append(error)
        yield


def _on_torch_threads(jobs: list[Job]) -> None:
    errors: list[BaseException] = []
    # A smaller team would make the runtime stop its other threads, and start them again later.
    team = [_drain(jobs, errors) for _ in range(torch.get_num_threads())]
    for member in team:
        next(member)
    _openmp()(_NEXT, map(next, team), len(team), 0)
    for member in team:
        member.close()
    for error in errors:
        raise error
    for job in jobs:
        job()


def _on_pool(jobs: list[Job], cancel: np.ndarray | None) -> None:
    futures = [_pool(os.getpid()).submit(job) for job in jobs]
    try:
        while wait(futures, timeout=0.1).not_done:  # not every platform interrupts a plain wait
            pass
    except BaseException:
        if cancel is not None:
            cancel[0] = 1
        else:
            wait(futures)  # they may be writing into the caller's tensor
        raise
    for future in futures:
        future.result()


def spread(
    task: Callable[[int, int], object], count: int, work: float, cancel: np.ndarray | None = None
) -> None:
    """Call `task(start, stop)` on ranges that cover `count` items.

    `work` estimates the total number of operations. A long kernel polls `cancel[0]`, which is set
    if the caller is interrupted.
    """
    parts = max(1, min(torch.get_num_threads(), count, int(work / _PARALLEL_WORK)))
    jobs: list[Job] = [
        partial(task, count * t // parts, count * (t + 1) // parts) for t in range(parts)
    ]
    if cancel is not None and work > _LONG_WORK:
        _on_pool(jobs, cancel)
    elif parts == 1:
        jobs[0]()
    elif os.getpid() == _PROCESS and _openmp():  # OpenMP does not survive a fork either
        _on_torch_threads(jobs)
    else:
        _on_pool(jobs, cancel)
