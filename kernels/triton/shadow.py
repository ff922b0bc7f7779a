"""The dense part of DEC's step without a closure, in Triton."""

import torch
from torch import Tensor

import triton
import triton.language as tl

from ..common import SKETCH_DECAY, TINY, History, span_table
from .runtime import launch

_SKETCH, _TINY = tl.constexpr(SKETCH_DECAY), tl.constexpr(TINY)
_BLOCK = 512


@triton.jit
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
    own_ptr: tl.tensor,
    spans_ptr: tl.tensor,
    sums_ptr: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    span_ptr = spans_ptr + 4 * tl.program_id(0).to(tl.int64)
    j, stop = tl.load(span_ptr) + tl.arange(0, BLOCK), tl.load(span_ptr + 1)
    own_ptr += 2 * tl.load(span_ptr + 2)
    sums_ptr += 4 * tl.load(span_ptr + 3)
    live = j < tl.where(tl.load(settings_ptr + 3) != 0, stop, 0)
    compared = live & (j < tl.where(tl.load(settings_ptr + 7) != 0, stop, 0))
    g = tl.load(gradient_ptr + j, mask=live, other=0.0)
    mean = tl.load(mean_ptr + j, mask=live, other=0.0)
    mean += (g - mean) * tl.load(settings_ptr + 4)
    share = tl.load(settings_ptr + 5)
    square = tl.load(square_ptr + j, mask=live, other=0.0) * (1 - share) + share * g * g
    root = tl.sqrt(square)
    scale = root * tl.load(settings_ptr + 1) + tl.load(own_ptr + 1)
    change = g - tl.load(last_ptr + j, mask=compared, other=0.0)
    jump = tl.load(jump_ptr + j, mask=compared, other=0.0)
    sketch = tl.load(sketch_ptr + j, mask=compared, other=0.0) * _SKETCH
    w = tl.load(weight_ptr + j, mask=live, other=0.0)
    inside = w != 0
    shadow = tl.where(inside, w, tl.load(shadow_ptr + j, mask=live, other=0.0))
    shadow = shadow * tl.load(settings_ptr + 6) - tl.load(settings_ptr) * mean / scale
    shadow = tl.where(inside, shadow, shadow * (1 - tl.load(own_ptr)))
    merit = tl.minimum(tl.maximum(tl.abs(shadow) * tl.sqrt(scale), _TINY), 1 / _TINY)
    tl.store(weight_ptr + j, tl.where(inside, shadow, 0.0), mask=live)
    tl.store(shadow_ptr + j, shadow, mask=live)
    tl.store(mean_ptr + j, mean, mask=live)
    tl.store(square_ptr + j, square, mask=live)
    tl.store(last_ptr + j, g, mask=compared)
    tl.store(jump_ptr + j, 0.0, mask=compared)
    tl.store(sketch_ptr + j, sketch + tl.load(settings_ptr + 2) * change / scale, mask=compared)
    tl.store(merit_ptr + j, tl.where(inside, -merit, merit), mask=j < stop)
    tl.store(sums_ptr, tl.sum(jump * change, 0))
    tl.store(sums_ptr + 1, tl.sum(scale * jump * jump, 0))
    tl.store(sums_ptr + 2, tl.sum(root, 0))
    tl.store(sums_ptr + 3, tl.sum(inside.to(g.dtype), 0))


def shadow_step(h: History, settings: Tensor, own: Tensor, sizes: tuple[int, ...]) -> Tensor:
    """Update the moments, the shadows and the weights in one pass."""
    spans, most = span_table(sizes, _BLOCK, own.device)
    sums = h.weight.new_zeros(len(sizes), most, 4)
    launch(_shadow_kernel, len(spans), *h, settings, own, spans, sums, BLOCK=_BLOCK)
    return sums.sum(1, dtype=torch.float64)
