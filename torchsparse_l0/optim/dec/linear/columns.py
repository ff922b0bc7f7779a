"""Columns of the Hessian, measured one at a time by the change in the gradient over a probe."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .algebra import Factor, factorise
from .space import Memory, Point, Space, Steps, Unsuited

_TRIES = 12
_SHORT = 0.02  # of the best step: so short that any smooth loss is quadratic along it
_CLEAR = 300  # a probe changes the slope by at least so many times its rounding error
_RANGE = 5  # a probe serves if it is within this factor of the length that was aimed at
_GROWTH = 30.0  # the most, from one probe to the next
_VISIBLE = 1e-3  # before any scale is known, a probe changes the gradient by at least this share
_ROUGH = 0.25  # relative difference between the changes over a probe's halves that shows kinks
_KINK = 300.0  # as does a curvature this many times what a shorter probe could have missed
_RECENT = 8  # columns from which the others' diagonal entries are estimated


class Mended(NamedTuple):
    """What the measured rows say, once their errors have been allowed for."""

    hessian: Tensor  # on the pool; positive definite
    seen: (
        Tensor  # for each of all the weights, the part of its diagonal entry that the pool explains
    )


class Columns:
    """`rows[i]` is the Hessian's row `pool[i]`. `diagonal` outlasts the pool; 0 is unknown."""

    def __init__(self, space: Space, memory: Memory) -> None:
        self.space, zeros = space, memory["w"].new_zeros
        self.pool = memory.get("pool", zeros(0, dtype=torch.int64))
        self.rows = memory.get("rows", zeros(0, space.n))
        self.diagonal = memory.get("diagonal", zeros(space.n))
        # For recent columns, the part of the diagonal entry that the pool missed, over what it saw.
        self.missed: list[float] = memory.get("missed", [])

    def saved(self) -> Memory:
        return {key: getattr(self, key) for key in ("pool", "rows", "diagonal", "missed")}

    def forget(self) -> None:
        self.pool, self.rows, self.missed = self.pool[:0].clone(), self.rows[:0].clone(), []

    def keep(self, wanted: Tensor) -> None:
        """Forget the columns of the weights that this mask leaves out."""
        self.pool, self.rows = self.pool[wanted[self.pool]], self.rows[wanted[self.pool]]

    def factor(self, w: Tensor) -> Factor:
        """Of the free weights that have been measured."""
        held = self.space.free(w)[self.pool]
        return factorise(self.rows[held], self.pool[held], self.space.floor)

    def mend(self, factor: Factor, caution: float) -> Mended:
        """Errors matter only beside what the members leave unexplained, so they are mended there.

        Asymmetry and negative eigenvalues show how large they are, and each column is damped by
        as much. `caution` damps further, as a share of what is unexplained.
        """
        pool, (members, T, basis) = self.pool, factor
        outside = ~torch.isin(pool, members)
        others, hessian = pool[outside], basis[:, pool].T @ basis[:, pool]
        if not len(others):
            return Mended(hessian, factor.explained)
        follow = T.T @ basis[:, others]
        left = self.rows[outside] - follow.T @ self.rows[~outside]
        left -= left[:, members] @ T.T @ basis
        least = self.space.floor * hessian.diagonal()[outside] + torch.finfo(T.dtype).tiny ** 0.5
        scale = left[:, others].diagonal().abs().maximum(least).sqrt()
        schur = left[:, others] / torch.outer(scale, scale)
        damping = (schur - schur.T).square().sum(1).sqrt() / 2 + caution
        values, vectors = torch.linalg.eigh(
            (0.5 * (schur + schur.T)).fill_diagonal_(1) + damping.diag()
        )
        error = max(-float(values.min()), self.space.eps)
        tall = vectors * scale[:, None]
        hessian[outside[:, None] & outside] += (tall * (values.abs() + error) @ tall.T).flatten()
        reach = (vectors / (values.abs() + 4 * error).sqrt() / scale[:, None]).T @ left
        return Mended(hessian, factor.explained + reach.square().sum(0))

    def unexplained(self, explained: Tensor, seen: Tensor) -> Tensor:
        """An estimate of each diagonal entry less `explained`, of which the pool shows `seen`."""
        missed = float(torch.tensor(self.missed or [1.0], device="cpu").median())
        known = self.diagonal[self.diagonal > 0]
        whole = torch.where(self.diagonal > 0, self.diagonal, seen * (1 + missed))
        # Nothing is known of a weight that interacts with none in the pool.
        whole = whole.where(whole > 0, known.median() if len(known) else 1.0)
        return (whole - explained).maximum(whole * min(0.02, missed + self.space.floor))

    def direction(self, w: Tensor, j: int) -> tuple[Tensor, float]:
        """Weight j's line, on which the free weights make up for it, and how much they explain."""
        (members, T, basis), direction = self.factor(w), torch.zeros_like(w)
        direction[members], direction[j] = -basis[:, j] @ T, 1
        return direction, float(basis[:, j] @ basis[:, j])

    def measure(self, base: Point, j: int, rest: float, energy: float) -> Steps[None]:
        """Add column j, whose unexplained curvature is about `rest`, or 0 if not known.

        A probe on j's line keeps the loss low, and keeps the digits of a column that nearly lies in
        the span of the others. Its curvature times its squared length is at least `energy`.
        """
        space, (direction, explained) = self.space, self.direction(base.w, j)
        slope = float(base.gradient @ direction)
        size, sign = abs(float(base.w[j])), -1 if slope > 0 else 1
        rounding = space.eps * float(direction.abs() @ base.gradient.abs())  # of the slope

        def aim(bend: float) -> float:
            bend = max(bend, space.floor * explained)
            shift = max(_SHORT * abs(slope), _CLEAR * rounding)
            return max(shift / bend, math.sqrt(energy / bend), 0 if energy else _SHORT * size)

        length = aim(rest or explained) if rest or explained else _SHORT * (size or space.lr)
        ceiling = math.inf  # on the curvature, from a shorter probe that showed none
        for _ in range(_TRIES):
            probe = yield from space.look(base.w + sign * length * direction)
            step, change = probe.w - base.w, probe.gradient - base.gradient
            bend, blur = float(step @ change) / length**2, 8 * rounding / length
            if not explained and (bend < -max(blur, energy / length**2) or bend > ceiling):
                raise Unsuited(base.w)  # the loss is concave here, or has a kink
            wanted = aim(max(bend, blur)) if max(bend, blur, explained) > 0 else length
            if not energy and change.any():
                wanted = max(
                    wanted, length * _VISIBLE * float(base.gradient.norm() / change.norm())
                )
            if not step[j] or (bend <= blur and slope and not explained):
                wanted, ceiling = math.inf, _KINK * blur if step[j] and not energy else math.inf
            if 1 / _RANGE < wanted / length < _RANGE:
                break
            length = min(wanted, _GROWTH * length)
        else:
            if not step[j] or not (bend > blur or explained):
                raise Unsuited(base.w)
        if not self.diagonal.any():  # the first probe of all also tests that the loss is smooth
            half = (yield from space.look(base.w + step / 2)).gradient - base.gradient
            if (2 * half - change).norm() > _ROUGH * change.norm():
                raise Unsuited(base.w)
        row = (change - step[self.pool] @ self.rows) / step[j]
        self.rows = torch.cat([self.rows, row[None]])
        self.pool = torch.cat([self.pool, self.pool.new_tensor([j])])
        self.diagonal = self.diagonal.index_fill(0, self.pool[-1], max(float(row[j]), 0.0))

    def note_misses(self, columns: list[int], seen: Tensor) -> None:
        """Compare these new diagonal entries with the parts that the pool had shown of them."""
        shares = [float(self.diagonal[j] / seen[j]) - 1 for j in columns if seen[j] > 0]
        self.missed = [*self.missed, *(max(share, 0.0) for share in shares)][-_RECENT:]
