"""The candidate columns that a search works among, and the screening that picks them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backends import Kernels
from ..kernels.common import FOREVER, dependence_floor
from ..problem.base import Problem, StandardForm, sizes
from ..problem.budget import Budget
from .walk import walk

_SCREEN_ENTRIES = 1 << 17


class Point(NamedTuple):
    """A support with its optimal weights, in the problem's standard form."""

    support: np.ndarray  # increasing columns of X
    weights: Tensor
    factor: Tensor  # Cholesky factor of the support's Gram matrix
    loss: float
    value: float  # the loss plus the penalty


def starting_support(problem: Problem, budget: Budget, init: Tensor | None) -> np.ndarray:
    """The columns of a warm start; if there are too many, those that contribute most."""
    if init is None:
        return np.empty(0, np.int64)
    size = (sizes(init) * problem.norm * problem.usable).cpu().numpy()
    ranked = np.argsort(-size, kind="stable")[: min(budget.s, problem.max_rank)]
    return np.sort(ranked[size[ranked] > 0])


class Pool:
    """Some columns with their Gram matrix. Kernels see positions in the pool, not columns of X."""

    def __init__(self, problem: StandardForm, columns: np.ndarray) -> None:
        self.problem, self.columns = problem, columns  # increasing
        index = torch.as_tensor(columns, device=problem.device)
        self.gram, self.corr = problem.gram(index), problem.corr[index]
        self.complete = len(columns) == problem.n
        self.frozen = self._freeze_repeats()

    def _freeze_repeats(self) -> np.ndarray:
        """Bar each later copy of a column: trading copies would waste moves and dodge the tabu."""
        size, order = self.corr.abs().sort(stable=True)
        same = self.gram[order[:-1], order[1:]].abs() >= 1 - 8 * torch.finfo(size.dtype).eps
        ranked = order.cpu().numpy()
        group = np.cumsum(np.r_[True, ~same.cpu().numpy()])[: len(ranked)]
        first = np.full(len(ranked) + 1, len(ranked))
        np.minimum.at(first, group, ranked)
        frozen = np.zeros(len(ranked), np.int32)
        frozen[ranked[ranked != first[group]]] = FOREVER
        return frozen

    def to_slots(self, support: np.ndarray, slots: int) -> np.ndarray:
        positions = np.full(slots, -1)
        positions[: len(support)] = np.searchsorted(self.columns, support)
        return positions

    def to_support(self, positions: np.ndarray) -> np.ndarray:
        return self.columns[np.sort(positions[positions >= 0])]

    def fit(self, support: np.ndarray, lam: float, kernels: Kernels) -> Point:
        """Factorise the support afresh, so that its value owes nothing to a walk's updates."""
        problem = self.problem
        positions = self.to_slots(support, len(support))
        index = torch.as_tensor(positions, device=problem.device)
        factor, failed = torch.linalg.cholesky_ex(self.gram[index[:, None], index])
        if failed or (factor.diagonal().square() <= dependence_floor(problem.dtype)).any():
            kept = walk(kernels, self.gram, self.corr, positions[None], moves=0).support[0]
            independent = self.to_support(kept)
            fewer = independent if len(independent) < len(support) else support[:-1]
            return self.fit(fewer, lam, kernels)
        v = torch.cholesky_solve(self.corr[index, None], factor)[:, 0]
        loss = problem.null_loss - 0.5 * float(self.corr[index] @ v)
        if torch.finfo(v.dtype).eps * (1 + float(v @ v)) > 1e-11 * abs(loss):
            v, loss = problem.refine(torch.as_tensor(support, device=problem.device), factor, v)
        return Point(support, v, factor, loss, loss + lam * len(support))


def correlation_scores(problem: StandardForm, point: Point) -> np.ndarray:
    """A rough rank of every column, lower being more promising, from one pass over X."""
    support = torch.as_tensor(point.support, device=problem.device)
    corr = problem.residual_correlation(support, point.weights) if len(support) else problem.corr
    return -corr.abs().cpu().numpy()


def exchange_scores(problem: StandardForm, point: Point, lam: float, may_grow: bool) -> np.ndarray:
    """For every column of X, the change in value from the best single move that brings it in.

    This is the kernels' scan for columns outside the pool, whose Gram rows exist only a stretch
    at a time.
    """
    support, factor = torch.as_tensor(point.support, device=problem.device), point.factor
    identity = torch.eye(len(support), dtype=factor.dtype, device=factor.device)
    whiten = torch.linalg.solve_triangular(factor, identity, upper=False)
    # With unit columns here, directions·U is Rᵢⱼ/√Hᵢᵢ and `held` is wᵢ/√Hᵢᵢ.
    lengths = torch.linalg.vector_norm(whiten, dim=0)
    directions, held = (whiten / lengths).T, (point.weights / lengths)[:, None]
    floor, scores = dependence_floor(factor.dtype), torch.full_like(problem.corr, torch.inf)
    for part, rows in problem.gram_rows(support, max(256, _SCREEN_ENTRIES // (len(support) + 1))):
        U, r = whiten @ rows, problem.corr[part] - point.weights @ rows
        d = problem.usable[part].to(U.dtype) - U.square().sum(0)
        if may_grow:
            scores[part] = torch.where(d > floor, lam - 0.5 * r * r / d, torch.inf)
        if len(point.support):
            R = directions @ U
            bottom = torch.addcmul(d, R, R)
            gain = torch.addcmul(r, held, R).square_().div_(bottom).masked_fill_(bottom <= floor, 0)
            scores[part] = scores[part].minimum(0.5 * (held.square() - gain).amin(0))
    result = scores.cpu().numpy()
    result[point.support] = np.inf
    return result


def screened_pool(problem: StandardForm, keep: np.ndarray, scores: np.ndarray, size: int) -> Pool:
    """The columns `keep`, and the best-scored others up to `size` in all."""
    scores = scores.copy()
    scores[keep] = -np.inf
    return Pool(problem, np.sort(np.argsort(scores, kind="stable")[: max(size, len(keep))]))
