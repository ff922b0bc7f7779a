"""Many disjoint working sets at once, without sorting the weights."""

import math

import torch
from torch import Tensor

from .units import Unit

_STRIPS_PER_PICK = 4


def _leaders(scores: Tensor, count: int) -> Tensor:
    """The columns of nearly the `count` largest scores in each row, best first.

    A long row is dealt into strips, and the strips with the best maxima each give that one.
    """
    rows, length = scores.shape
    strips = max(_STRIPS_PER_PICK * count, math.isqrt(length * count) // 2)
    depth, rest = divmod(length, strips)
    if depth < 4:
        return scores.topk(count).indices
    best = scores[:, : length - rest].unflatten(1, (depth, strips)).amax(1)
    best[:, :rest] = best[:, :rest].maximum(scores[:, length - rest :])
    chosen = best.topk(count).indices[..., None]
    members = chosen + strips * torch.arange(depth + bool(rest), device=scores.device)
    members = torch.where(members < length, members, chosen)
    winner = scores.gather(1, members.flatten(1)).view(members.shape).max(2, keepdim=True).indices
    return members.gather(2, winner)[..., 0]


def block_limit(unit: Unit) -> int:
    """Blocks a step that keep their cost near that of a pass over the weights."""
    rows, length = unit.shape
    return max(128, rows * length // 8192, min(rows, max(1024, rows * length // 128)))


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
    newcomers = _leaders(merit, per_row * (k - leaving))
    weakness = torch.div(merit.new_full((), -1), merit, out=merit).scatter_(
        1, newcomers, -torch.inf
    )
    picks = [newcomers, _leaders(weakness, per_row * leaving)] if leaving else [newcomers]
    # Deal the ranks round, so that every block has strong and weak candidates.
    blocks = torch.cat([part.unflatten(1, (-1, per_row)) for part in picks], 1).mT
    return (blocks + length * row[:, None, None]).reshape(-1, k)
