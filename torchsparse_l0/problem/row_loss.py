"""A loss on the rows of a design matrix, with a ridge and an intercept."""

import torch
from torch import Tensor

from .base import Problem, Restricted, support_of
from .columns import Centring, Columns
from .design import Design
from .losses import Loss
from .newton import minimise

_LINE_ENTRIES = 1 << 19


class RowLoss(Problem):
    """Σ weightᵢ·loss(xᵢᵀw + b, yᵢ) + ½·ridge·‖w‖²."""

    def __init__(
        self,
        design: Design,
        y: Tensor,
        weight: Tensor,
        ridge: float,
        fit_intercept: bool,
        loss: Loss,
    ) -> None:
        self.design, self.y, self.weight, self.kind = design, loss.prepare(y), weight, loss
        self.ridge, self.fit_intercept, self.centring = (
            ridge,
            fit_intercept,
            Centring(weight, fit_intercept),
        )
        self.rows, self.n, self.device, self.dtype = design.m, design.n, design.device, design.dtype
        self.name, self.classes, self.lead = loss.name, loss.classes, loss.classes * fit_intercept
        self.convex, self.nonnegative = loss.convex, loss.nonnegative
        self.offset = float(loss.offset(self.y) @ weight)
        self.Z = Columns(design, self.centring, ridge, self._target())
        self.norm, self.inverse_norm, self.usable = self.Z.norm, self.Z.inverse_norm, self.Z.usable
        self.ridge_share = (ridge**0.5 * self.inverse_norm).square()
        rank = int(torch.count_nonzero(weight)) - fit_intercept
        self.max_rank = min(int(self.usable.sum()), self.n if ridge else rank)
        self._lead = weight.new_zeros(self.lead)  # the latest best, to start the next search from

    def _target(self) -> Tensor:
        """A vector to correlate with the columns while they are measured."""
        return torch.zeros_like(self.weight)

    def _centred_prediction(self, w: Tensor) -> Tensor:
        return (self.design.product(w) - self.Z.mean @ w).movedim(0, -1)

    def _best_lead(self, eta: Tensor) -> Tensor:
        if self.lead and eta.isfinite().all():
            alone = RestrictedRows(self, eta.new_empty(1, 0, dtype=torch.int64), eta)
            starts = torch.stack([self._lead, torch.zeros_like(self._lead)])
            self._lead = minimise(
                alone, starts[alone.value(starts).nan_to_num(torch.inf).argmin()][None]
            ).x[0]
        return self._lead

    def expect_lead(self, lead: Tensor) -> None:
        self._lead = lead

    def lead_for(self, w: Tensor) -> Tensor:
        return self._best_lead(self._centred_prediction(w)) if self.lead else self._lead

    def intercept(self, w: Tensor) -> Tensor:
        lead = self.lead_for(w).view(w.shape[1:]) if self.lead else 0
        return lead - self.Z.mean @ w

    def prediction(self, w: Tensor) -> Tensor:
        eta = self._centred_prediction(w)
        return eta + self._best_lead(eta).view(*w.shape[1:], 1) if self.lead else eta

    def loss_at(self, eta: Tensor, w: Tensor) -> Tensor:
        return (
            self.kind.total(eta, self.y, self.weight) + 0.5 * (self.ridge**0.5 * w).square().sum()
        )

    def loss(self, w: Tensor, intercept: Tensor) -> Tensor:
        support = support_of(w)
        blocks = self.design.row_blocks(len(support))
        fitted = torch.cat([self.design.take(support, rows) @ w[support] for rows in blocks])
        return self.loss_at((fitted + intercept).movedim(0, -1), w)

    def gradient_at(self, eta: Tensor, w: Tensor) -> Tensor:
        slope = self.kind.slopes(eta, self.y)[0] * self.weight
        return self._pull_back(slope).view_as(w) + self.ridge * w

    def _pull_back(self, rows: Tensor) -> Tensor:
        return (self.Z.left_product(rows.view(-1, self.rows)) * self.norm).T.contiguous()

    def loss_and_gradient(self, w: Tensor) -> tuple[Tensor, Tensor]:
        eta = self.prediction(w)
        return self.loss_at(eta, w), self.gradient_at(eta, w)

    def hessian_product(self, w: Tensor, v: Tensor) -> Tensor:
        bend = self.kind.max_curvature or self.kind.slopes(self.prediction(w), self.y)[1]
        pulled = self._pull_back(self._centred_prediction(v) * bend * self.weight)
        return pulled.view_as(v) + self.ridge * v

    def decrement_is_bound(self, eta: Tensor, move: Tensor) -> Tensor | None:
        """As in `Restricted`, for a step that changes the predictions by `move`."""
        rows = self.kind.is_dual_feasible(eta, move, self.y)
        return None if rows is None else (rows | (self.weight == 0)).all(-1)

    def weight_size(self) -> float:
        return float(self.centring.total.sqrt())

    def restrict(self, columns: Tensor) -> Restricted:
        return RestrictedRows(self, columns)

    def local_model(self, x: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The same as through `restrict`, without holding the columns dense all at once."""
        if self.classes > 1 or (self.rows * len(columns) < 1 << 20 and not self.design.is_sparse):
            return super().local_model(x, columns)
        v = x[self.lead :]
        eta = self.Z.product(columns[v != 0], v[v != 0]) + x[: self.lead].sum()
        rows = torch.stack(self.kind.slopes(eta, self.y)) * self.weight
        slope, edge = self.Z.left_product(rows)[:, columns]
        share = self.ridge_share[columns]
        gradient = torch.cat([rows[0].sum()[None], slope + share * v])
        hessian = torch.nn.functional.pad(
            self.Z.gram(columns, rows[1]) + share.diag(), (1, 0, 1, 0)
        )
        hessian[0] = hessian[:, 0] = torch.cat([rows[1].sum()[None], edge])
        return gradient[1 - self.lead :], hessian[1 - self.lead :, 1 - self.lead :]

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

    def __init__(self, problem: RowLoss, eta: Tensor, Z: Tensor, v: Tensor, index: Tensor) -> None:
        self.problem, self.eta, self.Z, self.v = problem, eta, Z, v
        self.share = problem.ridge_share[index]

    def value(self, x: Tensor) -> Tensor:
        p, t = self.problem, x[:, 0]
        return p.kind.total(self.eta + x * self.Z, p.y, p.weight) + self.share * t * (
            self.v + t / 2
        )

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        p = self.problem
        first, second = p.kind.slopes(self.eta + x * self.Z, p.y)
        gradient = (first * self.Z) @ p.weight + self.share * (self.v + x[:, 0])
        return gradient[:, None], ((second * self.Z.square()) @ p.weight + self.share)[
            :, None, None
        ]

    def decrement_is_bound(self, x: Tensor, step: Tensor) -> Tensor | None:
        return self.problem.decrement_is_bound(self.eta + x * self.Z, step * self.Z)


class RestrictedRows:
    """A `Restricted` that holds its columns dense, as (batch, variables, m)."""

    def __init__(self, problem: RowLoss, columns: Tensor, base: Tensor | None = None) -> None:
        self.problem, self.base = problem, base
        lead, (batch, k) = int(problem.fit_intercept), columns.shape
        self.Z = problem.weight.new_ones(batch, lead + k, problem.rows)
        distinct, position = columns.clamp(min=0).unique(return_inverse=True)
        width = max(1, _LINE_ENTRIES // problem.rows)
        for first in range(0, len(distinct), width):
            taken = problem.Z.take(distinct[first : first + width]).T.contiguous()
            which, slot = ((position >= first) & (position < first + width)).nonzero().T
            rows = taken.index_select(0, position[which, slot] - first)
            self.Z.flatten(0, 1).index_copy_(0, which * (lead + k) + lead + slot, rows)
        share = torch.nn.functional.pad(problem.ridge_share[columns], (lead, 0))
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
        return p.kind.total(self._prediction(x), p.y, p.weight) + 0.5 * (self.share * x * x).sum(1)

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor]:
        p, (batch, size) = self.problem, x.shape
        first, second = p.kind.slopes(self._prediction(x), p.y)
        gradient = self.Z @ (first * p.weight).view(batch, -1, p.rows).mT
        hessian = torch.diag_embed(self.share)
        for rows in p.design.row_blocks(4 * batch * size):  # larger temporaries fragment the heap
            Z, bend = self.Z[..., rows], second[..., rows] * p.weight[rows]
            if p.classes == 1:
                hessian.baddbmm_(Z * bend[:, None], Z.mT)
            else:
                hessian += _softmax_hessian(Z, second[..., rows], p.weight[rows])
        return gradient.flatten(1) + self.share * x, hessian


def _softmax_hessian(Z: Tensor, p: Tensor, weight: Tensor) -> Tensor:
    """Σ weight·zzᵀ ⊗ (diag(p) − ppᵀ), plus curvature along the shift common to all classes.

    The loss ignores that shift and its gradient is orthogonal to it, so Newton steps are unchanged
    and the matrix becomes invertible.
    """
    (batch, k, _), classes = Z.shape, p.shape[1]
    Zp = (Z[:, :, None] * p[:, None]).flatten(1, 2)
    weighted = Zp * weight
    hessian = -(weighted @ Zp.mT).view(batch, k, classes, k, classes)
    hessian.diagonal(dim1=2, dim2=4).add_((weighted @ Z.mT).view(batch, k, classes, k).mT)
    hessian += hessian.diagonal(dim1=2, dim2=4).mean(3)[:, :, None, :, None] / classes
    return hessian.view(batch, k * classes, k * classes)
