"""What the searches on one problem can reuse from each other."""

import numpy as np

from ..problem.base import StandardForm
from .pool import Point, Pool


class SearchMemory:
    def __init__(self) -> None:
        self.many = False  # whether more searches will follow, so that working ahead pays
        self.stages: dict[int, tuple[Pool, Point]] = {}  # of growth from nothing, by size
        self.first_pools: dict[int, Pool] = {}  # of the columns nearest the target, by their number
        self.settled: set[tuple[int, float, bytes]] = set()  # local optima, with their s and lam
        self.shared_pool: Pool | None = None

    def whole(self, problem: StandardForm) -> Pool:
        """The pool of all the columns. Once it exists, warm starts use it too."""
        self.shared_pool = self.shared_pool or Pool(problem, np.arange(problem.n))
        return self.shared_pool
