"""Block decomposition as an optimizer."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...checks import check_choice, check_number
from ...ops import check_block_size
from ..base import NonFinite, SparseOptimizer, Taken
from ..params.flat import new_buffer, state_dtype
from ..params.groups import Group, check_decay, is_dense, structure_of
from ..params.packs import packs_of
from ..params.shards import is_dtensor, local
from ..params.units import Unit, units_of
from ..runtime.closures import Closure
from . import network
from .closure import batches, descent
from .closure.batches import Rehearsal
from .closure.point import ClosurePoint, gradients
from .linear import driver
from .working_sets import round_length

_LEARNED = descent.LEARNED | batches.EVIDENCE


class DECOptimizer(SparseOptimizer):
    """Trains sparse weights by solving small blocks of them exactly, over all 2^k supports.

    `step()` learns the curvature from past gradients. On a network it trains as AdamW does. With
    up to 128 free weights in a linear model, it explores instead: it measures the Hessian by where
    it steps, searches that as `solve` does, and comes to rest.

    `step(closure)` measures the curvature on the closure, and moves only if the closure's loss
    falls. There and while it explores, it chooses its own step length, so `lr` matters only in
    that 0 holds a group still.

    Args:
        k: The size of a block.
        theta: With a closure, the least damping of a step, relative to the Hessian's diagonal.
        seed: Of the random part of the working sets. The global random state is not used.
        curvature: What a step does with a closure. "closure" calls it again to measure the
            curvature. "history" calls it once, and goes on as `step()`. "auto" takes "history"
            under Lightning, with a `structure`, and if each step sees another batch.
        explore: False keeps to Adam's steps however few the free weights are.
        lr, betas: As in `torch.optim.AdamW`.
        weight_decay: Decoupled, as in AdamW, in Adam's steps. Where the optimizer chooses its own
            step length, it is a penalty of ½·weight_decay·‖w‖².
        params, s, lam, sparsity, pattern, scope, structure, ramp, backend, writer, process_group:
            As in `IHTOptimizer`.

    Example:
        >>> w, y = torch.zeros(3, requires_grad=True), torch.tensor([1.0, 4.0, 2.0])
        >>> opt = DECOptimizer([w], k=8, s=1)
        >>> for _ in range(100):
        ...     opt.zero_grad()
        ...     (w - y).square().sum().backward()
        ...     opt.step()
        >>> w.detach().round(decimals=2)
        tensor([0., 4., 0.])
    """

    _driver: driver.Driver | None = None
    _buffers = network.DENSE_BUFFERS
    _added_settings = {
        **SparseOptimizer._added_settings,
        **_LEARNED,
        "betas": (0.9, 0.999),
        "curvature": "auto",
        "explore": True,
    }

    def __init__(
        self,
        params: Any,
        k: int = 8,
        s: int | None = None,
        *,
        lr: float = 1e-2,
        lam: float | None = None,
        sparsity: float | None = None,
        pattern: tuple[int, int] | None = None,
        scope: str = "tensor",
        theta: float = 1e-4,
        seed: int = 0,
        ramp: int = 0,
        curvature: str = "auto",
        explore: bool = True,
        betas: tuple[float, float] = (0.9, 0.999),
        weight_decay: float = 0.0,
        backend: str = "auto",
        writer: Any = None,
        process_group: Any = None,
        structure: str | None = None,
    ) -> None:
        budget = {
            "s": s,
            "lam": lam,
            "sparsity": sparsity,
            "pattern": pattern,
            "structure": structure,
        }
        own: Group = {"k": k, "theta": theta, "seed": seed, "curvature": curvature, **_LEARNED}
        own |= {
            "explore": explore,
            "betas": betas,
            "weight_decay": weight_decay,
            "backend": backend,
        }
        defaults = {"method": "DECOptimizer", "lr": lr, **budget, "scope": scope, "ramp": ramp}
        super().__init__(params, defaults | own, writer, process_group)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        group["k"] = check_block_size(group["k"])
        group["theta"] = check_number("theta", group["theta"])
        check_choice("curvature", group["curvature"], ("auto", "closure", "history"))
        if len({g["curvature"] for g in self.param_groups}) > 1:
            raise ValueError("curvature must be the same in all groups, as they share one closure.")
        if group["curvature"] == "closure" and any(map(structure_of, self.param_groups)):
            raise ValueError(
                "structure needs the curvature from past gradients, not curvature='closure'."
            )
        if not isinstance(group["explore"], bool):
            raise TypeError(f"explore must be True or False, but it is {group['explore']!r}.")
        betas = group["betas"]
        if not isinstance(betas, tuple | list) or len(betas) != 2:
            raise TypeError(f"betas must be a pair such as (0.9, 0.999), but it is {betas!r}.")
        group["betas"] = (check_decay("betas[0]", betas[0]), check_decay("betas[1]", betas[1]))

    def _init_state(self, p: Tensor, state: dict[str, Any], group: Group) -> None:
        super()._init_state(p, state, group)
        if not is_dense(group) and "secant" not in state:
            state.update({key: new_buffer(p) for key in network.SPARSE_BUFFERS})
            state["secant"] = local(p).new_zeros(3, dtype=state_dtype(p))

    def _search(self, units: list[Unit], go: Tensor) -> bool:
        """Offer the step to the search on learned curvature. Returns whether it took it."""
        if not driver.may_serve(units):
            return False
        self._driver = self._driver or driver.Driver()
        return self._driver.step(units, self.param_groups[0]["seed"], go)

    def _units_in_use(self, uses: Callable[[Tensor], bool]) -> list[Unit]:
        """The units of the parameters that have state and pass the test, outside a step."""
        return [
            unit
            for group in self.param_groups
            for unit in units_of(
                [p for p in group["params"] if self.state.get(p) and uses(p)], group, self.state
            )
        ]

    def _skip(self) -> None:
        self._search(self._units_in_use(lambda p: p.grad is not None), torch.tensor(False))

    def _settle(self) -> None:
        units = self._units_in_use(lambda p: p.requires_grad)
        if driver.may_serve(units):
            self._driver = self._driver or driver.Driver()
            self._driver.settle(units, self.param_groups[0]["seed"])
        super()._settle()

    def _update(self, units: list[Unit], go: Tensor) -> None:
        if self._search(units, go):
            return
        rng = self._rng(self.param_groups[0]["step"])
        for pack in packs_of(units, round_length):
            network.history_step(pack, rng, go.to(pack.device))

    def _step_with_closure(self, closure: Closure) -> Taken | None:
        first = self.param_groups[0]
        on_batches = first["on_batches"] or closure.is_lightnings
        on_batches |= any(map(structure_of, self.param_groups))
        if first["curvature"] == "history" or (first["curvature"] == "auto" and on_batches):
            return super()._step_with_closure(closure)
        if any(map(is_dtensor, closure.params)):
            raise NotImplementedError(
                "DECOptimizer cannot measure curvature on a closure with FSDP2 (DTensor) weights. "
                "Call step() without a closure, or set curvature='history'."
            )
        loss = closure(backward=False)
        grads = dict(
            zip(closure.params, gradients(closure, loss, closure.params, True), strict=True)
        )
        _set_gradients(grads)
        self._checked_loss(loss, closure.group)
        used = [p for p in closure.params if self._anywhere(grads[p] is not None, closure.group)]
        with self._undone_on_error():
            taken = self._measured_step(closure, self._units(used), loss, grads)
        _set_gradients(grads)
        return taken

    def _measured_step(
        self, closure: Closure, units: list[Unit], loss: Any, grads: dict[Tensor, Any]
    ) -> Taken:
        """The rest of a step whose first call of the closure gave `loss` and `grads`."""
        first, found = self.param_groups[0], batches.checksum(closure.params)
        judging = first["curvature"] == "auto" and bool(units)
        rehearsed = Rehearsal.weights(units) if judging else None
        trimmed = [unit for unit in units if (unit.weights().count_nonzero(1) > unit.keep).any()]
        for unit in trimmed:
            unit.project()
        if not any(unit.lr for unit in units) and rehearsed is None:
            return Taken(loss, None)
        point = ClosurePoint(closure, [unit for unit in units if unit.lr] or units)
        point.adopt(loss, [grads[p] for p in point.params])
        before = point.loss
        if trimmed:
            point.evaluate()
        if not (math.isfinite(point.loss) and point.gradient.isfinite().all()):
            raise NonFinite(loss)
        returned = point.returned.detach() if isinstance(loss, Tensor) else point.returned
        evidence = batches.weigh(first, point, before, found) if judging else {}
        rehearsal = None
        if rehearsed is not None and Rehearsal.goes_on(units, evidence["doubt"]):
            rehearsal = Rehearsal(ClosurePoint(closure, units), rehearsed)
            evidence["on_batches"] |= rehearsal.contradicts(before)
            rehearsal = rehearsal if rehearsal.is_finite else None
        if evidence.get("on_batches"):
            self._turn_to_history(closure, units, rehearsal)
            first.update(evidence)
            return Taken(loss.detach() if isinstance(loss, Tensor) else loss, torch.tensor(before))
        start = point.loss
        if any(unit.lr for unit in units):
            descent.descend(point, first, self._rng(first["step"]))
        if rehearsal is not None:
            rehearsal.step(lambda: self._update(units, torch.tensor(True)))
        elif judging:
            for state in self.state.values():
                batches.forget_history(state, restart=False)
        if judging:
            ended = (start, point.loss, batches.checksum(closure.params))
            first.update(evidence, last_step=ended)
        logged = torch.tensor(point.loss + point.ridge(point.w), dtype=torch.float64)
        return Taken(returned, logged, is_new=True)

    def _turn_to_history(
        self, closure: Closure, units: list[Unit], rehearsal: Rehearsal | None
    ) -> None:
        """Take the plain loop's step: on from the rehearsal, or else afresh from these weights."""
        if rehearsal is None:
            rehearsal = Rehearsal(ClosurePoint(closure, units), [unit.weights() for unit in units])
            for unit in units:
                for state in unit.states:
                    batches.forget_history(state, restart=True)
        rehearsal.take_over()
        if rehearsal.is_finite:
            self._update(units, torch.tensor(True))


def _set_gradients(grads: dict[Tensor, Any]) -> None:
    for p, grad in grads.items():
        p.grad = None if grad is None else grad.detach()
