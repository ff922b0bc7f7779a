"""The dense part of DEC's step without a closure, in plain PyTorch."""

import torch
from torch import Tensor

from ..common import SKETCH_DECAY, TINY, History, wide_dtype


def shadow_step(h: History, settings: Tensor, own: Tensor, sizes: tuple[int, ...]) -> Tensor:
    """Update everything in `h` but the gradient, in place, in one pass.

    The vectors consist of segments of these sizes. `own` holds each segment's (leak, floor), and
    `settings` holds (rate, correction, sign, go, 1 − β₁, 1 − β₂, shrink, compare). With Adam's
    moments,

        scale  = correction·√square + floor
        shadow = shrink·(weight if it is nonzero, else shadow) − rate·mean/scale,
                 times 1 − leak where the weight is zero
        weight = shadow where it was nonzero
        merit  = |shadow|·√scale, negative where the weight is nonzero
        sketch = decay·sketch + sign·(gradient − last_gradient)/scale

    and `jump` is cleared. Returns for each segment Σ jump·(gradient − last_gradient),
    Σ scale·jump², Σ √square and the number of nonzero weights. If `compare` is 0, then `sketch`,
    `last_gradient` and `jump` are neither used nor changed, and the first two sums are 0. If `go`
    is 0, only `merit` is written, and the sums mean nothing.
    """
    segments = zip(*(vector.split(sizes) for vector in h), strict=True)
    return torch.stack(
        [_segment(History(*part), settings, row) for part, row in zip(segments, own, strict=True)]
    )


def _segment(h: History, settings: Tensor, own: Tensor) -> Tensor:
    rate, correction, sign, go, mean_share, square_share, shrink, compare = settings
    leak, floor, jump = *own, h.jump * compare
    inside, change = h.weight != 0, h.gradient - h.last_gradient
    mean = h.mean + mean_share * (h.gradient - h.mean)
    square = (1 - square_share) * h.square + square_share * h.gradient * h.gradient
    scale = correction * square.sqrt() + floor
    shadow = shrink * torch.where(inside, h.weight, h.shadow) - rate * mean / scale
    shadow = torch.where(inside, shadow, (1 - leak) * shadow)
    merit = (shadow.abs() * scale.sqrt()).nan_to_num(TINY).clamp(TINY, 1 / TINY)
    sums = [(jump * change).sum(), (scale * jump * jump).sum(), square.sqrt().sum()]
    sketch = SKETCH_DECAY * h.sketch + sign * change / scale
    updated = (torch.where(inside, shadow, 0), shadow, mean, square, h.gradient, 0 * h.jump, sketch)
    flags = [go != 0] * 4 + [go * compare != 0] * 3
    for old, new, flag in zip(h[1:-1], updated, flags, strict=True):
        old.copy_(torch.where(flag, new, old))
    h.merit.copy_(torch.where(inside, -merit, merit))
    wide = wide_dtype(merit.device)
    return torch.stack([total.to(wide) for total in (*sums, inside.sum())])
