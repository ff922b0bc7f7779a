"""Telling a closure on mini-batches from one on all the data, for mode="auto".

A step of the closure mode fits the batch at hand. If the next step finds that the loss is up again
at the same weights, and that the Hessian is another, then the closure saw other data. In a loop
that alternates with steps on other parameters, the loss falls between steps instead.

That takes about three steps to show, and steps that fit one batch exactly harm the weights. So the
first steps keep a copy of the weights that they started from, and go back to it if they have to.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...params.flat import new_buffer
from ...params.groups import Group
from ...params.units import Unit
from .point import ClosurePoint

# What the steps have seen, with the values that it starts from. The first group holds them.
# `last_step` is the loss before and after the last step, and a checksum of the weights after it.
# `last_product` is a sample of the Hessian times a fixed vector.
EVIDENCE: Group = {"doubt": 0.0, "last_step": None, "last_product": None}

# A rise between steps counts if it is above both of these shares: of the last step's fall, and of
# the loss. Smaller ones would take dropout, or a slow change in the loss, for batches.
_RISE_OVER_FALL, _RISE_OVER_LOSS = 0.1, 0.01
# Hessian products that differ by less than this share come from the same inputs.
_SAME_HESSIAN = 0.05
# Two calls at one point whose losses differ by more than this share saw different data.
_REPEATABLE = 1e-3
_SAMPLE = 64  # entries of a Hessian product that are kept to compare
# A rise adds 1 to the doubt, a fall takes _RELIEF away, and the verdict comes at _VERDICT. A higher
# one would be surer, and would lose more steps.
_VERDICT, _RELIEF = 2.0, 0.5
# Steps for which the starting weights are kept. After a later verdict, the run goes on as it is.
_TRIAL_STEPS = 8


def checksum(params: Sequence[Tensor]) -> float:
    """Shows whether the user changed the weights between steps."""
    return sum(float(p.abs().sum(dtype=torch.float32)) for p in params)


def weigh(first: Group, point: ClosurePoint, loss: float, weights: float) -> Group:
    """The evidence after a step that found `loss` at weights with this checksum."""
    evidence = {key: first[key] for key in EVIDENCE}
    if first["last_step"] is None:  # a closure that fetches its own batch shows at once
        tolerance = max(_REPEATABLE, 4 * point.eps) * abs(point.loss)
        return evidence | {"on_batches": abs(point.visit(point.w)[0] - point.loss) > tolerance}
    before, after, left_at = first["last_step"]
    if left_at != weights:
        return evidence
    rise = loss - after
    if abs(rise) <= 10 * point.noise:
        return evidence | {"doubt": -1.0, "last_product": None}
    if rise <= max(_RISE_OVER_FALL * (before - after), _RISE_OVER_LOSS * abs(after)):
        return evidence | {"doubt": max(0.0, first["doubt"] - _RELIEF)}
    signs = np.random.default_rng(0).choice([-1, 1], len(point.w))
    product = point.curvature(torch.as_tensor(signs).to(point.w))
    sample, last = product[:: -(-len(product) // _SAMPLE)].tolist(), first["last_product"]
    comparable = last is not None and len(last) == len(sample)
    if comparable and math.dist(last, sample) <= _SAME_HESSIAN * math.hypot(*sample):
        return evidence | {"doubt": 0.0, "last_product": sample}  # only the targets are new
    doubt = max(0.0, first["doubt"]) + 1
    return evidence | {"doubt": doubt, "last_product": sample, "on_batches": doubt >= _VERDICT}


def remember_start(units: Sequence[Unit], first: Group) -> None:
    """Copy the weights before the run's first step, and drop the copy once it is not needed."""
    for unit in units:
        for p, state in zip(unit.params, unit.states, strict=True):
            if first["step"] == 0:
                state["start"] = new_buffer(p).copy_(p)
            elif first["step"] >= _TRIAL_STEPS or first["doubt"] < 0:
                state.pop("start", None)


def return_to_start(units: Sequence[Unit]) -> None:
    for unit in units:
        for p, state in zip(unit.params, unit.states, strict=True):
            if "start" in state:
                p.copy_(state.pop("start"))
            for key in ("pool", "hessian", "scout"):
                state.pop(key, None)
