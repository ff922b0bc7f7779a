"""Weighted least squares with a ridge and an intercept."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .base import StandardForm
from .columns import stable_norm
from .design import ALL, Design
from .losses import Squared
from .row_loss import RowLoss

_WHOLE_COLUMNS, _ROW_ENTRIES = 1024, 1 << 23


class LeastSquares(StandardForm, RowLoss):
    """½·Σ weightᵢ·(xᵢᵀw + b − yᵢ)² + ½·ridge·‖w‖². In standard form the target has norm 1, or 0."""

    def __init__(
        self, design: Design, y: Tensor, weight: Tensor, ridge: float, fit_intercept: bool
    ) -> None:
        super().__init__(design, y, weight, ridge, fit_intercept, Squared())
        self.corr, self.root = self.Z.corr, self.centring.root
        self._rows: dict[int, Tensor] | None = None
        self._whole: Tensor | None = None

    def remember_gram(self) -> None:
        """Keep what is computed of G from now on, for a path of solves."""
        self._rows = None if self.design.is_sparse else {}
        if self.n <= _WHOLE_COLUMNS:
            self._whole = self.gram(torch.arange(self.n, device=self.device))

    def _known_rows(self, index: Tensor) -> Tensor | None:
        """G[index] from memory, with what is missing computed in one pass. None if none is kept."""
        room = max(_ROW_ENTRIES // self.n, self.rows // 4)
        if self._whole is not None:
            return self._whole[index]
        if self._rows is None or not 0 < len(index) <= room:
            return None
        wanted = index.tolist()
        if len(self._rows.keys() | wanted) > room:
            self._rows.clear()
        if missing := [j for j in wanted if j not in self._rows]:
            V = self.Z.take(index.new_tensor(missing)).T.mul_(self.weight)
            self._rows.update(zip(missing, self.Z.left_product(V), strict=True))
        return torch.stack([self._rows[j] for j in wanted])

    def _target(self) -> Tensor:
        self.y_mean, target = self.centring(self.y[:, None])
        size = float(stable_norm(target))
        self.unit, self.null_loss = (size, 0.5) if size > 0 else (1.0, 0.0)
        self.target = target[:, 0] / self.unit
        return self.target

    def _best_lead(self, eta: Tensor) -> Tensor:
        return self.y_mean

    def lead_for(self, w: Tensor) -> Tensor:
        return self.y_mean[: self.lead]

    def columns(self, index: Tensor, rows: slice = ALL) -> Tensor:
        """Some columns in standard form."""
        return self.Z.take(index, rows).mul_(self.root[rows, None])

    def gram(self, index: Tensor) -> Tensor:
        if self._whole is not None:
            return self._whole[index[:, None], index]
        G = self.Z.gram(index, self.weight)
        G.diagonal().copy_(self.usable[index])
        return G

    def gram_rows(self, index: Tensor, width: int) -> Iterator[tuple[slice, Tensor]]:
        parts = (slice(left, left + width) for left in range(0, self.n, width))
        if (known := self._known_rows(index)) is not None:
            return ((part, known[:, part]) for part in parts)
        if self.design.is_sparse:
            return ((part, self.Z.sparse_cross(index, part, self.weight)) for part in parts)
        V = self.Z.take(index).T.mul_(self.weight)
        return ((part, self.Z.left_product(V, part)) for part in parts)

    def residual_correlation(self, support: Tensor, v: Tensor) -> Tensor:
        if (known := self._known_rows(support)) is not None:
            return self.corr - v @ known
        residual = self.root * self.target - self.weight * self.Z.product(support, v)
        return self.Z.left_product(residual[None])[0]

    def refine(self, support: Tensor, factor: Tensor, v: Tensor) -> tuple[Tensor, float]:
        """Forming G squares the condition number; steps on the data win the lost digits back."""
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
