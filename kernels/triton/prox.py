"""The ℓ0 proximal operator in Triton."""

import torch
from torch import Tensor

import triton
import triton.language as tl

from .runtime import launch

_BLOCK = 1024


@triton.jit
def _load_wide(ptr: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """Load as float64, in which the square of any narrower type is exact."""
    x = tl.load(ptr, mask=mask, other=0)
    if x.dtype.primitive_bitwidth == 16:
        x = x.to(tl.float32)
    return x.to(tl.float64)


@triton.jit(do_not_specialize=["size", "lower_stride", "upper_stride"])
def _prox_kernel(
    x_ptr: tl.tensor,
    out_ptr: tl.tensor,
    bar_ptr: tl.tensor,
    lower_ptr: tl.tensor,
    upper_ptr: tl.tensor,
    size: tl.int64,
    lower_stride: tl.int32,
    upper_stride: tl.int32,
    BOX: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    inside = index < size
    x = _load_wide(x_ptr + index, inside)
    bar = tl.load(bar_ptr)
    z = x
    if BOX:
        low = _load_wide(lower_ptr + index * lower_stride, inside)
        high = _load_wide(upper_ptr + index * upper_stride, inside)
        z = tl.where(x < low, low, tl.where(x > high, high, x))
    drop = z * (x + (x - z)) <= tl.where(bar > 0, bar, -1.0)  # no penalty keeps even an underflow
    if BOX:
        drop = drop & (low <= 0) & (high >= 0)
    z = tl.where(drop | (z == 0), 0.0, z)
    if out_ptr.dtype.element_ty.primitive_bitwidth == 16:
        z = z.to(tl.float32)
    tl.store(out_ptr + index, z, mask=inside)


def prox_l0(x: Tensor, bar: float, box: tuple[Tensor, Tensor] | None, out: Tensor) -> None:
    """Zero the entries that are not worth their penalty."""
    lower, upper = box or (x, x)
    # A Python float would reach the kernel as float32.
    wide_bar = x.new_full((1,), bar, dtype=torch.float64)
    sizes = (len(x), int(len(lower) > 1), int(len(upper) > 1))
    pointers = (x, out, wide_bar, lower, upper)
    programs = triton.cdiv(len(x), _BLOCK)
    launch(_prox_kernel, programs, *pointers, *sizes, BOX=box is not None, BLOCK=_BLOCK)
