"""The weights as the algorithms see them: one vector, its budgets, and a way to try a point."""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ....backends import select_kernels
from ...params.units import Unit
from ..pool_model import Moves, PoolModel, budget_rows

T = TypeVar("T")
Steps = Generator[Tensor, Tensor, T]
Memory = dict[str, Any]  # tensors and plain numbers, which a round replaces and never changes

SAME = 1e-4  # relative difference up to which two gradients differ by rounding

# The algorithms, by the numbers that a memory's "mode" has for them.
OPENING, QUADRATIC, CURVED, MINI_BATCH = range(4)


class Unsuited(Exception):
    """The loss is not one that a quadratic model can follow. `w` is the best point known."""

    def __init__(self, w: Tensor, for_good: bool = False) -> None:
        self.w, self.for_good = w, for_good


class Disturbed(Exception):
    """The gradient at the present weights is no longer what it was."""


class Point(NamedTuple):
    w: Tensor
    gradient: Tensor


def is_matrix(p: Tensor) -> bool:
    return sum(size > 1 for size in p.shape) > 1


class Space:
    def __init__(self, units: Sequence[Unit], rng: np.random.Generator, period: int) -> None:
        """`period` is the number of steps whose gradients make up that of all the data."""
        self.units, self.rng, self.period = units, rng, period
        self.dtype = units[0].params[0].dtype
        self.eps, self.n = torch.finfo(self.dtype).eps, sum(unit.size for unit in units)
        self.floor = max((30 * self.eps) ** 2, 1e-12)  # the least pivot that a gradient can show
        self.k, self.lr = max(u.group["k"] for u in units), max(unit.lr for unit in units)
        on_host = units[0].device.type == "cpu"
        self.kernels = units[0].kernels if on_host else select_kernels("auto", torch.device("cpu"))
        # For each weight: the number of its budget row, and that row's budget and price.
        rows, first = [], 0
        for unit in units:
            rows.append(torch.arange(unit.size, device="cpu") // unit.shape[1] + first)
            first += unit.shape[0]
        self.has_matrix = any(is_matrix(p) for unit in units for p in unit.params)
        self.row = torch.cat(rows)
        self.keep, self.lam = self._each("keep"), self._each("lam")
        self.dense = self._each("dense") > 0

    def _each(self, name: str) -> Tensor:
        values = np.repeat(
            [float(getattr(u, name)) for u in self.units], [u.size for u in self.units]
        )
        return torch.from_numpy(values)

    def free(self, w: Tensor) -> Tensor:
        """Which weights can move without a change of support."""
        return (w != 0) | self.dense

    def room(self, w: Tensor) -> Tensor:
        """For each weight, whether its row could take another nonzero."""
        return torch.bincount(self.row, (w != 0).double())[self.row] < self.keep

    def count(self, w: Tensor) -> int:
        """The number of free weights, once the budgets that are counts have been filled."""
        filled = sum(unit.keep * unit.shape[0] for unit in self.units if not unit.lam)
        return filled + int(w[self.lam > 0].count_nonzero())

    def price(self, w: Tensor) -> float:
        return float(self.lam @ (w != 0).double())

    def rounded(self, w: Tensor) -> Tensor:
        if not w.to(self.dtype).isfinite().all():
            raise FloatingPointError
        return w.to(self.dtype).double()

    def look(self, w: Tensor) -> Steps[Point]:
        """Set the weights, and get the gradient of all the data there."""
        w = self.rounded(w)
        gradient = torch.zeros_like(w)
        for _ in range(self.period):
            gradient += yield w
            if not gradient.isfinite().all():
                raise FloatingPointError
        return Point(w, gradient / self.period)

    def venture(self, w: Tensor) -> Steps[Point | None]:
        """The same, or None if the loss overflows there."""
        try:
            return (yield from self.look(w))
        except FloatingPointError:
            return None

    def model(self, at: Point, pool: Tensor, hessian: Tensor, noise: float) -> PoolModel:
        moves = Moves(self.kernels, self.k, self.rng, noise)
        rows = budget_rows(self.units, pool.numpy())
        return PoolModel(at.w[pool], at.gradient[pool], hessian, rows, moves, flat=1.0)
