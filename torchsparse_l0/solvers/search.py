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

    def _exchange(self) -> bool:
        """Walk downhill within the pool. Returns whether that improved the best point."""
        slots = self.slots(len(self.best.support))
        start = self.pool.to_slots(self.best.support, slots)
        # A warm start may hold a later copy of a column, which must stay free to leave.
        frozen = self.pool.frozen.copy()
        frozen[start[start >= 0]] = 0
        return self.offer(self.walk(start[None], 20 * slots, frozen=frozen).support[0])

    def _block(self) -> bool:
        better = self.block_step(self.best.support)
        return better is not None and self.offer(better)

    def _screen(self, rough: bool) -> bool:
        """Pick a pool from all the columns. Returns whether it may hold a better single move."""
        problem, support = self.problem, self.best.support
        if rough:
            self.scores = correlation_scores(problem, self.best)
            # If the pool has seen the best few already, a new one will add little.
            promising = not np.isin(np.argpartition(self.scores, 2)[:2], self.pool.columns).all()
        else:
            self.scores = exchange_scores(problem, self.best, self.lam, len(support) < self.limit)
            # Removals need no newcomer, so under a penalty the pool always gets its turn.
            promising = bool(self.lam) or self.scores.min() < -self.tolerance
        if promising or not (rough or self._has_room_for_blocks()):
            self.pool = screened_pool(problem, support, self.scores, self._pool_size())
        return promising

    def _has_room_for_blocks(self) -> bool:
        return len(self.pool.columns) >= len(self.best.support) + sum(self.block_shape[1:])

    def _pool_size(self) -> int:
        return _SMALL_POOL + 2 * self.slots(len(self.best.support))

    def descend(self) -> None:
        """Reach a point that neither a block step nor any single move among all columns improves.

        On wide data, small pools are picked by correlation while that pays. The exact scan, which
        costs s passes over X, then either confirms the point or picks the next pool.
        """
        problem, rough = (
            self.problem,
            self.settled is None and len(self.best.support) < self.limit // 2 + 1,
        )
        while self.best is not self.settled and not (self.run.expired() and self.run.n_iter):
            if not self.pool.complete and problem.n <= 2 * self._pool_size():
                self.pool = Pool(problem, np.arange(problem.n))
            rough = rough and not self.pool.complete
            if (self.pool.complete or self._screen(rough)) and self._exchange():
                self.record()
            elif rough:
                rough = False
            elif self._block():
                self.record()
            else:
                self.settled = self.best
