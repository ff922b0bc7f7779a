"""Arithmetic on rows of a Hessian that are known only roughly, in any units."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .space import Point, Space


class Factor(NamedTuple):
    """The Hessian on some weights, the members, is (TᵀT)⁻¹, and their rows are T⁻¹·basis."""

    members: Tensor
    T: Tensor
    basis: Tensor

    @property
    def explained(self) -> Tensor:
        """The part of each weight's diagonal entry that the members explain."""
        return self.basis.square().sum(0)

    def solve(self, vector: Tensor) -> Tensor:
        """On collinear data, a product with the inverse itself would lose twice as many digits."""
        return (self.T @ vector) @ self.T


def factorise(rows: Tensor, members: Tensor, floor: float) -> Factor:
    """Eliminate the members from their measured rows, without making those symmetric first.

    A measured row is wrong by some Xᵀδ. So along a row, the columns of X keep their exact
    relations, and a mean with the transpose would spoil that. A member whose pivot is below
    `floor` times its diagonal entry lies in the span of those before it.
    """
    count = len(members)
    table = np.concatenate([rows[:, members].numpy(), np.eye(count)], 1)
    diagonal = np.abs(table.diagonal())
    least = floor * np.where(diagonal > 0, diagonal, diagonal.max(initial=0) or 1)
    for i in range(count):
        pivot = table[i, i]
        if not pivot > least[i]:
            table[i], table[i, i] = 0, max(-pivot, least[i])
        table[i] /= np.sqrt(table[i, i])
        table[i + 1 :] -= np.outer(table[i + 1 :, i] / table[i, i], table[i])
    upper, combination = torch.from_numpy(table).tensor_split([count], 1)
    basis = (combination @ rows).index_copy_(1, members, upper.triu())
    T = torch.linalg.solve_triangular(upper, torch.eye(count).to(upper), upper=True).T
    return Factor(members, T, basis)


def promise(
    space: Space,
    at: Point,
    factor: Factor,
    rest: Tensor,
    least: float,
    stiffness: Tensor | float = 1.0,
) -> Tensor:
    """What each weight would gain in each place, over what the place would cost.

    There is a row for each member's place, and a last one for an empty place. `factor` is for the
    free weights, and `rest` is the part of each diagonal entry that they do not explain. A place
    costs at least `least`, and a member's costs `stiffness` times what the Hessian says.
    """
    held, T, basis = factor
    follow, pivot, slope = T.T @ basis, T.square().sum(0)[:, None], T @ at.gradient[held]
    w, pull = ((at.w[held] - slope @ T) * stiffness**0.5)[:, None], slope @ basis - at.gradient
    added = torch.where(space.room(at.w), 0.5 * pull**2 / rest / (space.lam + least), 0)
    gain = (pull + w * follow / pivot) ** 2 / (rest + follow**2 / pivot)
    rivals = (space.row[held, None] == space.row) & ~space.dense[held, None]
    traded = torch.where(rivals, gain / (w**2 / pivot + 2 * least), 0)
    return torch.cat([traded, added[None]]).nan_to_num(0.0, 0.0, 0.0).index_fill_(1, held, 0)
