"""DEC's step with a closure on a small support, where every exchange is valued after a refit.

A step searches a damped quadratic model on the pool with the solver's exchange and block kernels,
and moves if the true objective falls. When the fall departs from the model's prediction, the pool
is emptied, so that the next step measures the Hessian afresh.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..solvers.block import block_step, schur_complement
from ..solvers.walk import walk
from .dec_pool import Memory
from .oracle import Oracle

MAX_SUPPORT = 128
_TRIALS = 6
_ROWS_PER_STEP = 8
_PATIENCE = 50
_RECALL = 0.04  # chance that the scout starts again from the weights
_HESSIAN_NOISE = 5e-3  # negative eigenvalues this small come from gradient differences


class Row(NamedTuple):
    """Positions in the pool that share a budget."""

    members: np.ndarray
    keep: int
    lam: float


class Model:
    """slopeᵀ(x − start) + ½(x − start)ᵀ(H + damping)(x − start), scaled to a unit diagonal."""

    def __init__(
        self, oracle: Oracle, memory: Memory, damping: float, k: int, rng: np.random.Generator
    ) -> None:
        self.oracle, self.k, self.rng = oracle, k, rng
        hessian = memory.hessian
        gradient, bend = oracle.gradient[memory.pool].to(hessian), hessian.diagonal().abs()
        flat = float(gradient.abs().max()) / oracle.weight_scale() + 1e-30
        self.scale = torch.where(bend > 0, bend, flat).sqrt()
        self.start, self.slope = oracle.w[memory.pool] * self.scale, gradient / self.scale
        self.hessian = hessian / torch.outer(self.scale, self.scale)
        # A pool outgrows the support only while its model predicts well, so it can be trusted.
        allowed = _HESSIAN_NOISE if len(hessian) > MAX_SUPPORT + k else damping / 2
        if torch.linalg.cholesky_ex(self._shifted(allowed)).info:
            values, vectors = torch.linalg.eigh(self.hessian)
            self.hessian = (vectors * values.abs()) @ vectors.T
        self.rows = _budget_rows(oracle, memory.pool.cpu().numpy())

    def _shifted(self, shift: float) -> Tensor:
        matrix = self.hessian.clone()
        matrix.diagonal().add_(shift)
        return matrix

    def damp(self, damping: float) -> None:
        self.gram = self._shifted(damping)
        self.corr = self.gram @ self.start - self.slope

    def fit(self, inside: np.ndarray) -> tuple[Tensor, float]:
        """The best point on a support, and the fall in the objective that is expected there."""
        index = torch.as_tensor(np.flatnonzero(inside), device=self.gram.device)
        x = torch.zeros_like(self.start)
        x[index] = torch.linalg.solve_ex(self.gram[index[:, None], index], self.corr[index]).result
        move, held = x - self.start, (self.start != 0).cpu().numpy()
        price = sum(
            row.lam * (inside[row.members].sum() - held[row.members].sum()) for row in self.rows
        )
        return x, -float(move @ (self.slope + 0.5 * self.hessian @ move)) - price

    def search(self, inside: np.ndarray, wander: bool) -> np.ndarray:
        """A better support, or when wandering another good one, changed in a few budget rows."""
        inside = inside.copy()
        for number in self.rng.permutation(len(self.rows))[:_ROWS_PER_STEP]:
            members = self.rows[number].members
            held = np.flatnonzero(inside[members])
            inside[members] = False
            inside[members[self._exchange(self.rows[number], held, inside, wander)]] = True
        return inside

    def _exchange(self, row: Row, held: np.ndarray, others: np.ndarray, wander: bool) -> np.ndarray:
        """Search one row on its Schur complement, so that the other rows' weights refit."""
        gram, rng, k = self.gram, self.rng, self.k
        own, rest = (
            torch.as_tensor(i, device=gram.device) for i in (row.members, np.flatnonzero(others))
        )
        G, c = schur_complement(gram, self.corr, own, rest)
        kernels, slots = self.oracle.units[0].kernels, min(row.keep, len(own), len(held) + k)
        tolerance = self.oracle.noise + 1e-14 * float(c @ c)

        def padded(support: np.ndarray) -> np.ndarray:
            return np.r_[support, np.full(slots, -1)][:slots]

        start, frozen = padded(held), np.zeros(len(own), np.int32)
        if wander:
            out = held[:slots][rng.random(len(held[:slots])) < rng.uniform(0.1, 0.4)]
            start[np.isin(start, out)], frozen[out] = -1, len(out) + 10
        tenure = np.array([rng.integers(3, 20), min(rng.integers(1, 5), slots // 3)]) * wander
        rules = {
            "tolerance": tolerance,
            "frozen": frozen,
            "tenure": tenure,
            "patience": _PATIENCE * wander,
        }
        found = walk(kernels, G, c, start[None], moves=slots + 2 * _PATIENCE, lam=row.lam, **rules)  # type: ignore[arg-type]
        before, held = held, found.support[found.support >= 0]
        if wander:  # a short row may have no other weights to fill the gap with
            return held if row.lam or len(held) >= len(before) else before
        better = block_step(
            kernels, G, c, padded(held), row.lam, tolerance, rng, (4, k // 2, k - k // 2)
        )
        return held if better is None else better


def _budget_rows(oracle: Oracle, pool: np.ndarray) -> list[Row]:
    rows, offset = [], 0
    for unit, size in zip(oracle.units, oracle.sizes, strict=True):
        members = np.flatnonzero((pool >= offset) & (pool < offset + size))
        number = (pool[members] - offset) // unit.shape[1]
        if not unit.dense and unit.keep:
            rows += [Row(members[number == i], unit.keep, unit.lam) for i in np.unique(number)]
        offset += size
    return rows


def refit_step(
    oracle: Oracle, memory: Memory, damping: float, k: int, rng: np.random.Generator
) -> tuple[Memory, float]:
    """Returns the memory and the damping for the next step."""
    pool = memory.pool
    if not len(pool):
        return memory, damping
    model, free = Model(oracle, memory, damping, k, rng), oracle.free()[pool].cpu().numpy()
    scout = (memory.scout != 0).cpu().numpy()
    # The scout may stand in for the weights, so it must meet today's budgets.
    if rng.random() < _RECALL or any(scout[row.members].sum() > row.keep for row in model.rows):
        scout = free.copy()
    unbudgeted = np.ones_like(free)
    for row in model.rows:
        unbudgeted[row.members] = False
    scout[unbudgeted] = free[unbudgeted]
    for trial in range(_TRIALS):
        model.damp(damping)
        x, predicted = model.fit(model.search(free, wander=False))
        if trial == 0:
            far, far_predicted = model.fit(model.search(scout, wander=True))
            memory = memory._replace(
                scout=(far / model.scale).to(oracle.w).nan_to_num(0.0, 0.0, 0.0)
            )
            if far_predicted > predicted + oracle.noise:
                x, predicted = far, far_predicted
        if predicted <= oracle.noise:
            break
        decrease = oracle.try_point(oracle.w.index_copy(0, pool, (x / model.scale).to(oracle.w)))
        if abs(decrease - predicted) > 0.25 * predicted + 10 * oracle.noise:
            memory = Memory.empty(oracle.w)
        if decrease > 0:
            return memory, damping * (0.25 if decrease > 0.5 * predicted else 2)
        damping *= 4 * (trial + 2)
    return memory, damping * 0.25
