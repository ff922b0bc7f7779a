"""The weights that an optimizer's blocks are made of, in plain PyTorch."""

import math

import torch
from torch import Tensor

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


def candidates(merit: Tensor, entering: int, leaving: int) -> Tensor:
    """For each row, the columns of its strongest outsiders and then of its weakest members.

    `merit` is (rows, length), of float32 or float64. It is positive outside the support and
    negative inside, is never zero, and is overwritten. The result is (rows, entering + leaving),
    with each part ranked, and no column twice. Where one kind runs out, the other fills in. In a
    long row, a back end may pass over a few columns for the next best.
    """
    newcomers = _leaders(merit, entering)
    if not leaving:
        return newcomers
    weakness = torch.div(merit.new_full((), -1), merit, out=merit).scatter_(
        1, newcomers, -torch.inf
    )
    return torch.cat([newcomers, _leaders(weakness, leaving)], 1)
