"""Many disjoint working sets at once, without sorting the weights."""

import torch
from torch import Tensor

from .units import Unit

_LONG_ROW, _ROUND = 1 << 14, 4


def round_length(unit: Unit) -> int:
    """Steps from one exchange to the next.

    In a large tensor, choosing blocks costs more than the rest of a step, and shadows move too
    little in one step to need it so often.
    """
    return _ROUND if unit.length >= _LONG_ROW and not unit.lam else 1


def block_limit(unit: Unit) -> int:
    """Blocks a step that keep their cost near that of a pass over the weights."""
    rows, size = unit.shape[0], unit.size
    return max(8, min(128, size // 2048), size // 8192, min(rows, max(1024, size // 128)))


def working_sets(unit: Unit, merit: Tensor, k: int, limit: int) -> Tensor:
    """At most `limit` disjoint blocks, each within one row, as (blocks, k) flat indices.

    `merit` is positive outside the support, where it ranks the gain from entering, and negative
    inside, where its size ranks the cost of leaving. It is never zero, and is overwritten. Half of
    a block are the best newcomers, and half the weakest members.
    """
    rows, length = merit.shape
    device = merit.device
    row = torch.arange(rows, device=device)
    if rows > limit:
        weakest = merit.reciprocal().amin(1).clamp(max=-torch.finfo(merit.dtype).tiny).reciprocal()
        entering = merit.amax(1).clamp(min=0)
        row = (entering.maximum(weakest * -1e-3) / -weakest).topk(limit, sorted=False).indices
        merit = merit[row]
    if length <= k:
        return row[:, None] * length + torch.arange(length, device=device)
    keep = length // 2 if unit.lam else -(-unit.keep * length // unit.length)
    per_row = max(1, min(-(-min(keep, length - keep) // k), limit // rows, length // k))
    leaving = min(k // 2, keep)
    picks = unit.kernels.candidates(merit, per_row * (k - leaving), per_row * leaving)
    # Deal the ranks round, so that every block has strong and weak candidates.
    return picks.add_(row[:, None], alpha=length).view(-1, k, per_row).mT.reshape(-1, k)
