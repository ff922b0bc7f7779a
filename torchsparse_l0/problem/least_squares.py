"""Weighted least squares with a ridge and an intercept."""

import torch
from torch import Tensor

from .design import ALL, DenseDesign


def stable_norm(A: Tensor) -> Tensor:
    """Column norms that neither overflow nor underflow."""
    peak = A.abs().amax(0).clamp(min=torch.finfo(A.dtype).tiny)
    return peak * (A / peak).square().sum(0).sqrt()


class LeastSquares:
    """½·Σ weightᵢ·(xᵢᵀw + b − yᵢ)² + ½·ridge·‖w‖², with b at its optimum or at zero.

    Searches see a standard form that does not depend on units: the loss is

        unit²·(½vᵀGv − corrᵀv + ½),   w = v·unit·inverse_norm,

    where G has a unit diagonal, except that a column that is zero (or constant, beside an
    intercept) has inverse_norm 0 and is zero in G. A zero target makes corr and `null_loss` zero.
    """

    def __init__(
        self, design: DenseDesign, y: Tensor, weight: Tensor, ridge: float, fit_intercept: bool
    ) -> None:
        self.design, self.y, self.weight = design, y, weight
        self.ridge, self.fit_intercept = ridge, fit_intercept
        self.n, self.device, self.dtype = design.n, design.device, design.dtype
        self.root, self._share = weight.sqrt(), weight / weight.sum()
        self._anchor = int(weight.argmax())
        self.y_mean, target = self._centre(y[:, None])
        size = float(stable_norm(target))
        self.unit, self.null_loss = (size, 0.5) if size > 0 else (1.0, 0.0)
        self.target = target[:, 0] / self.unit
        self.mean, spread, corr = self._measure_columns()
        noise = 4 * torch.finfo(self.dtype).eps * self.mean.abs() * weight.sum().sqrt()
        self.norm = torch.hypot(spread, spread.new_tensor(ridge**0.5))
        self.usable = spread > noise
        self.inverse_norm = torch.where(self.usable, 1 / self.norm, 0)
        self.corr = corr * self.inverse_norm
        self.ridge_share = (ridge**0.5 * self.inverse_norm).square()
        rows = int(torch.count_nonzero(weight)) - fit_intercept
        self.max_rank = min(int(self.usable.sum()), self.n if ridge else rows)

    def _centre(self, A: Tensor) -> tuple[Tensor, Tensor]:
        """Column means, and the centred, weighted columns. A constant becomes exactly zero."""
        if not self.fit_intercept:
            return A.new_zeros(A.shape[1]), A * self.root[:, None]
        shifted = A - A[self._anchor]
        offset = self._share @ shifted
        return A[self._anchor] + offset, (shifted - offset) * self.root[:, None]

    def _measure_columns(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each column's mean, its norm about the mean, and its product with the target."""
        design, total = self.design, self.weight.sum()
        # Measuring from one of the rows avoids the cancellation that a large mean would cause.
        shift = design.row(self._anchor) if self.fit_intercept else self.y.new_zeros(self.n)
        sums, squares = design.moments(torch.stack([self.weight, self.root * self.target]), shift)
        if not squares.isfinite().all():
            design.check_finite()
        offset = sums[0] / total * self.fit_intercept
        variation = squares - total * offset.square()
        mean, spread, corr = shift + offset, variation.clamp(min=0).sqrt(), sums[1]
        # Measure again, with care, where the squares overflowed, underflowed or cancelled.
        trusted = variation > (1e-4 * squares).clamp(min=torch.finfo(self.dtype).tiny ** 0.8)
        for columns in (~trusted).nonzero()[:, 0].split(max(1, (1 << 20) // design.m)):
            mean[columns], centred = self._centre(design.take(columns))
            spread[columns], corr[columns] = stable_norm(centred), self.target @ centred
        return mean, spread, corr

    def columns(self, index: Tensor, rows: slice = ALL) -> Tensor:
        """Some columns in standard form."""
        Z = self.design.take(index, rows).sub_(self.mean[index]).mul_(self.inverse_norm[index])
        return Z.mul_(self.root[rows, None])

    def gram(self, index: Tensor) -> Tensor:
        """G[index, index]."""
        G = self.y.new_zeros(len(index), len(index))
        for rows in self.design.row_blocks(len(index)):
            Z = self.columns(index, rows)
            G.addmm_(Z.T, Z)
        G.diagonal().copy_(self.usable[index])
        return G

    def correlate(self, V: Tensor, columns: slice = ALL) -> Tensor:
        """V times a range of the columns in standard form, for V of shape (k, m)."""
        V = V * self.root
        product = self.design.left_product(V, columns)
        if self.fit_intercept:
            product.addr_(V.sum(1), self.mean[columns], alpha=-1)
        return product.mul_(self.inverse_norm[columns])

    def refine(self, support: Tensor, factor: Tensor, v: Tensor) -> tuple[Tensor, float]:
        """Correct v against the data itself, and return it with its standard loss.

        `factor` is the Cholesky factor of G on the support. Forming G squares the condition
        number; these steps win the lost digits back.
        """
        share, best = self.ridge_share[support], (v, float("inf"))
        for _ in range(4):
            slope, loss = -share * v, 0.5 * (share * v) @ v
            for rows in self.design.row_blocks(len(support)):
                Z = self.columns(support, rows)
                residual = self.target[rows] - Z @ v
                slope, loss = slope + residual @ Z, loss + 0.5 * residual @ residual
            if not loss < best[1]:
                break
            best, step = (v, float(loss)), torch.cholesky_solve(slope[:, None], factor)[:, 0]
            v = v + step
            if step @ slope <= 1e-14 * loss:
                return v, best[1]
        return best

    def to_coef(self, support: Tensor, v: Tensor) -> Tensor:
        """The dense coefficients, in the user's units, of standard weights v."""
        w = self.y.new_zeros(self.n)
        w[support] = v * self.unit * self.inverse_norm[support]
        return w

    def intercept(self, w: Tensor) -> Tensor:
        return self.y_mean[0] - self.mean @ w

    def loss(self, w: Tensor, intercept: Tensor) -> Tensor:
        """The smooth part of the objective, straight from the data."""
        support = w.nonzero()[:, 0]
        blocks = self.design.row_blocks(len(support))
        fitted = torch.cat([self.design.take(support, rows) @ w[support] for rows in blocks])
        return self._loss(w, self.root * (fitted + intercept - self.y))

    def loss_and_gradient(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """At the best intercept for w, in the user's units."""
        residual = self.root * (self.design.product(w) + self.intercept(w) - self.y)
        gradient = self.correlate(residual[None])[0] * self.norm + self.ridge * w
        return self._loss(w, residual), gradient

    def _loss(self, w: Tensor, residual: Tensor) -> Tensor:
        return 0.5 * (residual @ residual + (self.ridge**0.5 * w).square().sum())
