"""Choice of the kernel package that serves a device."""

from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import torch

from .checks import check_choice

BACKENDS = ("auto", "triton", "cpu", "torch")

Kernels = Any  # a module with the functions of `kernels.reference`


def select_kernels(backend: str, device: torch.device) -> Kernels:
    check_choice("backend", backend, BACKENDS)
    return _load(backend, device.type)


@cache
def _load(backend: str, device: str) -> Kernels:
    if backend == "auto":
        on_gpu = device == "cuda" and find_spec("triton") is not None
        backend = "cpu" if device == "cpu" else "triton" if on_gpu else "torch"
    if backend == "cpu" and device != "cpu":
        raise ValueError(f"backend='cpu' needs CPU tensors, but these are on {device}.")
    if backend == "triton":
        if find_spec("triton") is None:
            raise ImportError("backend='triton' needs Triton: install this package's triton extra.")
        if (
            device != "cuda"
            and not import_module(".kernels.triton.runtime", __package__).INTERPRETED
        ):
            raise ValueError(
                f"backend='triton' needs GPU tensors, but these are on {device}. To run it on the "
                "CPU for testing, set TRITON_INTERPRET=1 before Python starts."
            )
    return import_module(f".kernels.{'reference' if backend == 'torch' else backend}", __package__)
