"""DEC with refit: exchanges and block steps down to a local optimum, then escapes from it."""

import math
from itertools import combinations, count

import numpy as np
import torch
from torch import Tensor

from ..kernels.common import MAX_BLOCK, dependence_floor
from ..problem.base import Problem, StandardForm
from ..problem.budget import Budget
from .escape import Escape
from .newton_search import NewtonSearch
from .pool import starting_support
from .run import Outcome, Run
from .search import Search

# What one epoch would cost anyway buys an exhaustive search of this size.
_ENUMERATED_COLUMNS = 20
_EXHAUSTIVE_WORK = 5_000_000
_SAFE_PIVOT = 0.3  # above it, the normal equations lose too few digits to win back
_PENALTY_STEP, _PENALTY_LEVELS = 2.0, 12


def dec(
    problem: Problem,
    budget: Budget,
    init: Tensor | None,
    run: Run,
    *,
    n_random: int = 6,
    n_greedy: int = 6,
) -> Outcome:
    """Search for the best support. Every move is valued with all other weights refitted."""
    if not (isinstance(problem, StandardForm) and budget.plain):
        return NewtonSearch(problem, budget, run, n_random, n_greedy).explore(init)
    start = starting_support(problem, budget, init)
    search = Search(problem, budget, start, run, n_random, n_greedy)
    if init is not None:
        search.resume()
    elif budget.lam:
        _follow_penalty_down(search)
    elif search.limit:
        search.grow()
    reason = _explore(search)
    best = search.best
    support = torch.as_tensor(best.support, device=problem.device)
    weights = best.weights
    if len(support) and best.factor.diagonal().min() < _SAFE_PIVOT:
        weights, _ = problem.refine(support, best.factor, weights)
    return Outcome(problem.to_coef(support, weights), reason)


def _follow_penalty_down(search: Search) -> None:
    """Descend under a few higher penalties first.

    Exchanges then mend early choices while the support is small. Added all at once, columns fit
    each other's mistakes, and the result is a far worse local optimum.
    """
    problem, run = search.problem, search.run
    level = max(search.lam, 0.5 * float(problem.corr.abs().max()) ** 2 / _PENALTY_STEP)
    count = (
        min(_PENALTY_LEVELS, int(math.log(level / search.lam, _PENALTY_STEP))) if search.lam else 0
    )
    for lam in np.geomspace(level, search.lam, count, endpoint=False) if count else ():
        quiet = Run(run.kernels)
        easier = Search(
            problem, Budget(problem.n, lam * problem.unit**2), search.best.support, quiet, 0, 0
        )
        easier.pool = search.pool
        easier.descend()
        run.n_iter += quiet.n_iter
        point = easier.pool.fit(easier.best.support, search.lam, run.kernels)
        if point.value <= search.best.value:
            search.pool, search.best = easier.pool, point
        search.record()
        if run.expired():
            return


def _explore(search: Search) -> str:
    run = search.run
    if search.limit == 0:
        return "optimal"
    search.descend()
    escape = None
    for epoch in count():
        if run.expired():
            break
        if _evidently_optimal(search):
            return "optimal"
        if run.effort == 0:
            return "local_optimum"
        if not run.timed and epoch >= run.effort:
            return "effort"
        if _exhaust(search, 1 + epoch):
            search.record()
            return "optimal"
        if escape is None:
            search.look_further()
            escape = Escape(search)
        escape.epoch(epoch, 1.0 if run.timed else min(1.0, run.effort - epoch))
    return "time_limit"


def _evidently_optimal(search: Search) -> bool:
    """Whether a local optimum must be global."""
    best, floored = search.best, search.problem.nonnegative
    if search.lam:  # the scan covers single columns, and any two cost more than the whole value
        return floored and best.value <= 2 * search.lam and len(best.support) <= 1
    unconstrained = len(best.support) < search.limit or search.limit == search.problem.max_rank
    return search.limit == 1 or unconstrained or (floored and best.loss <= search.tolerance)


def _exhaust(search: Search, epochs: int) -> bool:
    """Try every support, if that costs no more than so many epochs. Returns whether it did."""
    pool, s = search.pool, search.limit
    n = len(pool.columns)
    if not pool.complete:
        return False
    if n <= min(MAX_BLOCK, _ENUMERATED_COLUMNS + epochs - 1):
        room = torch.full((1,), s, device=pool.gram.device)
        floor = dependence_floor(pool.gram.dtype)
        z = search.kernels.best_support(pool.gram[None], pool.corr[None], room, search.lam, floor)
        search.offer(z[0].nonzero()[:, 0].cpu().numpy())
        search.run.n_iter += 1
        return True
    # One forward move completes each support of s − 1 columns in the best way.
    if search.lam or math.comb(n, s - 1) * n > _EXHAUSTIVE_WORK * min(epochs, 4):
        return False
    starts = np.array([(*subset, -1) for subset in combinations(range(n), s - 1)])
    walked = search.walk(starts, 1, frozen=0)
    for index in np.argsort(walked.value, kind="stable")[:8]:  # rounding may misorder the leaders
        search.offer(walked.support[index])
    return True
