"""Telling a closure on mini-batches from one on all the data, for curvature="auto".

A step that measures curvature fits the batch at hand. If the next step finds that the loss is up
again at the same weights, and that the Hessian is another, then the closure saw other data. In a
loop that alternates with steps on other parameters, the loss falls between steps instead.

That takes a few steps to show, and they would harm the weights. So at first the optimizer also
rehearses the plain loop on a second copy of the weights, and takes that copy over if it has to.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ...params.flat import State, new_buffer
from ...params.groups import Group
from ...params.units import Unit
from ..network import DENSE_BUFFERS, SPARSE_BUFFERS
from .point import ClosurePoint

# What the steps have seen, with the values that it starts from. The first group holds them.
EVIDENCE: Group = {"on_batches": False, "doubt": 0.0, "last_step": None, "last_product": None}

_RISE = (0.1, 0.01)  # the least rise that counts: as a share of the last fall, and of the loss
_SAME_HESSIAN = 0.05
_REPEATABLE = 1e-3  # two calls at one point that differ by more than this saw different data
_SAMPLE = 64  # entries of a Hessian product that are kept to compare
_VERDICT, _FALL = 2.0, 0.5  # a rise adds 1 to the doubt, and a fall takes this much away
_REHEARSED = (3, 7)  # steps of rehearsal: if nothing raises doubt, and at most


def checksum(params: Sequence[Tensor]) -> float:
    """Shows whether the user changed the weights between steps."""
    return sum(float(p.abs().sum(dtype=torch.float32)) for p in params)


def weigh(first: Group, point: ClosurePoint, loss: float, weights: float) -> Group:
    """The evidence after a step that found `loss` at weights with this checksum."""
    evidence = {key: first[key] for key in EVIDENCE}
    if first["last_step"] is None or first["last_step"][2] != weights:
        return evidence
    before, after, _ = first["last_step"]
    rise = loss - after
    if abs(rise) <= 10 * point.noise:
        return evidence | {"doubt": -1.0, "last_product": None}
    if rise <= max(_RISE[0] * (before - after), _RISE[1] * abs(after)):
        return evidence | {"doubt": max(0.0, first["doubt"] - _FALL)}
    signs = np.random.default_rng(0).choice([-1, 1], len(point.w))
    product = point.curvature(torch.as_tensor(signs).to(point.w))
    sample, last = product[:: -(-len(product) // _SAMPLE)].tolist(), first["last_product"]
    comparable = last is not None and len(last) == len(sample)
    if comparable and math.dist(last, sample) <= _SAME_HESSIAN * math.hypot(*sample):
        return evidence | {"doubt": 0.0, "last_product": sample}  # only the targets are new
    doubt = max(0.0, first["doubt"]) + 1
    return evidence | {"doubt": doubt, "last_product": sample, "on_batches": doubt >= _VERDICT}


class Rehearsal:
    """The plain loop's gradient in this step. Its weights are in the state, under "rehearsal"."""

    def __init__(self, point: ClosurePoint, weights: list[Tensor]) -> None:
        self.point, self.w = point, point.join(weights)
        self.loss, self.gradient = point.visit(self.w)
        self.is_finite = bool(self.gradient.isfinite().all())

    def contradicts(self, loss: float) -> bool:
        """Whether the closure fetches a batch of its own. Only a first step can show it."""
        tolerance = max(_REPEATABLE, 4 * self.point.eps) * abs(loss)
        return self.point.units[0].states[0]["step"] == 1 and abs(self.loss - loss) > tolerance

    @staticmethod
    def weights(units: Sequence[Unit]) -> list[Tensor] | None:
        """Each unit's weights in the rehearsal, which starts with the first step, or else None."""
        states = [state for unit in units for state in unit.states]
        if all(state["step"] == 1 for state in states):
            return [unit.weights().clone() for unit in units]
        if all("rehearsal" in state for state in states):
            return [unit.read("rehearsal") for unit in units]
        return None

    @staticmethod
    def goes_on(units: Sequence[Unit], doubt: float) -> bool:
        age = max(state["step"] for unit in units for state in unit.states)
        return doubt >= 0 and age <= _REHEARSED[doubt > 0]

    def take_over(self) -> None:
        """Make its weights, gradients and second moments the optimizer's own."""
        point = self.point
        for unit, rows in zip(point.units, point.split(self.w), strict=True):
            unit.store(rows)
        parts = self.gradient.split([p.numel() for p in point.params])
        for p, part in zip(point.params, parts, strict=True):
            p.grad = torch.empty_like(p).copy_(part.view_as(p))
            state = point.units[0].everyone[p]
            state.pop("rehearsal", None)
            state["exp_avg_sq"] = (
                state.pop("rehearsal_sq") if "rehearsal_sq" in state else new_buffer(p)
            )

    def step(self, update: Callable[[], None]) -> None:
        """Run `update` on the rehearsal, and leave the optimizer's own weights as they are."""
        units = self.point.units
        own = [(unit.weights().clone(), [s["exp_avg_sq"] for s in unit.states]) for unit in units]
        self.take_over()
        update()
        for unit, (weights, squares) in zip(units, own, strict=True):
            for p, state, square in zip(unit.params, unit.states, squares, strict=True):
                state["rehearsal_sq"], state["exp_avg_sq"] = state["exp_avg_sq"], square
                state["rehearsal"] = new_buffer(p)
            unit.write("rehearsal", unit.weights())
            unit.store(weights)


def forget_history(state: State, restart: bool) -> None:
    """Clear what a rehearsal left. With `restart`, the plain loop begins in this step."""
    if restart or "rehearsal" in state:
        for key in (*DENSE_BUFFERS, *SPARSE_BUFFERS, "secant"):
            if key in state and (restart or key != "exp_avg_sq"):
                state[key].zero_()
    state.pop("rehearsal", None)
    state.pop("rehearsal_sq", None)
    if restart:
        state["step"] = 1
