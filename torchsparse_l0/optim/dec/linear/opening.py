"""The first round, which holds the weights still to see what kind of loop it is in."""

import torch
from torch import Tensor

from . import curved, mini_batch, paths, quadratic
from .space import OPENING, SAME, Memory, Point, Space, Steps, Unsuited

_SMOOTH = 0.7  # least cosine between changes of the gradient that come from drift, not from noise
_NOISY_WARM_UP = 200  # steps of the usual rule, which makes quick progress on batches
_SHORT_CYCLE = 4  # batches in a cycle, up to which it serves as one full batch
_FIRST_VISIT = 40
_STRAIGHT = 1e-5  # relative bend in the slope from zero to the weights that shows a curved loss
_FITTED = 0.1  # the slope along the weights, over that at zero


class TooSoon(Exception):
    """The usual rule should go on until the run has this age."""

    def __init__(self, age: int) -> None:
        self.age = age


def start(w: Tensor, gradient: Tensor, age: int) -> Memory:
    return {"mode": OPENING, "period": 1, "w": w, "gradient": gradient, "age": age}


def _same(a: Tensor, b: Tensor) -> bool:
    return bool((a - b).norm() <= SAME * a.norm())


def next_round(space: Space, memory: Memory) -> Steps[Memory]:
    w, seen = memory["w"], [memory["gradient"]]
    seen.append((yield w))
    if _same(*seen):
        return (yield from _on_all_data(space, Point(w, seen[-1])))
    seen += [(yield w), (yield w)]
    changes = torch.stack(seen).diff(dim=0)
    if (torch.cosine_similarity(changes[1:], changes[:-1], eps=1e-200) > _SMOOTH).all():
        raise TooSoon(2 * memory["age"])  # other parameters are moving, and may yet settle
    if memory["age"] < _NOISY_WARM_UP:
        raise TooSoon(_NOISY_WARM_UP)
    return (yield from _on_batches(space, w, seen))


def _on_batches(space: Space, w: Tensor, seen: list[Tensor]) -> Steps[Memory]:
    """A loader that does not shuffle gives the gradient of all the data, as the mean of a cycle."""
    while len(seen) < (2 * _SHORT_CYCLE if space.has_matrix else _FIRST_VISIT):
        seen.append((yield w))
        if len(seen) == 2 * _SHORT_CYCLE and (period := mini_batch.cycle(torch.stack(seen))):
            space.period = period
            return (yield from _on_all_data(space, Point(w, torch.stack(seen[:period]).mean(0))))
    if space.has_matrix:  # each output's noise has its own size, and is tied to the others'
        raise Unsuited(w, for_good=True)
    return mini_batch.start(w, torch.stack(seen))


def _on_all_data(space: Space, at: Point) -> Steps[Memory]:
    """Choose between these weights and zero to start from.

    The first steps take no account of the data's units, and tend to pick collinear columns. On a
    quadratic loss it is quick to do without them, unless they are about right in size.
    """
    origin = yield from space.venture(torch.zeros_like(at.w))
    if origin is not None and origin.gradient.any():
        inward, outward = -float(origin.gradient @ at.w), float(at.gradient @ at.w)
        bend = (yield from paths.panel(space, origin, at)).fall()[1]
        rounding = 8 * space.eps * float((origin.gradient.abs() + at.gradient.abs()) @ at.w.abs())
        if bend > _STRAIGHT * abs(inward + outward) + rounding:
            curved.require_few(space, at.w)
            outward = max(outward, 0.0)
        at = origin if abs(outward) > _FITTED * abs(inward) else at
    return quadratic.start(at) | {"period": space.period}
