"""The search on all the data, for as long as the loss looks quadratic.

A round measures the Hessian's columns for a few promising weights, searches all that are measured,
and moves. If the gradient there is not the predicted one, then either rounding has spoilt the
columns, and they are measured anew, or the loss is not quadratic, and `curved.py` takes over.
"""

import zlib

import numpy as np
import torch
from torch import Tensor

from ..pool_model import PoolModel
from . import curved, paths
from .algebra import promise
from .incumbent import Incumbent
from .space import QUADRATIC, Memory, Point, Space, Steps, Unsuited

_SPARE_COLUMNS = 256  # the most that are measured beside the support's
_NEWCOMERS = 8  # the least number that a round measures, if so many are promising
_OPTIMISM = (
    30  # a weight is measured if it would enter with a curvature this far below its estimate
)
_WALKS = (4, 60)  # of the scout in a round: while columns are still coming in, and afterwards
_PREDICTED = 0.05  # relative error in the change of the gradient up to which the model is right
_STRAIGHT = 3e-3  # relative bend in the slope along a line, up to which the loss is quadratic
_CAUTION = 0.1  # the damping of newcomers after a move that did not pay
_REFUSALS = 6  # such moves in a row, after which the search rests
_SURPRISES = 30  # wrong predictions, after which the search gives up


def start(at: Point, energy: float = 0.0) -> Memory:
    counts = {"mode": QUADRATIC, "refusals": 0, "surprises": 0, "rested": 0, "caution": 0.0}
    return {**at._asdict(), **counts, "scout": at.w, "tried": [], "energy": energy}


def next_round(space: Space, memory: Memory) -> Steps[Memory]:
    return _Round(space, memory).play()


class _Round(Incumbent):
    def run(self) -> Steps[None]:
        measured = yield from self._measure_newcomers()
        proposal = self._propose(_WALKS[not measured]) if len(self.columns.pool) else None
        if proposal is not None:
            yield from self.confirm()
            yield from self._try(proposal)
        spent = self.memory["refusals"] >= _REFUSALS
        self.memory["rested"] = int(spent or (not measured and proposal is None))

    def _measure_newcomers(self) -> Steps[bool]:
        """Returns whether there were any."""
        space, columns = self.space, self.columns
        room = _SPARE_COLUMNS + len(self.members) - len(columns.pool)
        count = min(max(_NEWCOMERS, space.k, len(self.members) // 3), room)
        if count <= 0 or len(columns.pool) == space.n:
            return False
        seen = columns.mend(self.factor, 0.0).seen
        newcomers = self._choose(count, seen)
        if not newcomers:
            return False
        base = yield from self._make_room(newcomers)
        rest = columns.unexplained(columns.factor(base.w).explained, seen) * columns.diagonal.any()
        for j in newcomers:
            yield from columns.measure(base, j, float(rest[j]), self.memory["energy"])
        columns.note_misses(newcomers, seen)
        return True

    def _choose(self, count: int, seen: Tensor) -> list[int]:
        """In turn, the weights that promise most to the best point, and to the scout."""
        space, columns, best = self.space, self.columns, self.best
        scout, rankings = self.memory["scout"], []
        moved = scout[columns.pool] - best.w[columns.pool]
        lost = scout.index_fill(0, columns.pool, 0).any()
        for at in [best] if lost else [best, Point(scout, best.gradient + moved @ columns.rows)]:
            factor = columns.factor(at.w)
            rest = columns.unexplained(factor.explained, seen)
            least = 10 * self.noise or 1e-200
            scores = promise(space, at, factor, rest, least).amax(0)
            if len(columns.pool) > len(self.members):  # or else the estimates rest on nothing
                scores *= promise(space, at, factor, rest / _OPTIMISM, least).amax(0) > 1
            top = scores.index_fill_(0, columns.pool, 0).topk(min(count, space.n))
            rankings.append(top.indices[top.values > 0].tolist())
        dealt = [ranking[i] for i in range(count) for ranking in rankings if i < len(ranking)]
        return list(dict.fromkeys(dealt))[:count] if rankings[0] else []

    def _make_room(self, newcomers: list[int]) -> Steps[Point]:
        """The best point, less the weakest member of each full row that a newcomer is in."""
        space, best, members = self.space, self.best, self.members
        full = space.row[newcomers][~space.room(best.w)[newcomers]].unique().tolist()
        if not full:
            return best
        out = [int(self.worth.where(space.row[members] == row, torch.inf).argmin()) for row in full]
        return (yield from space.look(self.without(out)))

    def _propose(self, walks: int) -> Tensor | None:
        """The best point of the model on a support that has not been refused, if it pays."""
        columns, memory, best = self.columns, self.memory, self.best
        pool = columns.pool
        model = self.space.model(
            best, pool, columns.mend(self.factor, memory["caution"]).hessian, self.noise
        )
        model.damp(0.0)
        inside = self.space.free(best.w)[pool].numpy()
        scout = self.space.free(memory["scout"])[pool].numpy()
        if memory["scout"].index_fill(0, pool, 0).any():
            scout = inside
        found, scout = model.explore(inside, scout, walks)
        memory["scout"] = self._weights(model, model.fit(scout)[0])
        supports = [
            inside,
            *(model.neighbours(inside, _REFUSALS) if memory["refusals"] else [found]),
        ]
        fits = [model.fit(x) for x in supports if _mark(pool[x]) not in memory["tried"]]
        x, gain = max(fits, key=lambda fit: fit[1], default=(None, 0.0))
        return self._weights(model, x) if x is not None and gain > self.negligible else None

    def _weights(self, model: PoolModel, x: Tensor) -> Tensor:
        return torch.zeros_like(self.best.w).index_copy(0, self.columns.pool, x / model.scale)

    def _try(self, w: Tensor) -> Steps[None]:
        space, columns, memory, best = self.space, self.columns, self.memory, self.best
        there = yield from space.venture(w)
        if there is None:
            return self._hand_over()
        (members, T, _), step = columns.factor(there.w), there.w - best.w
        predicted = step[columns.pool] @ columns.rows
        error = float((T @ (there.gradient - best.gradient - predicted)[members]).square().sum())
        surprised = not error <= _PREDICTED**2 * float(step @ predicted) + 4 * self.noise
        if surprised and (yield from self._turns_curved(there)):
            return
        memory["surprises"] += surprised
        if memory["surprises"] >= _SURPRISES:
            raise Unsuited(best.w)
        fall = -0.5 * float((best.gradient + there.gradient) @ step)
        if fall + space.price(best.w) - space.price(there.w) > 0:
            memory.update(refusals=0, caution=memory["caution"] / 4)
            self.move(there)
        else:
            memory["tried"] = [*memory["tried"], _mark(members)]
            memory.update(refusals=memory["refusals"] + 1, caution=_CAUTION + 2 * memory["caution"])
        if surprised and memory["refusals"] % 2 == 0:
            columns.forget()

    def _turns_curved(self, there: Point) -> Steps[bool]:
        """Hand over if the slope bends on the way there, which leads over the shared members."""
        space, best, corner = self.space, self.best, self.best
        leavers = (~space.free(there.w)[self.members]).nonzero()[:, 0]
        if len(leavers):
            corner = yield from space.look(self.without(leavers))
        legs = [(yield from paths.panel(space, corner, there))]
        if len(leavers):
            legs.append((yield from paths.panel(space, best, corner)))
        rise = sum(abs(float((end.gradient - a.gradient) @ (end.w - a.w))) for a, _, end in legs)
        noise = self.noise + (2 * space.eps) ** 2 * float(self.columns.diagonal @ there.w**2)
        if sum(leg.fall()[1] for leg in legs) <= _STRAIGHT * rise + (rise * noise) ** 0.5:
            return False
        gain = space.price(best.w) - space.price(there.w)
        for leg in legs:
            gain += yield from paths.fall(space, leg)
        if gain > 0:
            self.move(there)
        self._hand_over()
        return True

    def _hand_over(self) -> None:
        curved.require_few(self.space, self.best.w)
        self.columns.forget()
        self.memory = curved.start(self.memory)


def _mark(members: Tensor) -> int:
    """A number that stands for a support."""
    return zlib.crc32(np.sort(members.numpy()).tobytes())
