"""Projected Newton's method on a batch of small problems."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .base import Restricted

_MAX_STEPS = 100
_MAX_CUTS = 40


class Minimum(NamedTuple):
    x: Tensor
    value: Tensor


def equilibrate(hessian: Tensor, damping: float) -> tuple[Tensor, Tensor, Tensor]:
    """A positive definite matrix with a diagonal near 1, its Cholesky factor, and the scale.

    Where the Hessian is indefinite, its eigenvalues are replaced by their sizes.
    """
    bend = hessian.diagonal(dim1=-2, dim2=-1).abs()
    scale = torch.where(bend > 0, bend, 1).sqrt()
    matrix = hessian / (scale[..., None] * scale[..., None, :])
    matrix.diagonal(dim1=-2, dim2=-1).add_(torch.where(bend > 0, damping, 1.0))
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed.any():
        values, vectors = torch.linalg.eigh(matrix.nan_to_num(0.0, 0.0, 0.0))
        values = values.abs()
        values = values + max(damping, 1e-9) * values.amax(-1, keepdim=True).clamp(min=1)
        matrix = torch.where(
            failed[..., None, None] > 0, vectors * values[..., None, :] @ vectors.mT, matrix
        )
        factor = torch.linalg.cholesky_ex(matrix).L
    return matrix, factor, scale


def newton_step(gradient: Tensor, hessian: Tensor) -> Tensor:
    _, factor, scale = equilibrate(hessian, 100 * torch.finfo(hessian.dtype).eps)
    return -(
        torch.cholesky_solve((gradient / scale)[..., None], factor)[..., 0] / scale
    ).nan_to_num(0.0, 0.0, 0.0)


def minimise(
    problem: Restricted,
    x: Tensor,
    lower: Tensor | None = None,
    upper: Tensor | None = None,
    bars: Tensor | None = None,
) -> Minimum:
    """Minimise within the bounds, from x. Equal bounds hold a variable still.

    With `bars`, only the problem that ends furthest below its bar matters, so others are given up
    once their Newton decrements show that they cannot be that one.
    """
    eps = torch.finfo(x.dtype).eps
    x = x if lower is None else x.clamp(lower, upper)
    value = problem.value(x).nan_to_num(math.inf, math.inf, -math.inf)
    going = value.isfinite() & (x.shape[1] > 0)
    # Without a minimiser, as with separable classes, the loss only falls by a factor each step.
    negligible = 1e-30 + eps * value.abs()
    for _ in range(_MAX_STEPS if going.any() else 0):
        gradient, hessian = problem.derivatives(x)
        if lower is not None and upper is not None:
            free = ~(((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0)))
            gradient, hessian = gradient * free, hessian * (free[:, None] & free[..., None])
        step = newton_step(gradient, hessian)
        decrement = -(gradient * step).sum(1)
        unseen = going & (decrement <= 1e3 * eps * value.abs() + negligible)
        if unseen.any():  # no value can confirm so small a step, but it settles the last digits
            short = step.abs().amax(1) <= eps**0.35 * x.abs().amax(1)
            last = x + step if lower is None else (x + step).clamp(lower, upper)
            x = torch.where((unseen & short)[:, None], last, x)
        going &= ~unseen & decrement.isfinite()
        if bars is not None:
            going &= value - bars - 2 * decrement < (value - bars).min().clamp(max=0)
        pending = going.clone()
        for _ in range(_MAX_CUTS):
            if not pending.any():
                break
            trial = x + step if lower is None else (x + step).clamp(lower, upper)
            trial_value = problem.value(trial)
            slope = (gradient * (trial - x)).sum(1).clamp(max=0)
            accept = pending & (trial_value < value + 1e-4 * slope) & trial_value.isfinite()
            x, value = (
                torch.where(accept[:, None], trial, x),
                torch.where(accept, trial_value, value),
            )
            pending &= ~accept & (decrement > 1e3 * eps * value.abs())
            going &= accept | pending
            step, decrement = step * 0.3, decrement * torch.where(pending, 0.3, 1)
        # Convergence is quadratic, so a full step this small leaves nothing to gain.
        going &= ~pending & (decrement > eps**0.6 * value.abs())
        if not going.any():
            break
    return Minimum(x, value)
