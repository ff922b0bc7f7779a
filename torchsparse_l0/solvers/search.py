"""The state of a DEC search with refit, and its descent to a local optimum."""

import numpy as np
import torch

from ..problem.base import StandardForm
from ..problem.budget import Budget
from .block import block_step
from .pool import Point, Pool, correlation_scores, exchange_scores, screened_pool
from .run import Run
from .walk import Walked, walk

_SMALL_POOL = 256
_CALL_WORK = 200_000_000  # entries scanned by one walk before the clock is checked again
_BLOCKS_PER_STEP = 8


class Search:
    """Holds the best point seen. All values are in the problem's standard form."""

    def __init__(
        self,
        problem: StandardForm,
        budget: Budget,
        start: np.ndarray,
        run: Run,
        n_random: int,
        n_greedy: int,
    ) -> None:
        self.problem, self.run, self.kernels = problem, run, run.kernels
        self.lam = min(budget.lam / problem.unit / problem.unit, 1e30)
        self.limit = min(budget.s, problem.max_rank)
        self.block_shape = (_BLOCKS_PER_STEP, n_random, n_greedy)
        self.done = 0.0
        self.pool = Pool(problem, start)
        self.best = self.pool.fit(start, self.lam, self.kernels)
        self.scores = np.zeros(problem.n)  # of every column, at the latest screening
        self.settled: Point | None = None  # the latest point that no move on all of X improved
        self.record()

    @property
    def tolerance(self) -> float:
        """The least improvement that is more than rounding."""
        eps = torch.finfo(self.problem.dtype).eps
        return eps**0.75 * abs(self.best.value) + 1e4 * eps**2

    def slots(self, size: int) -> int:
        """Slots for a support of this size. Under a penalty, they leave room to grow."""
        return min(self.limit, size + max(8, size // 2)) if self.lam else self.limit

    def record(self) -> None:
        value = self.best.value * self.problem.unit * self.problem.unit
        self.run.record(value, self.best.support, self.done)

    def offer(self, positions: np.ndarray) -> bool:
        """Make this support of the pool the best point, if it truly is."""
        support = self.pool.to_support(positions)
        if np.array_equal(support, self.best.support):
            return False
        point = self.pool.fit(support, self.lam, self.kernels)
        improves = point.value < self.best.value - self.tolerance / 2
        if improves:
            self.best = point
        return improves

    def walk(self, starts: np.ndarray, moves: int, **rules: np.ndarray | int) -> Walked:
        pool, slots = self.pool, starts.shape[1]
        moves = min(moves, max(slots, _CALL_WORK // (slots * len(pool.columns))))
        settings = {"frozen": pool.frozen, "lam": self.lam, "tolerance": self.tolerance, **rules}
        walked = walk(self.kernels, pool.gram, pool.corr, starts, moves=moves, **settings)  # type: ignore[arg-type]
        self.run.n_iter += int(walked.moves.sum())
        return walked

    def block_step(self, support: np.ndarray) -> np.ndarray | None:
        """Positions in the pool of a better support, if a block step finds one."""
        if not sum(self.block_shape[1:]):
            return None
        pool, rng = self.pool, self.run.rng
        start = pool.to_slots(support, self.slots(len(support)))
        self.run.n_iter += 1
        return block_step(
            self.kernels,
            pool.gram,
            pool.corr,
            start,
            self.lam,
            self.tolerance,
            rng,
            self.block_shape,
        )

    def descend_in_pool(self) -> bool:
        """Take exchanges, then block steps, until neither helps. Returns whether any did."""
        before = self.best
        while True:
            slots = self.slots(len(self.best.support))
            start = self.pool.to_slots(self.best.support, slots)
            # A warm start may hold a later copy of a column, which must stay free to leave.
            frozen = self.pool.frozen.copy()
            frozen[start[start >= 0]] = 0
            if not self.offer(self.walk(start[None], 20 * slots, frozen=frozen).support[0]):
                better = self.block_step(self.best.support)
                if better is None or not self.offer(better):
                    break
            self.record()
            if self.run.expired():
                break
        return self.best is not before

    def descend(self) -> None:
        """Reach a point that no single move among all the columns improves.

        On wide data, small pools are picked by correlation while that pays. The exact scan, which
        costs s passes over X, then either confirms the point or picks the next pool.
        """
        problem, rough = self.problem, self.settled is None
        while self.best is not self.settled:
            support = self.best.support
            size = _SMALL_POOL + 2 * self.slots(len(support))
            if not self.pool.complete and problem.n <= 2 * size:
                self.pool = Pool(problem, np.arange(problem.n))
            if self.pool.complete:
                self.descend_in_pool()
                break
            if rough:
                self.scores = correlation_scores(problem, self.best)
            else:
                self.scores = exchange_scores(
                    problem, self.best, self.lam, len(support) < self.limit
                )
            # Removals need no newcomer, so under a penalty the pool always gets its turn.
            if not rough and not self.lam and self.scores.min() >= -self.tolerance:
                break
            if not rough or not np.isin(self._leaders(), self.pool.columns).all():
                self.pool = screened_pool(problem, support, self.scores, size)
                improved = self.descend_in_pool()
            else:
                improved = False
            if self.run.expired():
                return
            if not improved and not rough:
                break
            rough = rough and improved
        self.settled = self.best

    def _leaders(self) -> np.ndarray:
        """The few best-scored columns. If the pool has seen them, a new pool will add little."""
        return np.argpartition(self.scores, 2)[:2]
