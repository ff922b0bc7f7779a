"""A loss on the rows of a design matrix, with a ridge and an intercept."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..designs.columns import Columns
from ..designs.design import Design
from ..devices import on_host
from .base import LOSSES, Array, Objective, Restricted, StandardForm, host_support
from .compiled import CompiledRows
from .newton import minimise

FAINT = -75.0  # the logarithm of a probability or a mean that no sum in float64 can show
_LINE_ENTRIES = 1 << 19
_REACH = 100.0  # times the largest prediction: the longest step of an intercept


def refuse_targets(y: Tensor, bad: Tensor, rule: str) -> None:
    if bad.any():
        row = int(bad.nonzero()[0])
        raise ValueError(f"y[{row}] is {y[row].item()}; {rule}.")


class RowObjective(Objective):
    """Σ weightᵢ·loss(ηᵢ, yᵢ) + ½·ridge·‖w‖², for the predictions ηᵢ = xᵢᵀw + b.

    A loss subclasses this with a `name`, and gives `value` and `slopes`. There, η is (..., m) or
    (..., classes, m). The other methods down to `constant`, and the attributes, are optional.

    Attributes:
        row_kernel: The loss of one row, for Numba: f(η, y, out) writes the value and the two
            slopes. The stochastic methods need it, and it makes DEC's fits on the CPU faster.
        max_curvature: A bound on the second slope.
        without_minimiser: The stop reason, if the loss can keep falling.
        mean: The expected target at η, in NumPy. A loss that has it serves the regressors.
        ridges: What cross-validation tries, on standardised columns and per unit of weight.
        most_columns: The largest support that cross-validation tries.
    """

    has_line_search = has_intercept = True
    max_curvature: float | None = None
    without_minimiser: str | None = None
    mean: Callable | None = None
    ridges: tuple[float, ...] = (0, 0.1)
    most_columns = 45

    def __init__(
        self, design: Design, y: Tensor, weight: Tensor, ridge: float, fit_intercept: bool
    ) -> None:
        self.design, self.weight = design, weight
        self.ridge, self.fit_intercept = ridge, fit_intercept
        self.rows, self.n, self.device, self.dtype = design.m, design.n, design.device, design.dtype
        self.y, self.host_weight = self.prepare(y), on_host(weight)
        self.intercepts, self.offset = self.classes * fit_intercept, self.constant()
        self.Z = Columns(design, self.host_weight, ridge, fit_intercept, self._target())
        host, self.inverse_norm = self.Z.host, self.Z.inverse_norm
        self.norm, self.usable = self.tensor(host.norm), self.tensor(host.usable)
        self.ridge_share = self.tensor(host.ridge_share)
        rank = np.count_nonzero(self.host_weight) - fit_intercept
        self.max_rank = int(min(np.count_nonzero(host.usable), self.n if ridge else rank))
        self._intercept = self.tensor(np.zeros(self.intercepts))  # the next search starts here

    @staticmethod
    def value(eta: Tensor, y: Tensor) -> Tensor:
        """Each row's loss. For a regression, that is half its deviance."""
        raise NotImplementedError

    def slopes(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The first derivative in η, and the second or a stand-in that is not negative."""
        raise NotImplementedError

    def prepare(self, y: Tensor) -> Tensor:
        """Check the targets, and put them in the form that the other methods take."""
        return y

    def is_dual_feasible(self, eta: Tensor, move: Tensor, y: Tensor) -> Tensor | None:
        """For each row, whether first + second·move is a slope that the loss has somewhere.

        If that holds in all rows for a Newton step, those slopes are a point of the dual problem.
        Its gap is a sum of Kullback–Leibler divergences, each at most second·move², so the Newton
        decrement bounds it. A loss that returns None never supports a proof.
        """
        return None

    def constant(self) -> float:
        """What the documented loss adds to the weighted sum of `value`."""
        return 0.0

    def total(self, eta: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        return self.value(eta, y) @ weight

    def hessian(self, Z: Tensor, second: Tensor, weight: Tensor) -> Tensor:
        """Of the loss on some rows, for columns Z of shape (batch, variables, rows)."""
        return Z * (second * weight)[:, None] @ Z.mT

    def _target(self) -> Array:
        """A vector whose correlations with the columns are wanted."""
        return np.zeros(self.rows)

    def _centred_prediction(self, w: Tensor) -> Tensor:
        return (self.design.product(w) - self.Z.mean @ w).movedim(0, -1)

    def _best_intercept(self, eta: Tensor) -> Tensor:
        if self.intercepts and eta.isfinite().all():
            alone = _Intercept(self, eta.new_empty(1, 0, dtype=torch.int64), eta)
            starts = torch.stack([self._intercept, torch.zeros_like(self._intercept)])
            self._intercept = minimise(
                alone, starts[alone.value(starts).nan_to_num(torch.inf).argmin()][None]
            ).x[0]
        return self._intercept

    def expect_intercept(self, centred: Tensor) -> None:
        self._intercept = centred

    def centred_intercept(self, w: Tensor) -> Tensor:
        return (
            self._best_intercept(self._centred_prediction(w))
            if self.intercepts
            else self._intercept
        )

    def intercept(self, w: Array) -> Array:
        if not self.intercepts:
            return np.zeros(w.shape[1:])
        centred = on_host(self.centred_intercept(self.tensor(w))).reshape(w.shape[1:])
        return np.asarray(centred - np.einsum("j,j...->...", self.Z.host.mean, w))

    def prediction(self, w: Tensor) -> Tensor:
        eta = self._centred_prediction(w)
        return eta + self._best_intercept(eta).view(*w.shape[1:], 1) if self.intercepts else eta

    def loss_at(self, eta: Tensor, w: Tensor) -> Tensor:
        return self.total(eta, self.y, self.weight) + 0.5 * (self.ridge**0.5 * w).square().sum()

    def loss(self, w: Array, intercept: Array) -> float:
        support = host_support(w)
        eta = self.design.fitted(support, w[support]) + intercept
        ridge = 0.5 * np.square(self.ridge**0.5 * w[support]).sum() if self.ridge else 0.0
        return float(self.total(self.tensor(eta.T), self.y, self.weight)) + float(ridge)

    def gradient_at(self, eta: Tensor, w: Tensor) -> Tensor:
        slope = self.slopes(eta, self.y)[0] * self.weight
        return self._pull_back(slope).view_as(w) + self.ridge * w

    def _pull_back(self, rows: Tensor) -> Tensor:
        return (self.Z.left_product(rows.view(-1, self.rows)) * self.norm).T.contiguous()

    def loss_and_gradient(self, w: Tensor) -> tuple[Tensor, Tensor]:
        eta = self.prediction(w)
        return self.loss_at(eta, w), self.gradient_at(eta, w)

    def hessian_product(self, w: Tensor, v: Tensor) -> Tensor:
        bend = self.max_curvature or self.slopes(self.prediction(w), self.y)[1]
        pulled = self._pull_back(self._centred_prediction(v) * bend * self.weight)
        return pulled.view_as(v) + self.ridge * v

    def decrement_is_bound(self, eta: Tensor, move: Tensor) -> Tensor | None:
        """As in `Restricted`, for a step that changes the predictions by `move`."""
        rows = self.is_dual_feasible(eta, move, self.y)
        return None if rows is None else (rows | (self.weight == 0)).all(-1)

    def weight_size(self) -> float:
        return self.Z.total**0.5

    def restrict(self, columns: Tensor) -> Restricted:
        return RestrictedRows(self, columns)

    @cached_property
    def compiled(self) -> CompiledRows | None:
        return CompiledRows(self) if self.row_kernel and self.convex else None

    def _row_slopes(self, x: Array, columns: Array) -> Tensor:
        """Each row's two weighted slopes at a restricted point, for a loss with one class."""
        if self.compiled and self.compiled.affords(len(columns)):
            return self.tensor(self.compiled.row_slopes(x, columns))
        v = x[self.intercepts :]
        eta = self.tensor(self.Z.fitted(columns[v != 0], v[v != 0]))
        return torch.stack(self.slopes(eta + x[: self.intercepts].sum(), self.y)) * self.weight

    def local_model(self, x: Array, columns: Array) -> tuple[Array, Array]:
        """The same as through `restrict`, without holding many columns dense all at once."""
        if self.compiled and self.compiled.affords(len(columns)):
            return self.compiled.local_model(x, columns)
        if self.classes > 1 or (self.rows * len(columns) < 1 << 20 and not self.design.is_sparse):
            return super().local_model(x, columns)
        rows, index, first = self._row_slopes(x, columns), self.tensor(columns), 1 - self.intercepts
        (slope, edge), totals = on_host(self.Z.left_product(rows)[:, index]), on_host(rows.sum(1))
        share = self.Z.host.ridge_share[columns]
        gradient = np.append(totals[0], slope + share * x[self.intercepts :])
        hessian = np.pad(on_host(self.Z.gram(index, rows[1])) + np.diag(share), (1, 0))
        hessian[0] = hessian[:, 0] = np.append(totals[1], edge)
        return gradient[first:], hessian[first:, first:]

    def screening(
        self, x: Array, columns: Array, thorough: bool
    ) -> tuple[Tensor, StandardForm | None]:
        """The gradient leaves out the ridge, which has none outside the support."""
        if self.classes > 1 or isinstance(self, StandardForm):
            return super().screening(x, columns, thorough)
        first, second = self._row_slopes(x, columns)
        gradient = self.Z.left_product(first[None])[0]
        if not thorough or not second.max() > 0:
            return gradient, None
        # The least squares of an iteration of reweighting, whose targets are η − first/second.
        second = second.maximum(1e-10 * second.max() / self.weight.max() * self.weight)
        eta = self.tensor(self.Z.fitted(columns, x[self.intercepts :]))
        target = eta + x[: self.intercepts].sum() - (first / second).nan_to_num(0.0, 0.0, 0.0)
        data = (self.design, target, second, self.ridge, self.fit_intercept)
        return gradient, LOSSES["squared"](*data)

    def line_minima(self, w: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        eta, steps, losses = self.prediction(w), [], []
        everything = torch.arange(self.n, device=self.device)
        for index in everything.split(max(1, _LINE_ENTRIES // self.rows)):
            lines = Lines(self, eta, self.Z.take(index).T, (w * self.norm)[index], index)
            scale = self.norm[index]
            bounds = (torch.where(scale > 0, b[index] * scale, 0)[:, None] for b in (lower, upper))
            t = self._line_steps(lines, *bounds)
            steps.append(t[:, 0] * self.inverse_norm[index])
            losses.append(lines.value(t))
        return torch.cat(steps), torch.cat(losses) + 0.5 * self.ridge * (w @ w)

    def _line_steps(self, lines: "Lines", lower: Tensor, upper: Tensor) -> Tensor:
        return minimise(lines, torch.zeros_like(lower), lower, upper).x


class Lines:
    """The loss along each of some coordinates, less the ridge at the start."""

    def __init__(
        self, problem: RowObjective, eta: Tensor, Z: Tensor, v: Tensor, index: Tensor
    ) -> None:
        self.problem, self.eta, self.Z, self.v = problem, eta, Z, v
        self.share = problem.ridge_share[index]

    def value(self, x: Tensor) -> Tensor:
        p, t = self.problem, x[:, 0]
        return p.total(self.eta + x * self.Z, p.y, p.weight) + self.share * t * (self.v + t / 2)

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        p = self.problem
        first, second = p.slopes(self.eta + x * self.Z, p.y)
        gradient = (first * self.Z) @ p.weight + self.share * (self.v + x[:, 0])
        return gradient[:, None], ((second * self.Z.square()) @ p.weight + self.share)[
            :, None, None
        ]

    def decrement_is_bound(self, x: Tensor, step: Tensor) -> Tensor | None:
        return self.problem.decrement_is_bound(self.eta + x * self.Z, step * self.Z)


class RestrictedRows:
    """A `Restricted` that holds its columns dense, as (batch, variables, m)."""

    def __init__(self, problem: RowObjective, columns: Tensor, base: Tensor | None = None) -> None:
        self.problem, self.base = problem, base
        ones, (batch, k) = int(problem.fit_intercept), columns.shape
        self.Z = problem.weight.new_ones(batch, ones + k, problem.rows)
        distinct, position = columns.clamp(min=0).unique(return_inverse=True)
        width = max(1, _LINE_ENTRIES // problem.rows)
        for first in range(0, len(distinct), width):
            taken = problem.Z.take(distinct[first : first + width]).T.contiguous()
            which, slot = ((position >= first) & (position < first + width)).nonzero().T
            rows = taken.index_select(0, position[which, slot] - first)
            self.Z.flatten(0, 1).index_copy_(0, which * (ones + k) + ones + slot, rows)
        share = torch.nn.functional.pad(problem.ridge_share[columns], (ones, 0))
        self.share = share.repeat_interleave(problem.classes, 1)

    def _product(self, x: Tensor) -> Tensor:
        eta = x.unflatten(1, (self.Z.shape[1], self.problem.classes)).mT @ self.Z
        return eta if self.problem.classes > 1 else eta[:, 0]

    def _prediction(self, x: Tensor) -> Tensor:
        return self._product(x) if self.base is None else self._product(x) + self.base

    def decrement_is_bound(self, x: Tensor, step: Tensor) -> Tensor | None:
        return self.problem.decrement_is_bound(self._prediction(x), self._product(step))

    def value(self, x: Tensor) -> Tensor:
        p = self.problem
        return p.total(self._prediction(x), p.y, p.weight) + 0.5 * (self.share * x * x).sum(1)

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        p, (batch, size) = self.problem, x.shape
        first, second = p.slopes(self._prediction(x), p.y)
        gradient = self.Z @ (first * p.weight).view(batch, -1, p.rows).mT
        hessian = torch.diag_embed(self.share)
        for rows in p.design.row_blocks(4 * batch * size):  # larger temporaries fragment the heap
            hessian += p.hessian(self.Z[..., rows], second[..., rows], p.weight[rows])
        return gradient.flatten(1) + self.share * x, hessian


class _Intercept(RestrictedRows):
    """The intercept alone. Where every row is far out in a tail, there is no curvature to limit a
    step, so it is damped to about the size of the predictions.
    """

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        gradient, hessian = super().derivatives(x)
        reach = _REACH * (1 + self._prediction(x).abs().max())
        return gradient, hessian + torch.diag_embed(gradient.abs() / reach)
