"""DEC's block step: all 2^k patterns of a working set, with the rest of the support refitting."""

from collections.abc import Sequence
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backends import Kernels
from ..budgets import Budget
from ..devices import on_device, on_host
from ..objectives.base import Quadratics, submatrix
from ..objectives.newton import minimise
from .model import QuadraticModel

Array = np.ndarray

_PATTERN_BLOCK = 6  # the largest block whose patterns are solved one by one, without the kernel
_PATTERN_ENTRIES = 1 << 22
_DISPUTED = 20  # the most columns of a working set that comes from rival supports


class BlockSize(NamedTuple):
    n_random: int
    n_greedy: int


def schur_complement(
    gram: Tensor, corr: Tensor, own: Tensor, rest: Tensor
) -> tuple[Tensor, Tensor]:
    """The problem (Q, c) on the variables `own`, with the variables `rest` refitting freely."""
    Q, c = submatrix(gram, own), corr[own]
    if not len(rest):
        return Q, c
    cross = gram[rest[:, None], own]
    follow = torch.linalg.solve_ex(submatrix(gram, rest), cross).result
    return Q - cross.T @ follow, c - corr[rest] @ follow


def solve_block(
    kernels: Kernels, Q: Tensor, c: Tensor, room: Tensor, budget: Budget, floor: float
) -> Tensor:
    """argmin of ½zᵀQz − cᵀz, under a budget on these columns whose s is `room`.

    With classes, bounds or kept columns, each of the 2^k patterns is a bounded quadratic program.
    """
    k = budget.s
    if budget.plain and len(c) == k:
        return kernels.best_support(Q[None].contiguous(), c[None], room[None], budget.lam, floor)[0]
    shifts, (lower, upper) = torch.arange(k, device=c.device), budget.bounds(c)
    best, lowest = torch.zeros_like(c), torch.inf
    for numbers in torch.arange(1 << k, device=c.device).split(1 + _PATTERN_ENTRIES // Q.numel()):
        patterns = (numbers[:, None] >> shifts & 1).bool()
        allowed = patterns.sum(1) <= room
        if budget.keep is not None:
            allowed &= patterns[:, budget.keep].all(1)
        if allowed.any():
            on = patterns[allowed].repeat_interleave(len(c) // k, 1)
            z, value, _ = minimise(
                Quadratics(Q, c), on * 0.0 * c, lower.where(on, 0), upper.where(on, 0)
            )
            value = value + budget.lam * z.view(len(z), k, -1).any(2).sum(1).to(value)
            if value.min() < lowest:
                best, lowest = z[value.argmin()], float(value.min())
    return best


def working_set(
    model: QuadraticModel,
    places: Array,
    frozen: Array,
    size: BlockSize,
    rivals: Sequence[Array],
    rng: np.random.Generator,
) -> Array:
    """Places to decide together. Columns with a nonzero in `frozen` stay as they are.

    The columns on which rival supports disagree with this one come first. Then members and
    newcomers alternate, ranked by their best exchange. The greedy part heads that ranking. The
    random part is drawn with odds of 1/rank², since a uniform draw is almost never of use.
    """
    is_plain = model.is_plain and model.box is None
    most = max(sum(size), _DISPUTED) if is_plain else _PATTERN_BLOCK
    held, fixed = set(places.tolist()), set(np.flatnonzero(frozen).tolist())
    chosen: set[int] = set()
    for rival in rivals:
        joined = chosen | (held ^ set(rival.tolist())) - fixed
        chosen = joined if len(joined) <= most else chosen
    wanted = min(sum(size), most) - len(chosen)
    if wanted > 0:
        cost, gain = model.scan(places)
        change = cost[:, None] - gain[:-1]
        merit, outside = np.vstack([change, cost.min(initial=0) - gain[-1]]).min(0), frozen == 0
        outside[places] = False
        keys = np.full(len(frozen), np.inf)
        for columns, scores in ((places, change.min(1)), (np.flatnonzero(outside), merit[outside])):
            keys[columns[scores.argsort(kind="stable")]] = 1 + np.arange(len(columns))
        keys[[*fixed, *chosen]] = np.inf
        order = keys.argsort(kind="stable")[: np.isfinite(keys).sum()]
        greedy, others = np.split(order, [wanted * size.n_greedy // sum(size)])
        drawn = (rng.exponential(size=len(others)) * keys[others] ** 2).argsort(kind="stable")
        chosen.update(greedy.tolist(), others[drawn[: wanted - len(greedy)]].tolist())
    return np.array(sorted(chosen), np.int64)


def block_step(model: QuadraticModel, places: Array, block: Array, slots: int, lam: float) -> Array:
    """The places after the best pattern of the working set `block`."""
    if not len(block):
        return places
    rest, device = np.setdiff1d(places, block, assume_unique=True), model.site
    if not model.is_plain:
        most = min(slots - len(rest), len(block))
        patterns = (combinations(block, size) for size in range(0 if lam else most, most + 1))
        supports = (np.array([*rest, *own], np.int64) for own in chain.from_iterable(patterns))
        return min(supports, key=lambda own: lam * len(own) - model.solve(own).gain)
    arrays = (model.gram, model.corr, block, rest)
    Q, c = (
        on_device(on_host(part), device)
        for part in schur_complement(*map(torch.from_numpy, arrays))
    )
    live = Q.diagonal() > model.floor
    Q, c = 0.5 * (Q + Q.T) * (live[:, None] & live), c * live
    box = model.box and (
        on_device(model.box[0][block], device),
        on_device(model.box[1][block], device),
    )
    room = torch.tensor(slots - len(rest), device=device)
    z = solve_block(model.kernels, Q, c, room, Budget(len(block), lam, box), 1e3 * model.floor)
    return np.append(rest, block[on_host(z) != 0])
