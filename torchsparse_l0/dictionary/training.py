"""The steps of dictionary learning, on signals X, atoms D of norm 1, and codes held in slots."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, normalize

from .encode import Coder

MakeCoder = Callable[[Tensor], Coder]

_SLOW = 0.01  # below this relative progress, an iteration also tries to move an atom elsewhere
_TRIAL_ITERATIONS = 3


class Codes(NamedTuple):
    support: Tensor
    weights: Tensor

    def residual(self, X: Tensor, D: Tensor) -> Tensor:
        return X - embedding_bag(
            self.support.clamp(min=0), D, per_sample_weights=self.weights, mode="sum"
        )

    def moments(self, X: Tensor, atoms: int) -> tuple[Tensor, Tensor]:
        """CᵀC and CᵀX."""
        A, B, index = (
            X.new_zeros(atoms * atoms),
            X.new_zeros(atoms, X.shape[1]),
            self.support.clamp(min=0),
        )
        for column, weight in zip(index.T, self.weights.T, strict=True):
            A.index_add_(
                0,
                (column[:, None] * atoms + index).flatten(),
                (weight[:, None] * self.weights).flatten(),
            )
            B.index_add_(0, column, weight[:, None] * X)
        return A.view(atoms, atoms), B


class State(NamedTuple):
    D: Tensor
    codes: Codes
    objective: float


def encode(coder: Coder, X: Tensor, start: Tensor | None) -> Codes:
    parts = [
        coder.code(X[rows], None if start is None else start[rows]) for rows in coder.chunks(len(X))
    ]
    support, weights = (torch.cat([part[i] for part in parts]) for i in range(2))
    return Codes(support, weights)


def objective(X: Tensor, D: Tensor, codes: Codes, lam: float) -> float:
    return 0.5 * float(codes.residual(X, D).square().sum()) + lam * int((codes.support >= 0).sum())


def update_atoms(D: Tensor, A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
    """The least-squares atoms for codes with these moments, and the norms divided out of them.

    A slight pull toward the old atoms keeps unused ones in place, and cannot raise the objective.
    """
    pull = 1e-6 * A.diagonal() + 1e-9 * A.diagonal().mean() + torch.finfo(A.dtype).tiny ** 0.5
    new = torch.linalg.solve(A + pull.diag(), B + pull[:, None] * D)
    norms = torch.linalg.vector_norm(new, dim=1)
    return torch.where(norms[:, None] > 0, new / norms[:, None], D), norms


def revive(D: Tensor, dead: Tensor, residual: Tensor) -> Tensor:
    """Replace dead atoms by the largest residuals."""
    size, worst = torch.linalg.vector_norm(residual, dim=1).topk(
        min(int(dead.sum()), len(residual))
    )
    worst = worst[size > 0]
    return D.index_copy(0, dead.nonzero()[: len(worst), 0], normalize(residual[worst], eps=1e-300))


def iterate(make_coder: MakeCoder, X: Tensor, D: Tensor, start: Tensor | None) -> State:
    """Code from the last supports, then update the atoms. Neither can raise the objective."""
    coder = make_coder(D)
    codes = encode(coder, X, start)
    A, B = codes.moments(X, len(D))
    D, norms = update_atoms(D, A, B)
    codes = Codes(codes.support, codes.weights * norms[codes.support])
    if (A.diagonal() == 0).any():
        D = revive(D, A.diagonal() == 0, codes.residual(X, D))
    return State(D, codes, objective(X, D, codes, coder.lam))


def full_batch_step(
    make_coder: MakeCoder, X: Tensor, state: State, progress: float, rng: np.random.Generator
) -> State:
    """One iteration. If the last made little `progress`, also try moving the least useful atom."""
    plain = iterate(make_coder, X, state.D, state.codes.support)
    best = plain if plain.objective <= state.objective else state  # rounding may say otherwise
    if progress > _SLOW or len(state.D) < 2:
        return best
    trial = best._replace(D=_move_one_atom(X, best, rng))
    for _ in range(_TRIAL_ITERATIONS):
        trial = iterate(make_coder, X, trial.D, trial.codes.support)
    return trial if trial.objective < best.objective else best


def _move_one_atom(X: Tensor, state: State, rng: np.random.Generator) -> Tensor:
    """Split an atom whose signals are badly fitted, at the cost of one that others can cover."""
    D, (support, weights) = state.D.clone(), state.codes
    residual, index = state.codes.residual(X, D), support.clamp(min=0).flatten()

    def per_atom(values: Tensor) -> Tensor:
        jitter = torch.as_tensor(rng.uniform(0.7, 1, len(D))).to(D)
        return D.new_zeros(len(D)).index_add_(0, index, values.flatten()) * jitter

    likeness = (D @ D.T).square().fill_diagonal_(0).amax(1)
    spare = (per_atom(weights.square()) * (1 - likeness)).argmin()
    strained = per_atom(residual.square().sum(1, keepdim=True) * (support >= 0)).argmax()
    own = residual[(support == strained).any(1)]
    direction = torch.linalg.eigh(own.T @ own).eigenvectors[:, -1]
    if rng.random() < 0.5:
        D[spare], D[strained] = D[strained] + 0.5 * direction, D[strained] - 0.5 * direction
    else:
        D[spare] = direction
    return normalize(D)
