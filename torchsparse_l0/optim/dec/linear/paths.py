"""How far a smooth loss falls along a path, from its gradients alone."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .space import Point, Space, Steps

_PANELS, _ACCURACY = 4, 0.05
_STRIDE, _STRIDES = 4.0, 9  # a line search's greatest factor between lengths, and its most points
_FLAT = 0.01  # share of a line's fall that may be left beyond its last point
_ITERATIONS, _BACKTRACKS = 20, 6
_MATERIAL = 100  # a step that gains this many tolerances is integrated with a third point
_OVERSHOOT = 0.25  # the slope at a step's end may point back by this share of that at its start


class Panel(NamedTuple):
    """A straight piece of a path, with the gradients at its ends and its middle."""

    start: Point
    middle: Point
    end: Point

    def fall(self) -> tuple[float, float]:
        """By Simpson's rule, and how far from that the trapezoid rule is."""
        a, b, c = (-float(point.gradient @ (self.end.w - self.start.w)) for point in self)
        return (a + 4 * b + c) / 6, abs(a - 2 * b + c) / 12


def panel(space: Space, start: Point, end: Point) -> Steps[Panel]:
    return Panel(start, (yield from space.look((start.w + end.w) / 2)), end)


def fall(space: Space, whole: Panel) -> Steps[float]:
    """The fall along a panel, which is split where its slope is far from straight."""
    panels = [whole]
    while True:
        falls, errors = zip(*(part.fall() for part in panels), strict=True)
        if sum(errors) <= _ACCURACY * abs(sum(falls)) or len(panels) >= _PANELS:
            return sum(falls)
        start, middle, end = panels.pop(errors.index(max(errors)))
        panels += [(yield from panel(space, start, middle)), (yield from panel(space, middle, end))]


def _area(width: float, a: float, b: float) -> float:
    """Under a slope that goes from a to b. While it keeps its sign, it decays as a tail does."""
    return width * ((a - b) / math.log(a / b) if a > 1.01 * b > 0 else (a + b) / 2)


def line_search(space: Space, at: Point, step: Tensor) -> Steps[tuple[Point, float]]:
    """The lowest point that is found on the line of this step downhill, and the fall to it."""
    first = -float(at.gradient @ step)
    reached, slope, fallen = 0.0, first, 0.0
    length, beyond = 1.0, math.inf
    for _ in range(_STRIDES):
        trial = yield from space.venture(at.w + (length - reached) * step)
        if trial is None:
            length, beyond = reached + (length - reached) / 100, length
            continue
        there = -float(trial.gradient @ step)
        root = reached + (length - reached) * slope / (slope - there) if there < slope else math.inf
        if there < -0.5 * slope:  # too far to integrate over
            length, beyond = max(root, reached + (length - reached) / 100), length
            continue
        fallen += _area(length - reached, slope, there)
        at, reached, slope = trial, length, there
        if slope * reached <= _FLAT * fallen or (slope < 0.1 * first and root < 1.1 * reached):
            break
        length = (
            min(root, _STRIDE**2 * reached)
            if slope > 0.8 * first
            else min(2 * root - reached, _STRIDE * reached)
        )
        length = min(length, (reached + beyond) / 2)
    return at, fallen


def refit(
    space: Space, at: Point, members: Tensor, T: Tensor, tolerance: float
) -> Steps[tuple[Point, float, bool]]:
    """BFGS on these weights, whose Hessian T roughly whitens.

    Returns the point, the fall to it, and whether it got stuck with more than `tolerance` to gain.
    """
    undo = identity = torch.eye(len(T)).to(T)
    fallen = 0.0
    for _ in range(_ITERATIONS):
        white = -undo @ (T @ at.gradient[members])
        direction = white @ T
        descent, length = -float(at.gradient[members] @ direction), 1.0
        if descent <= 2 * tolerance:
            break
        for _ in range(_BACKTRACKS):
            trial = yield from space.venture(at.w.index_add(0, members, length * direction))
            if trial is None:
                length /= 100
                continue
            slope = -float(trial.gradient[members] @ direction)
            gain = _area(length, descent, slope)
            if -_OVERSHOOT <= slope / descent < _OVERSHOOT and gain > _MATERIAL * tolerance:
                gain = (yield from panel(space, at, trial)).fall()[0]
            if slope >= -_OVERSHOOT * descent and gain > 0:
                break
            length *= min(max(descent / (descent - min(slope, 0)), 0.01), 0.5)
        else:
            return at, fallen, True
        step, change = length * white, T @ (trial.gradient - at.gradient)[members]
        bend, at, fallen = float(step @ change), trial, fallen + gain
        if bend > 0:
            turn = identity - torch.outer(step, change) / bend
            undo = turn @ undo @ turn.T + torch.outer(step, step) / bend
    return at, fallen, False
