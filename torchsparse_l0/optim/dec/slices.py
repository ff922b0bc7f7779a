"""DEC's exchanges without a closure, where the budget counts whole inputs or outputs.

A slice's merit is the sum of its weights' squared merits, which is about what it gains the loss.
The model leaves out the correlations between slices, so a block's best pattern is its largest.
"""

import torch
from torch import Tensor

from ...kernels.common import History
from ..params.units import Unit


def _largest(merit: Tensor, count: int, unit: Unit) -> Tensor:
    """A mask of up to `count` merits that are positive. Ties go to the first."""
    if not 0 < count < len(merit):
        return (merit > 0) & (count > 0)
    unit.kernels.hard_threshold(merit[None], count, out := torch.empty_like(merit)[None])
    return out[0] > 0


def trade_slices(unit: Unit, h: History, factor: Tensor, exchanges: bool, go: Tensor) -> None:
    """Meet the budget, and if it `exchanges`, let up to half a block of slices leave and enter.

    Under a price, `factor` turns a merit into multiples of it.
    """
    is_in, half = unit.slice_sums(h.merit < 0) > 0, max(unit.group["k"] // 2, 1) * exchanges
    merit = unit.slice_sums(h.merit.square()).clamp(min=torch.finfo(h.merit.dtype).tiny)
    if unit.lam:
        pays = 0.5 * factor * merit > 1
        leaves = _largest((is_in & ~pays) / merit, half, unit)
        stays = (is_in & ~leaves) | _largest((pays & ~is_in) * merit, half, unit)
    else:
        is_safe = _largest(merit * is_in, unit.keep - half, unit)
        stays = _largest(merit.masked_fill(is_safe, torch.inf), unit.keep, unit)
    after = torch.where(go, unit.mask_slices(h.shadow.clone(), stays), h.weight)
    h.jump.add_(after - h.weight)
    h.weight.copy_(after)
