"""SG-HT, SVRG-HT and ASBCDHT, a compiled epoch at a time.

They minimise the mean loss, as their papers do. A full gradient counts as one pass over the data,
a row's gradient as 1/m of a pass, and its restriction to a block as that block's share of it.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..problem.base import support_of
from ..problem.budget import Budget
from ..problem.row_loss import RowLoss
from .run import Outcome, Run

_CALL_WORK = 50_000_000  # entries touched between checks of the clock and of Ctrl-C
_GROWTH, _BACK_OFF = 1.15, 0.5
_WINDOW = 8  # epochs over which progress is judged


def block_bounds(n: int, blocks: int, j: Any) -> tuple[Any, Any]:
    """Block j of n coordinates cut into runs whose lengths differ by at most one."""
    return n * j // blocks, n * (j + 1) // blocks


class Stepper:
    """The point w = v·scale with its intercept, and the kernel that moves it."""

    def __init__(self, problem: RowLoss, budget: Budget, init: Tensor, normalise: bool) -> None:
        from ..kernels.cpu import epoch

        self.problem, self.budget, self._kernel = problem, budget, epoch
        design: Any = problem.design
        n, m = problem.n, problem.rows
        self.mean, scale = torch.zeros_like(problem.norm), torch.ones_like(problem.norm)
        if design.is_sparse:
            csr = design.by_rows()
            matrix = (np.empty((0, 0)), csr.indptr, csr.indices, csr.data)
            if normalise:  # by the size of the nonzeros, or a rare column's rows would be huge
                squares = design.moments(torch.ones_like(problem.weight)[None], self.mean)[1]
                scale = (torch.as_tensor(np.diff(design.X.indptr)) / squares).sqrt()
        else:
            X = design.X if design.X.dtype in (torch.float32, torch.float64) else design.X.double()
            matrix = (X.numpy(), np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
            if normalise:
                self.mean, scale = (
                    problem.Z.mean,
                    problem.inverse_norm * problem.centring.total.sqrt(),
                )
        self.scale = torch.where(problem.usable, scale, 0)
        vectors = (
            self.mean,
            self.scale,
            problem.y,
            problem.weight,
            problem.ridge / m * self.scale**2,
        )
        self.rows = epoch.Rows(*matrix, *(vector.contiguous().numpy() for vector in vectors))
        v = torch.where(self.scale > 0, init / self.scale, 0)
        self.v = v.index_fill(0, v.abs().argsort(descending=True, stable=True)[budget.s :], 0)
        lead = problem.intercept(self.coef) + self.mean @ self.coef
        self.intercept = lead.reshape(1)[: problem.lead].clone()
        self.full, self.anchor = np.zeros(n + 1), np.zeros(m)

    @property
    def coef(self) -> Tensor:
        return self.v * self.scale

    def prediction(self) -> Tensor:
        return self.problem.design.product(self.coef) + (
            self.intercept.sum() - self.mean @ self.coef
        )

    def objective(self) -> float:
        value = self.problem.loss_at(self.prediction(), self.coef) + self.budget.penalty(self.v)
        return float(value.nan_to_num(math.inf, math.inf))

    def snapshot(self) -> None:
        problem = self.problem
        slope = problem.kind.slopes(self.prediction(), problem.y)[0] * problem.weight
        full = (problem.design.left_product(slope[None])[0] - slope.sum() * self.mean) * self.scale
        self.anchor, self.full = (
            slope.numpy(),
            np.append(full.numpy(), float(slope.sum())) / problem.rows,
        )

    def natural_step(self, batch: int) -> float:
        """About 1/L for a batch's loss on a support's worth of columns."""
        problem, s = self.problem, self.budget.s
        second = problem.kind.slopes(self.prediction(), problem.y)[1]
        bend = (
            problem.kind.max_curvature
            or float(torch.maximum(second, problem.y.abs()).mean())
            or 1.0
        )
        width = min(problem.n, 2 * s, self.rows.data.size / problem.rows or problem.n)
        rows = float(problem.weight.max()) * (width + 1) / batch + float(problem.weight.mean())
        return 1 / (2 * bend * rows + float(self.rows.ridge.max()))

    def take_steps(self, samples: np.ndarray, blocks: np.ndarray, lr: float) -> None:
        problem, budget = self.problem, self.budget
        self._kernel.take_steps(
            self.rows,
            self._kernel.LOSS_CODES[problem.name],
            self.v.numpy(),
            self.intercept.numpy(),
            self.full,
            self.anchor,
            samples,
            blocks,
            lr,
            max(budget.s, 1),
            2 * lr * budget.lam / problem.rows if budget.s else math.inf,
            np.empty(problem.n + 1, np.uint64),
            np.empty((3, max(problem.n, samples.shape[1]))),
        )


def _run_epochs(
    problem: RowLoss,
    budget: Budget,
    init: Tensor | None,
    run: Run,
    reduced: bool,
    blocks: int | None,
    lr: float | None,
    batch: int,
    length: int | None,
    tol: float,
    max_passes: float,
) -> Outcome:
    """A given `lr` is in the data's units, and is halved only if the run diverges.

    Without one, columns are normalised. An epoch that lowers the objective lengthens the step, and
    one that does not is undone and halves it.
    """
    stepper = Stepper(problem, budget, problem.start() if init is None else init, lr is None)
    m, n, rng = problem.rows, problem.n, run.rng
    parts = min(blocks or 1, n)
    length = length or math.ceil(m / batch) * (2 * parts if blocks else 1)
    chunk = max(1, _CALL_WORK // (batch * (n // parts + 1) + 10 * min(budget.s, n)))
    step, base = lr or stepper.natural_step(batch), run.passes[-1] if run.passes else 0.0
    lowest = [stepper.objective()]
    best, passes = (stepper.v.clone(), stepper.intercept.clone()), 0.0
    while True:
        run.record(lowest[-1], support_of(best[0]), passes / max(max_passes, 1))
        run.passes.append(base + passes)
        stalled = len(lowest) > _WINDOW and lowest[-1 - _WINDOW] - lowest[-1] <= tol * abs(
            lowest[-1]
        )
        # A run that has never improved may only be backing off.
        stalled &= lowest[-1] < lowest[0] or len(lowest) > 5 * _WINDOW
        if stalled or run.expired() or passes >= max_passes:
            reason = "converged" if stalled else "time_limit" if run.expired() else "max_iter"
            return Outcome(best[0] * stepper.scale, reason)
        if reduced:
            stepper.snapshot()
            passes += 1
        left = int(rng.integers(length)) if blocks else length
        run.n_iter += 1
        while left and not run.expired():
            count = min(left, chunk)
            ranges = np.stack(block_bounds(n, parts, rng.integers(parts, size=count)), 1)
            stepper.take_steps(rng.integers(m, size=(count, batch)), ranges, step)
            left, passes = left - count, passes + count * batch / (m * parts)
        value = stepper.objective()
        if value <= lowest[-1]:
            best = stepper.v.clone(), stepper.intercept.clone()
            step *= 1 if lr else _GROWTH
        elif lr is None or value > lowest[0] + abs(lowest[0]):
            stepper.v, stepper.intercept = best[0].clone(), best[1].clone()
            step *= _BACK_OFF
        lowest.append(min(value, lowest[-1]))


def _method(reduced: bool, blocked: bool) -> Any:
    def method(
        problem: RowLoss,
        budget: Budget,
        init: Tensor | None,
        run: Run,
        *,
        lr: float | None = None,
        batch_size: int = 1,
        blocks: int = 10,
        epoch_length: int | None = None,
        tol: float = 1e-9,
        max_passes: float = 200,
    ) -> Outcome:
        settings = (blocks if blocked else None, lr, batch_size, epoch_length, tol, max_passes)
        return _run_epochs(problem, budget, init, run, reduced, *settings)

    return method


sg_ht, svrg_ht, asbcdht = _method(False, False), _method(True, False), _method(True, True)
