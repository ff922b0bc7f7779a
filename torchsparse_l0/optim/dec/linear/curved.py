"""The search on all the data when the loss is smooth, but not quadratic.

The Hessian then misjudges long moves, by a large factor where a column has heavy tails. So it only
suggests an exchange. A round takes one member out and integrates what that costs, and searches
along the lines of a few newcomers for what they gain. Both correct later suggestions.
"""

import torch
from torch import Tensor

from . import paths
from .algebra import promise
from .incumbent import Incumbent
from .space import CURVED, Memory, Point, Space, Steps, Unsuited

_MAX_MEMBERS = 32
_FIT = 1e-3  # share of the weakest member's worth that a refit may leave, until the last
_OPTIMISM = 8  # a weight that has not been tried may gain this many times its estimate
_WORTH_TRYING = 0.6  # share of the cost that an exchange must be expected to win back
_WORTH_REFITTING = 0.7  # and must have won back before its refit
_NEWCOMERS = 4  # in a round
_PATIENCE = 48  # newcomers in a row that may come to nothing
_STALE = 5  # the Hessian is measured again once one member in so many has changed
_FAILURES = 3  # refits in a row that got stuck
_MOVES = 200  # a loss with no minimum would otherwise never rest


def require_few(space: Space, w: Tensor) -> None:
    """With many free weights, one exchange at a time is slower than the usual rule."""
    if space.count(w) > _MAX_MEMBERS:
        raise Unsuited(w, for_good=True)


def start(memory: Memory) -> Memory:
    """Add what this search learns of each weight.

    `stiffness` is a member's cost over the model's. `bend` is the curvature that would explain what
    a newcomer gained, or 0. `size` is the part of the diagonal entry that has been seen.
    """
    zeros = torch.zeros_like(memory["w"])
    learned = {"stiffness": zeros + 1, "bend": zeros, "size": zeros, "tried": []}
    return (
        memory
        | learned
        | dict.fromkeys(("fruitless", "failures", "changed", "moves"), 0)
        | {"mode": CURVED}
    )


def next_round(space: Space, memory: Memory) -> Steps[Memory]:
    return _Round(space, memory).play()


class _Round(Incumbent):
    def run(self) -> Steps[None]:
        memory, (members, T, _) = self.memory, self.factor
        left = 0.5 * float((T @ self.best.gradient[members]).square().sum())
        if memory["moves"] >= _MOVES:
            memory["rested"] = 1
            return
        self.tolerance = max(self.negligible, _FIT * self.weakest)
        if left > 30 * self.tolerance:
            refitted, _ = yield from self._refit(self.best, members, T)
            return self._move(refitted, len(members))
        if not memory["size"].any():
            memory["size"] = self.factor.explained
        plan = self._plan() if memory["fruitless"] < _PATIENCE else None
        if plan is not None:
            yield from self._exchange(*plan)
        else:
            self.best = (
                yield from paths.refit(self.space, self.best, members, T, self.negligible)
            )[0]
            memory["rested"] = 1

    def _rest(self) -> Tensor:
        """The curvature that each weight is expected to show, with optimism if it is untried."""
        bend, size = self.memory["bend"], self.memory["size"]
        known, diagonal = (bend > 0) & (size > 0), self.columns.diagonal[self.members]
        ratio = (bend[known] / size[known]).median() if known.any() else 1.0
        guess = (size * ratio).where(size > 0, diagonal.median() if len(diagonal) else 1.0)
        return bend.where(bend > 0, guess / _OPTIMISM)

    def _plan(self) -> tuple[int | None, list[int]] | None:
        """The place of the member to take out, if any, and the newcomers to try."""
        space, memory, members = self.space, self.memory, self.members
        stiffness = memory["stiffness"][members]
        tried = torch.tensor(memory["tried"], dtype=torch.int64, device="cpu").view(-1, 2)
        scores = promise(
            space, self.best, self.factor, self._rest(), self.negligible or 1e-200, stiffness
        )
        scores[tried[:, 0], tried[:, 1]] = 0
        for place in (self.worth * stiffness < space.lam[members]).nonzero()[:, 0].tolist():
            if [place, int(members[place])] not in memory["tried"]:
                return place, []
        place = int(scores.amax(1).argmax())
        top = scores[place].topk(min(_NEWCOMERS, space.n))
        newcomers = top.indices[top.values > _WORTH_TRYING].tolist()
        return (place if place < len(members) else None, newcomers) if newcomers else None

    def _exchange(self, place: int | None, newcomers: list[int]) -> Steps[None]:
        space, memory, best = self.space, self.memory, self.best
        base, cost, row = best, 0.0, len(self.members) if place is None else place
        if place is not None:
            base = yield from space.look(self.without([place]))
            cost = -(yield from paths.fall(space, (yield from paths.panel(space, best, base))))
            leaver = self.members[place : place + 1]
            before = float(memory["stiffness"][leaver])
            after = cost / float(self.worth[place] + self.negligible)
            memory["stiffness"] = memory["stiffness"].index_fill(0, leaver, max(after, 1e-3))
            if after > 2 * before and newcomers:  # another member may be the weaker after all
                return
            if not newcomers:
                memory["tried"] = [*memory["tried"], [place, int(leaver)]]
        found, most, entered = base, 0.0, None
        for j in newcomers:
            point, gain = yield from self._enter(base, j)
            if gain > most:
                found, most, entered = point, gain, j
            if gain <= _WORTH_REFITTING * cost or j == entered:
                memory["tried"] = [*memory["tried"], [row, j]]
            memory["fruitless"] += 1
            if most > 2 * cost + space.price(found.w) - space.price(base.w):
                break
        cost += space.price(found.w) - space.price(best.w)
        if most <= _WORTH_REFITTING * cost:
            return
        kept = self.columns.saved()
        self.columns.keep(space.free(found.w))
        if entered is not None:
            yield from self.columns.measure(
                found, entered, float(memory["bend"][entered]), memory["energy"]
            )
        members, T, _ = self.columns.factor(found.w)
        found, gain = yield from self._refit(found, members, T)
        if most + gain > 1.02 * cost + self.tolerance:  # the margin is for errors of integration
            memory.update(fruitless=0, tried=[])
            self._move(found, 1)
        else:
            self.columns.pool, self.columns.rows = kept["pool"], kept["rows"]

    def _enter(self, base: Point, j: int) -> Steps[tuple[Point, float]]:
        """The best point on newcomer j's line, and its gain."""
        memory, direction = self.memory, self.columns.direction(base.w, j)[0]
        slope, guess = float(base.gradient @ direction), float(self._rest()[j])
        if not slope:
            return base, 0.0
        guess *= 1 if memory["bend"][j] else 4 * _OPTIMISM  # too short a step is the safer
        point, gain = yield from paths.line_search(self.space, base, -slope / guess * direction)
        if gain > 0:
            index, change = torch.tensor([j], device="cpu"), point.gradient - base.gradient
            memory["bend"] = memory["bend"].index_fill(0, index, 0.5 * slope**2 / gain)
            memory["size"] = memory["size"] + change.index_fill(0, index, 0) ** 2 / (2 * gain)
        return point, gain

    def _refit(self, at: Point, members: Tensor, T: Tensor) -> Steps[tuple[Point, float]]:
        point, gain, stuck = yield from paths.refit(self.space, at, members, T, self.tolerance)
        self.memory["failures"] = self.memory["failures"] + 1 if stuck else 0
        if self.memory["failures"] >= _FAILURES:
            raise Unsuited(self.best.w)
        return point, gain

    def _move(self, point: Point, changed: int) -> None:
        memory = self.memory
        self.move(point)
        memory.update(changed=memory["changed"] + changed, moves=memory["moves"] + 1)
        if _STALE * memory["changed"] >= len(self.members):
            self.columns.forget()
            memory["changed"] = 0
