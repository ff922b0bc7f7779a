"""The dense part of DEC's step without a closure, in plain PyTorch."""

import torch
from torch import Tensor

from ..common import MEAN_DECAY, SKETCH_DECAY, SQUARE_DECAY, TINY, History, wide_dtype


def shadow_step(h: History, settings: Tensor) -> Tensor:
    """Update everything in `h` but the gradient, in place, in one pass.

    `settings` holds (rate, leak, floor, correction, sign, go). With Adam's moments,

        scale  = correction·√square + floor
        shadow = (weight if it is nonzero, else shadow) − rate·mean/scale, times 1 − leak if not
        weight = shadow where it was nonzero
        merit  = |shadow|·√scale, negative where the weight is nonzero
        sketch = decay·sketch + sign·(gradient − last_gradient)/scale

    and `jump` is cleared. Returns Σ jump·(gradient − last_gradient), Σ scale·jump², Σ √square and
    the number of nonzero weights. If `go` is 0, only `merit` is written, and the sums mean nothing.
    """
    rate, leak, floor, correction, sign, go = settings
    inside, change = h.weight != 0, h.gradient - h.last_gradient
    mean = MEAN_DECAY * h.mean + (1 - MEAN_DECAY) * h.gradient
    square = SQUARE_DECAY * h.square + (1 - SQUARE_DECAY) * h.gradient * h.gradient
    scale = correction * square.sqrt() + floor
    shadow = torch.where(inside, h.weight, h.shadow) - rate * mean / scale
    shadow = torch.where(inside, shadow, (1 - leak) * shadow)
    merit = (shadow.abs() * scale.sqrt()).nan_to_num(TINY).clamp(TINY, 1 / TINY)
    sums = [(h.jump * change).sum(), (scale * h.jump * h.jump).sum(), square.sqrt().sum()]
    sketch = SKETCH_DECAY * h.sketch + sign * change / scale
    updated = (torch.where(inside, shadow, 0), shadow, mean, square, h.gradient, 0 * h.jump, sketch)
    for old, new in zip(h[1:-1], updated, strict=True):
        old.copy_(torch.where(go != 0, new, old))
    h.merit.copy_(torch.where(inside, -merit, merit))
    wide = wide_dtype(merit.device)
    return torch.stack([total.to(wide) for total in (*sums, inside.sum())])
