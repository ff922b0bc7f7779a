"""The one place where Triton kernels are launched."""

from contextlib import nullcontext
from typing import Any

import torch

import triton

INTERPRETED = bool(triton.knobs.runtime.interpret)


def launch(kernel: Any, programs: int, *args: Any, **constants: Any) -> None:
    """Run `kernel` on the device of its first argument, on that device's current stream.

    The grid has one dimension, because only the first may exceed 65,535.
    """
    device = args[0].device
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[(programs,)](*args, **constants)
