"""When the learned search has the weights, and how it runs one step at a time.

A generator cannot be saved. So the state holds the memory that its round began with and the
gradients that it has been sent since, and a loaded optimizer replays them.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...params.flat import join
from ...params.shards import is_dtensor
from ...params.units import Unit
from ...runtime.persistence import on_host
from ..pool_model import MAX_SUPPORT
from . import curved, mini_batch, opening, quadratic, rest
from .space import (
    CURVED,
    MINI_BATCH,
    OPENING,
    QUADRATIC,
    Disturbed,
    Memory,
    Space,
    Steps,
    Unsuited,
    is_matrix,
)

KEY = "learned"  # in the state of the first parameter

_MAX_WEIGHTS = 1 << 17
_WARM_UP = 8  # steps of the usual rule that come first; a closure's rehearsal has ended by then
_BACK_OFF = 4  # after a failure, the search waits until the run is this many times as old
_ATTEMPTS = 3
_OVERFLOWS = 3  # in a row

_ROUNDS: dict[int, Callable[[Space, Memory], Steps[Memory]]] = {
    OPENING: opening.next_round,
    QUADRATIC: quadratic.next_round,
    CURVED: curved.next_round,
    MINI_BATCH: mini_batch.next_round,
}


def may_serve(units: Sequence[Unit]) -> bool:
    """Whether these could be the few free weights of a linear model. It reads none of them."""
    if not all(unit.group["explore"] and not unit.structure for unit in units):
        return False
    if not units or sum(unit.size for unit in units) > _MAX_WEIGHTS:
        return False
    if sum(unit.keep * unit.shape[0] for unit in units if not unit.lam) > MAX_SUPPORT:
        return False
    params = [p for unit in units for p in unit.params]
    # Two matrices make a network, as does one whose outputs feed more than a bias.
    matrices = [p for p in params if is_matrix(p)]
    if matrices and any(p.dim() > 1 and p is not matrices[0] for p in params):
        return False
    settled = all(unit.group["step"] + 1 >= unit.group["ramp"] and unit.keep for unit in units)
    kinds = {(p.dtype, p.device, is_dtensor(p)) for p in params}
    usable = [{(dtype, params[0].device, False)} for dtype in (torch.float32, torch.float64)]
    return settled and kinds in usable and not all(unit.dense for unit in units)


def _settings(units: Sequence[Unit]) -> list[float]:
    """What the search depends on. It starts again if any of this changes."""
    each = ((u.size, u.length, u.keep, u.lam, u.group["weight_decay"], u.group["k"]) for u in units)
    return [float(x) for values in each for x in values]


class Driver:
    """Keeps the running round, which it can rebuild from the state at any time."""

    def __init__(self) -> None:
        self._round: Steps[Memory] | None = None
        self._overflows = 0
        self._asked: Tensor | None = None
        self._token: object = None  # the saved gradients that the round has consumed

    def step(self, units: Sequence[Unit], seed: int, go: Tensor) -> bool:
        """Take the step, or return False to leave it to the usual rule.

        If `go` is false, the gradient is not finite, and is skipped. If it stays so, the weights
        that the search has asked for are taken to be the cause, and it is told.
        """
        saved, age = self._attach(units, seed), units[0].states[0]["step"]
        if age <= saved["wait"] or saved["failures"] >= _ATTEMPTS:
            return False
        finite = bool(go)
        self._overflows = 0 if finite else self._overflows + 1
        if not finite and ("memory" not in saved or self._overflows % _OVERFLOWS):
            return True
        moving = [bool(unit.lr) for unit in units]
        if not all(moving):
            return "memory" in saved and not any(moving)
        w = _weights(units)
        gradient = join([unit.gradient() for unit in units]).to("cpu", copy=True)
        gradient = gradient if finite else gradient * torch.nan
        try:
            with suppress(Disturbed):
                if self._resumes(w):
                    self._send(gradient)
                    self._store()
                    return True
                if self._was_settled(w):
                    self._keep(settled=age)
                    self._store()
                    return True
            return not finite or self._begin(w, gradient)
        except opening.TooSoon as later:
            self._stop(later.age, 0)
            return False
        except Unsuited as failure:
            self._give_up(failure.w, _ATTEMPTS if failure.for_good else 1)
        except (ArithmeticError, torch.linalg.LinAlgError):
            self._give_up(self._saved["memory"]["w"], 1)
        return True

    def settle(self, units: Sequence[Unit], seed: int) -> None:
        """If the weights are a point that the search is trying, put its best point there."""
        self._attach(units, seed)
        with suppress(Disturbed, opening.TooSoon, Unsuited, ArithmeticError):
            if self._resumes(_weights(units)):
                _put(self._saved["memory"]["w"], units)

    def _attach(self, units: Sequence[Unit], seed: int) -> dict[str, Any]:
        self._units, self._seed, self._state = units, seed, units[0].states[0]
        self._saved: dict[str, Any] = self._state.get(KEY) or {"wait": _WARM_UP, "failures": 0}
        return self._saved

    def _with_decay(self, gradient: Tensor, w: Tensor) -> Tensor:
        """The search treats weight decay as a ridge penalty."""
        rates = [unit.group["weight_decay"] for unit in self._units]
        return gradient + torch.from_numpy(np.repeat(rates, [u.size for u in self._units])) * w

    def _was_settled(self, w: Tensor) -> bool:
        """Whether the round can go on after `settle`. It cannot if that follows every step."""
        saved = self._saved
        if "memory" not in saved or saved["settings"] != _settings(self._units):
            return False
        paused = saved.get("settled", 0) < self._state["step"] - 1
        return paused and torch.equal(saved["memory"]["w"].cpu(), w)

    def _give_up(self, w: Tensor, failures: int) -> None:
        """Leave the usual rule at the best point, without the momentum that it had elsewhere."""
        moved = self._saved["memory"]["mode"] != OPENING
        self._stop(_BACK_OFF * self._state["step"], failures)
        _put(w, self._units)
        for state in (state for unit in self._units for state in unit.states if moved):
            for key in ("exp_avg", "shadow", "jump"):
                if key in state:
                    state[key].zero_()

    def _resumes(self, w: Tensor) -> bool:
        """Whether a round is under way, and asked for the weights that the gradient is of."""
        saved = self._saved
        if "memory" not in saved or saved["settings"] != _settings(self._units):
            return False
        if self._token is not saved["gradients"]:
            # Frameworks move an optimizer's state to the device of its parameters.
            self._open(on_host(saved["memory"]), saved["round"])
            for gradient in saved["gradients"]:
                self._send(gradient.cpu())
        return self._asked is not None and torch.equal(self._asked, w)

    def _begin(self, w: Tensor, gradient: Tensor) -> bool:
        """Start from the present weights, if they allow it."""
        saved, units, age = self._saved, self._units, self._state["step"]
        counts = [unit.weights().count_nonzero(1) for unit in units]
        if any((count > unit.keep).any() for count, unit in zip(counts, units, strict=True)):
            self._stop(age, 0)
            return False
        priced = sum(int(c.sum()) for c, unit in zip(counts, units, strict=True) if unit.lam)
        # If the weights or the loss are changed again and again, the search cannot follow.
        edited = "memory" in saved and saved["settings"] == _settings(units)
        if priced > MAX_SUPPORT or (edited and saved["edited"] > age / 2):
            self._stop(2 * age, int(edited))
            return False
        self._saved = saved | {"settings": _settings(units), "edited": age if edited else 0}
        self._open(opening.start(w, self._with_decay(gradient, w), age), age)
        self._store()
        return True

    def _open(self, memory: Memory, number: int) -> None:
        """Begin a round. One that needs no gradient ends at once, and the next begins."""
        while True:
            self._keep(memory=memory, round=number, gradients=[])
            space = Space(
                self._units, np.random.default_rng([self._seed, number]), memory["period"]
            )
            algorithm = rest.next_round if memory.get("rested") else _ROUNDS[memory["mode"]]
            self._round = algorithm(space, memory)
            try:
                self._asked = next(self._round)
                return
            except StopIteration as end:
                memory, number = end.value, number + 1

    def _send(self, gradient: Tensor) -> None:
        assert self._round is not None and self._asked is not None
        self._token = None  # if the round is interrupted, it has to be replayed
        try:
            self._asked = self._round.send(self._with_decay(gradient, self._asked))
        except StopIteration as end:
            self._open(end.value, self._saved["round"] + 1)
        else:
            self._keep(gradients=[*self._saved["gradients"], gradient])

    def _keep(self, **changes: Any) -> None:
        self._saved, self._token = self._saved | changes, None

    def _stop(self, wait: int, failed: int) -> None:
        self._saved = {"wait": wait, "failures": self._saved["failures"] + failed}
        self._state[KEY], self._round, self._token = self._saved, None, None

    def _store(self) -> None:
        assert self._asked is not None
        self._state[KEY], self._token = self._saved, self._saved.get("gradients")
        _put(self._asked, self._units)


def _weights(units: Sequence[Unit]) -> Tensor:
    return join([unit.weights() for unit in units]).to("cpu", torch.float64, copy=True)


def _put(w: Tensor, units: Sequence[Unit]) -> None:
    for unit, part in zip(units, w.split([unit.size for unit in units]), strict=True):
        unit.store(part.to(unit.params[0]))
