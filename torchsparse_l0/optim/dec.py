"""Block decomposition as an optimizer."""

import math
from typing import Any

import torch
from torch import Tensor

from ..checks import check_number
from ..ops import check_block_size
from . import dec_frozen, dec_history, dec_refit
from .base import NonFinite, SparseOptimizer, Taken
from .closures import Closure
from .dec_pool import Memory, renew
from .flat import new_buffer, state_dtype
from .groups import Group, check_decay, is_dense
from .oracle import Oracle, gradients
from .packs import packs_of
from .shards import is_dtensor, local
from .units import Unit

_MAX_DAMPING = 1e8


class DECOptimizer(SparseOptimizer):
    """Trains sparse weights by solving small blocks of them exactly, over all 2^k supports.

    `step(closure)` takes the curvature from the closure, and moves only if the closure's loss
    falls. It chooses its own step length, so `lr` matters only in that 0 holds a group still.
    `step()` learns the curvature from past gradients and trains as Adam does, on mini-batches too.

    Args:
        k: The size of a block.
        theta: With a closure, the least damping of a step, relative to the Hessian's diagonal.
        seed: Of the random part of the working sets. The global random state is not used.

    The other arguments are those of `IHTOptimizer`.
    """

    _buffers = dec_history.DENSE_BUFFERS
    _added_settings = SparseOptimizer._added_settings | {"betas": (0.9, 0.999)}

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
        betas: tuple[float, float] = (0.9, 0.999),
        weight_decay: float = 0.0,
        backend: str = "auto",
        writer: Any = None,
        process_group: Any = None,
    ) -> None:
        budget = {"s": s, "lam": lam, "sparsity": sparsity, "pattern": pattern}
        own: Group = {"k": k, "theta": theta, "seed": seed, "damping": 0.0, "reach": 1.0}
        own |= {"betas": betas, "weight_decay": weight_decay, "backend": backend}
        defaults = {"method": "DECOptimizer", "lr": lr, **budget, "scope": scope, "ramp": ramp}
        super().__init__(params, defaults | own, writer, process_group)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        group["k"] = check_block_size(group["k"])
        group["theta"] = check_number("theta", group["theta"])
        betas = group["betas"]
        if not isinstance(betas, tuple | list) or len(betas) != 2:
            raise TypeError(f"betas must be a pair such as (0.9, 0.999), but it is {betas!r}.")
        group["betas"] = (check_decay("betas[0]", betas[0]), check_decay("betas[1]", betas[1]))

    def _init_state(self, p: Tensor, state: dict[str, Any], group: Group) -> None:
        super()._init_state(p, state, group)
        if not is_dense(group) and "secant" not in state:
            state.update({key: new_buffer(p) for key in dec_history.SPARSE_BUFFERS})
            state["secant"] = local(p).new_zeros(3, dtype=state_dtype(p))

    def _update(self, units: list[Unit], go: Tensor) -> None:
        rng = self._rng(self.param_groups[0]["step"])
        for pack in packs_of(units):
            dec_history.history_step(pack, rng, go.to(pack.device))

    def _step_with_closure(self, closure: Closure) -> Taken | None:
        if any(map(is_dtensor, closure.params)):
            raise NotImplementedError(
                "DECOptimizer.step(closure) is not supported with FSDP2 (DTensor) weights. Call "
                "step() without a closure."
            )
        loss = closure(backward=False)
        grads = dict(
            zip(closure.params, gradients(closure, loss, closure.params, True), strict=True)
        )
        for p, grad in grads.items():
            p.grad = None if grad is None else grad.detach()
        self._checked_loss(loss, closure.group)
        used = [p for p in closure.params if self._anywhere(grads[p] is not None, closure.group)]
        with self._undone_on_error():
            units = self._units(used)
            trimmed = [
                unit for unit in units if (unit.weights().count_nonzero(1) > unit.keep).any()
            ]
            for unit in trimmed:
                unit.project()
            units = [unit for unit in units if unit.lr]
            if not units:
                return Taken(loss, None)
            oracle = Oracle(closure, units)
            if trimmed:
                oracle.evaluate()
            else:
                oracle.adopt(loss, [grads[p] for p in oracle.params])
            if not (math.isfinite(oracle.loss) and oracle.gradient.isfinite().all()):
                raise NonFinite(loss)
            loss = oracle.returned
            self._descend(oracle)
        for p, grad in grads.items():
            p.grad = None if grad is None else grad.detach()
        returned = loss.detach() if isinstance(loss, Tensor) else loss
        return Taken(returned, torch.tensor(oracle.loss, dtype=torch.float64), is_new=True)

    def _descend(self, oracle: Oracle) -> None:
        """Lower the objective if possible. State is written once no closure call is left."""
        first, rng, units = (
            self.param_groups[0],
            self._rng(self.param_groups[0]["step"]),
            oracle.units,
        )
        sparse = [unit.group for unit in units if not unit.dense] or [first]
        k, theta = max(group["k"] for group in sparse), max(group["theta"] for group in sparse)
        damping, reach = min(max(first["damping"], theta, 1e-10), _MAX_DAMPING), first["reach"]
        # For random signs z, (Hz)² is on average close to a multiple of the Hessian's diagonal.
        probe = oracle.curvature(torch.as_tensor(rng.choice([-1, 1], len(oracle.w))).to(oracle.w))
        squares = oracle.join([unit.read("exp_avg_sq") for unit in units]).lerp_(
            probe.square(), 0.05
        )
        diagonal = (squares / squares.mean()).nan_to_num_(1.0).add_(0.3 ** first["step"] + 1e-8)
        memory = Memory.load(units[0].states[0], oracle.w)
        free = sum(
            int(rows.count_nonzero()) if unit.lam else unit.keep * unit.shape[0]
            for unit, rows in zip(units, oracle.split(oracle.w), strict=True)
        )
        if free <= dec_refit.MAX_SUPPORT:
            memory = renew(oracle, memory, diagonal, k, rng)
            memory, damping = dec_refit.refit_step(oracle, memory, damping, k, rng)
        else:
            start, memory = oracle.w, Memory.empty(oracle.w)
            reach = dec_frozen.exchange_blocks(oracle, diagonal, reach, theta, k, rng)
            if oracle.w is not start:
                oracle.evaluate()
            damping = dec_frozen.refit(oracle, diagonal, damping)
        first["damping"], first["reach"] = float(damping), float(reach)
        units[0].states[0].update(memory._asdict())
        for unit, rows, square in zip(
            units, oracle.split(oracle.w), oracle.split(squares), strict=True
        ):
            unit.store(rows)
            unit.write("exp_avg_sq", square)
