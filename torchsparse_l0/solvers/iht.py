"""Iterative hard thresholding (Beck and Eldar, Sparsity Constrained Nonlinear Optimization)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..problem.budget import Budget
from ..problem.least_squares import LeastSquares
from .run import Iterate, Outcome, Run


def iht(
    problem: LeastSquares,
    budget: Budget,
    init: Tensor | None,
    run: Run,
    *,
    L: float | None = None,
    tol: float = 1e-10,
    max_iter: int = 5000,
) -> Outcome:
    """w ← prox(w − ∇f(w)/L), until a step lowers the objective by less than the share `tol`.

    A given L is in the units of the data. Without one, steps are taken on normalised columns, and
    their length grows while the objective falls enough and is halved when it does not.
    """
    scale = problem.inverse_norm if L is None else problem.usable.to(problem.dtype)

    def evaluate(v: Tensor) -> tuple[Tensor, Tensor]:
        loss, gradient = problem.loss_and_gradient(v * scale)
        return loss + budget.penalty(v), gradient * scale

    def iterates() -> Iterator[Iterate]:
        v = torch.zeros_like(scale) if init is None else torch.where(scale > 0, init / scale, 0)
        if not budget.lam:
            v = budget.prox(v, 1.0, run.kernels)
        value, gradient = evaluate(v)
        step, converged = value.new_tensor(1 / (L or 1)), value.new_zeros(())
        while True:
            yield Iterate(v * scale, value, converged)
            trial = budget.prox(v - step * gradient, step, run.kernels)
            trial_value, trial_gradient = evaluate(trial)
            distance = (trial - v).square().sum() / step
            converged = ((value - trial_value).abs() <= tol * value.abs()) & (
                distance <= 4 * tol * value.abs()
            )
            accept = (value - trial_value >= 0.05 * distance) | (L is not None)
            v, value = torch.where(accept, trial, v), torch.where(accept, trial_value, value)
            gradient = torch.where(accept, trial_gradient, gradient)
            if L is None:
                step = step * torch.where(accept, 1.25, 0.5)

    return run.follow(iterates(), max_iter)
