"""Compilation and threading for the Numba kernels.

Kernels are serial and release the GIL. Numba's own threading layers reset torch's thread count
and do not survive `fork`, so work is spread over a plain thread pool instead.

Numba's cache does not notice edits to a helper in another file: keep a kernel's helpers beside it.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import numba
import numpy as np
import torch

# Below about this many operations, waking a thread costs more than it saves.
_PARALLEL_WORK = 200_000
# Above this many, the caller only waits, so that it can answer Ctrl-C.
_LONG_WORK = 200_000_000


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and cache on disk if some folder is writable."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


def fused_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing, and may fuse multiplies with adds. NaN keeps its meaning."""
    return kernel(function, fastmath={"contract"}, _nrt=False)


def helper(function: Callable[..., Any]) -> Any:
    """A part of a fused kernel. Without wrappers it compiles sooner."""
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", fastmath={"contract"}, **bare)(function)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchsparse-l0")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def spread(
    task: Callable[[int, int], object], count: int, work: float, cancel: np.ndarray | None = None
) -> None:
    """Call `task(start, stop)` on ranges that cover `count` items, on torch's thread budget.

    `work` estimates the total number of operations. A long kernel polls `cancel[0]`, which is
    set if the caller is interrupted.
    """
    threads = max(1, min(torch.get_num_threads(), count, int(work / _PARALLEL_WORK)))
    ranges = [(count * t // threads, count * (t + 1) // threads) for t in range(threads)]
    own = None if cancel is not None and work > _LONG_WORK else ranges.pop()
    futures = [_pool().submit(task, *bounds) for bounds in ranges]
    try:
        if own is not None:
            task(*own)
        for future in futures:
            future.result()
    except BaseException:
        if cancel is not None:
            cancel[0] = 1
        else:
            wait(futures)  # they may be writing into the caller's tensor
        raise
