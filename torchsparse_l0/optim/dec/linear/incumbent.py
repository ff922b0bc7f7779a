"""What a round on all the data starts from: the best point, with its members' columns measured."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .columns import Columns
from .space import SAME, Disturbed, Memory, Point, Space, Steps

_PROBE = 2e-3  # a probe's curvature times its squared length, over the weakest member's worth
_ABOVE_NOISE = 3e3  # and at least, over the loss's rounding error
_DRIFT = 0.01  # what a change in the gradient may gain, over that
_NEGLIGIBLE = 1e-6  # a gain, over the weakest member's worth


def has_changed(memory: Memory, now: Point) -> bool:
    """Whether the gradient at the best point has changed by enough to spoil a probe."""
    change, diagonal = now.gradient - memory["gradient"], memory["diagonal"]
    if not diagonal.any():
        return bool(change.norm() > SAME * now.gradient.norm())
    return bool(
        torch.where(diagonal > 0, change**2 / diagonal, 0).max() > _DRIFT * memory["energy"]
    )


class Incumbent(ABC):
    def __init__(self, space: Space, memory: Memory) -> None:
        self.space, self.memory, self.columns = space, dict(memory), Columns(space, memory)
        self.best = Point(memory["w"], memory["gradient"])

    def play(self) -> Steps[Memory]:
        """One whole round. Returns the memory that the next begins with."""
        yield from self.take_stock()
        yield from self.run()
        return self.saved()

    @abstractmethod
    def run(self) -> Steps[None]:
        """Look for a better point, and move there."""

    def saved(self) -> Memory:
        return self.memory | self.columns.saved() | self.best._asdict()

    def take_stock(self) -> Steps[None]:
        """Find what each member is worth, and from that the scales of probes and of rounding."""
        space, columns, best = self.space, self.columns, self.best
        if self.memory.pop("moved", False):
            yield from self.confirm()
        for j in space.free(best.w).index_fill(0, columns.pool, False).nonzero()[:, 0].tolist():
            yield from columns.measure(best, j, float(columns.diagonal[j]), self.memory["energy"])
        self.factor = factor = columns.factor(best.w)
        self.members, diagonal = factor.members, columns.diagonal[factor.members]
        own, shift = best.w[self.members], factor.solve(best.gradient[self.members])
        self.worth = 0.5 * (own - shift) ** 2 / factor.T.square().sum(0)
        self.noise = max((2 * space.eps) ** 2, 1e-20) * float(diagonal @ own**2)
        budgeted = self.worth[~space.dense[self.members] & (diagonal > 0)]
        weakest = float(budgeted.min()) if len(budgeted) else 0.0
        self.negligible = max(self.noise, _NEGLIGIBLE * weakest)
        self.weakest = weakest
        self.memory["energy"] = max(_PROBE * weakest, _ABOVE_NOISE * self.noise)

    def confirm(self) -> Steps[None]:
        """Look at the best point again. Parameters of other optimizers may have moved the loss."""
        if has_changed(self.saved(), (yield from self.space.look(self.best.w))):
            raise Disturbed

    def move(self, point: Point) -> None:
        self.best, self.memory["moved"] = point, True

    def without(self, out: list[int] | Tensor) -> Tensor:
        """The best point without the members in these places. The others make up for them."""
        members, T, w = self.members, self.factor.T, self.best.w
        norms = T[:, out].norm(dim=0)
        # The cheapest such move is the shortest one in whitened coordinates.
        white = torch.linalg.pinv((T[:, out] / norms).T) @ (w[members[out]] / norms)
        return w.index_add(0, members, -white @ T).index_fill_(0, members[out], 0)
