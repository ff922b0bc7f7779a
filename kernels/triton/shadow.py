"""The dense part of DEC's step without a closure, in Triton."""

import torch
from torch import Tensor

import triton
import triton.language as tl

from ..common import MEAN_DECAY, SKETCH_DECAY, SQUARE_DECAY, TINY, History
from .runtime import launch

_MEAN, _SQUARE = tl.constexpr(MEAN_DECAY), tl.constexpr(SQUARE_DECAY)
_SKETCH, _TINY = tl.constexpr(SKETCH_DECAY), tl.constexpr(TINY)
_BLOCK = 512


@triton.jit(do_not_specialize=["size"])
def _shadow_kernel(
    gradient_ptr: tl.tensor,
    weight_ptr: tl.tensor,
    shadow_ptr: tl.tensor,
    mean_ptr: tl.tensor,
    square_ptr: tl.tensor,
    last_ptr: tl.tensor,
    jump_ptr: tl.tensor,
    sketch_ptr: tl.tensor,
    merit_ptr: tl.tensor,
    settings_ptr: tl.tensor,
    sums_ptr: tl.tensor,
    size: tl.int64,
    BLOCK: tl.constexpr,
) -> None:
    program = tl.program_id(0).to(tl.int64)
    j = program * BLOCK + tl.arange(0, BLOCK)
    live = j < tl.where(tl.load(settings_ptr + 5) != 0, size, 0)
    g = tl.load(gradient_ptr + j, mask=live, other=0.0)
    mean = tl.load(mean_ptr + j, mask=live, other=0.0) * _MEAN + g * (1 - _MEAN)
    square = tl.load(square_ptr + j, mask=live, other=0.0) * _SQUARE + g * g * (1 - _SQUARE)
    root = tl.sqrt(square)
    scale = root * tl.load(settings_ptr + 3) + tl.load(settings_ptr + 2)
    change = g - tl.load(last_ptr + j, mask=live, other=0.0)
    jump = tl.load(jump_ptr + j, mask=live, other=0.0)
    sketch = tl.load(sketch_ptr + j, mask=live, other=0.0) * _SKETCH
    w = tl.load(weight_ptr + j, mask=live, other=0.0)
    inside = w != 0
    shadow = tl.where(inside, w, tl.load(shadow_ptr + j, mask=live, other=0.0))
    shadow -= tl.load(settings_ptr) * mean / scale
    shadow = tl.where(inside, shadow, shadow * (1 - tl.load(settings_ptr + 1)))
    merit = tl.minimum(tl.maximum(tl.abs(shadow) * tl.sqrt(scale), _TINY), 1 / _TINY)
    tl.store(weight_ptr + j, tl.where(inside, shadow, 0.0), mask=live)
    tl.store(shadow_ptr + j, shadow, mask=live)
    tl.store(mean_ptr + j, mean, mask=live)
    tl.store(square_ptr + j, square, mask=live)
    tl.store(last_ptr + j, g, mask=live)
    tl.store(jump_ptr + j, 0.0, mask=live)
    tl.store(sketch_ptr + j, sketch + tl.load(settings_ptr + 4) * change / scale, mask=live)
    tl.store(merit_ptr + j, tl.where(inside, -merit, merit), mask=j < size)
    tl.store(sums_ptr + 4 * program, tl.sum(jump * change, 0))
    tl.store(sums_ptr + 4 * program + 1, tl.sum(scale * jump * jump, 0))
    tl.store(sums_ptr + 4 * program + 2, tl.sum(root, 0))
    tl.store(sums_ptr + 4 * program + 3, tl.sum(inside.to(g.dtype), 0))


def shadow_step(h: History, settings: Tensor) -> Tensor:
    """Update the moments, the shadows and the weights in one pass."""
    size = len(h.weight)
    sums = h.weight.new_empty(triton.cdiv(size, _BLOCK), 4)
    launch(_shadow_kernel, len(sums), *h, settings, sums, size, BLOCK=_BLOCK)
    return sums.sum(0, dtype=torch.float64)
