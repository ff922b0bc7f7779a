"""What the four optimizers share: groups, the frame of a step, logging and saved state."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from ..checks import check_count
from ..logs import check_writer, log_step
from ..problem.budget import check_one_budget
from ..problem.weight_budget import BUDGETS
from ..ranks import total
from . import persistence
from .alarm import Alarm
from .closures import Closure, mean_loss
from .groups import Group, check_group, complete, is_dense
from .shards import local, shard_group
from .units import Unit, moving_units, new_buffer, state_dtype


class NonFinite(Exception):
    """Raised inside a step, before anything is changed for good, to skip it."""


class SparseOptimizer(Optimizer):
    """A subclass names its state in `_buffers`, and gives `_update` or `_step_with_closure`."""

    # GradScaler then leaves unscaling to `step`, which can refuse a closure.
    _step_supports_amp_scaling = True
    _buffers: Sequence[str] = ()
    _logs_new_loss = False  # whether a closure's logged loss is measured after the step

    # These cannot be pickled. An unpickled optimizer falls back to these.
    writer: Any = None
    process_group: Any = None
    _alarms: Sequence[Alarm] = ()

    def __init__(self, params: Any, defaults: Group, writer: Any, process_group: Any) -> None:
        check_writer(writer)
        self.writer, self.process_group = writer, process_group
        if not is_dense(defaults):
            check_one_budget(**{name: defaults[name] for name in BUDGETS})
        super().__init__(params, {**defaults, "format": persistence.FORMAT, "step": 0})
        if all(map(is_dense, self.param_groups)):
            check_one_budget(**{name: defaults[name] for name in BUDGETS})

    def add_param_group(self, param_group: Group) -> None:
        """Add a group. One that names a budget replaces the default; `"s": None` keeps it dense."""
        if not isinstance(param_group, dict):
            raise TypeError(f"A parameter group must be a dict, but it is {param_group!r}.")
        super().add_param_group(complete(param_group, self.defaults))
        try:
            self._check_group(self.param_groups[-1])
        except Exception:
            self.param_groups.pop()
            raise

    def _check_group(self, group: Group) -> None:
        check_group(group)
        if "seed" in group:
            group["seed"] = check_count("seed", group["seed"])

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume bit for bit. A state that does not fit is refused, and nothing is changed."""
        seen: list[dict[str, Any]] = []

        def check(optimizer: Optimizer, saved: dict[str, Any]) -> None:
            persistence.check_saved(optimizer, saved)
            seen.append(saved)

        # As hooks, these run after the user's own pre-hooks and before their post-hooks.
        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(
                lambda optimizer: persistence.restore_tensors(optimizer, seen[0]), prepend=True
            ),
        ):
            super().load_state_dict(state_dict)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None, *, loss: Any = None) -> Any:  # type: ignore[override]
        """Take one step, and return the loss if it is known.

        A closure may call `backward()` and return the loss, or return the loss with its graph.
        Without a closure, pass `loss` to have it logged and checked.
        """
        for group in self.param_groups:
            self._check_group(group)
        params = self._params()
        self._warn_of_late_alarms()
        if not self._unscale(closure):
            return loss
        if closure is None and self._is_probe():
            self._join([p for p in params if p.grad is not None])
            return loss
        # The writer may exist on one rank only, and every rank has to take part in a sum.
        watched = self.writer is not None or any(map(shard_group, params))
        before = {p: local(p) != 0 for p in self._sparse_params()} if watched else {}
        try:
            if closure is None:
                value = self._step_without_closure(loss)
            else:
                loss, value = self._step_with_closure(Closure(closure, params, self.process_group))
        except NonFinite as skipped:
            self._warn("a step")
            return loss if closure is None else skipped.args[0]
        for group in self.param_groups:
            group["step"] += 1
        if watched:
            self._log(value, before, closure is not None and self._logs_new_loss)
        return loss

    def _step_without_closure(self, loss: Any) -> Tensor | None:
        value, bad = self._look_for_non_finite(loss, self.process_group)
        if self._decides_on_device():
            overflow = torch.as_tensor(getattr(self, "found_inf", 0), device=bad.device) != 0
            self._alarms = [*self._alarms, Alarm(bad & ~overflow)]
            bad = bad | overflow
        elif self._anywhere(bad, self.process_group):
            raise NonFinite(loss)
        self._update(self._units(), ~bad)
        return value

    def _decides_on_device(self) -> bool:
        """Whether a step leaves skipping itself to a flag on the GPU, and so never waits for it."""
        params = self._params()
        shared = self.process_group is not None or any(map(shard_group, params))
        return (
            not shared and len({p.device for p in params}) == 1 and Alarm.serves(params[0].device)
        )

    def _warn_of_late_alarms(self) -> None:
        while self._alarms and self._alarms[0].known():
            alarm, *self._alarms = self._alarms
            if alarm.raised():
                self._warn("an earlier step")

    def _warn(self, what: str) -> None:
        message = f"{type(self).__name__} skipped {what}: the loss or a gradient is not finite."
        warnings.warn(message, RuntimeWarning, stacklevel=5)

    def _step_with_closure(self, closure: Closure) -> tuple[Any, Tensor | None]:
        """The closure's loss, and the loss to log."""
        loss = closure(fresh=False)
        value = self._checked_loss(loss, closure.group)
        self._update(self._units(), torch.tensor(True))
        return loss, value

    def _update(self, units: list[Unit], go: Tensor) -> None:
        """Move the weights along the gradients in `.grad`, if the flag `go` is true."""
        raise NotImplementedError

    def _params(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _sparse_params(self) -> list[Tensor]:
        return [p for group in self.param_groups if not is_dense(group) for p in group["params"]]

    def _gradients(self) -> list[Tensor]:
        grads = (local(p.grad) for p in self._params() if p.grad is not None)
        return [grad._values() if grad.is_sparse else grad for grad in grads]

    def _rng(self, *counters: int) -> np.random.Generator:
        """Draws are a function of the seed and of counters, so no generator has to be saved."""
        return np.random.default_rng([self.param_groups[0]["seed"], *counters])

    def _join(self, params: Sequence[Tensor]) -> None:
        """Give state to the parameters that have none."""
        wanted = set(params)
        for group in self.param_groups:
            for p in group["params"]:
                if p in wanted:
                    self._init_state(p, self.state[p], group)

    def _init_state(self, p: Tensor, state: dict[str, Any], group: Group) -> None:
        state.setdefault("step", 0)
        for key in (*self._buffers, *["master"] * (p.dtype != state_dtype(p))):
            if key not in state:
                state[key] = new_buffer(p)

    def _units(self, moving: Sequence[Tensor] | None = None) -> list[Unit]:
        """Start the step of the given parameters, by default those that have a gradient."""
        if moving is None:
            moving = [p for p in self._params() if p.grad is not None]
        self._join(moving)
        for p in moving:
            self.state[p]["step"] += 1
        return moving_units(self.param_groups, self.state, set(moving))

    @contextmanager
    def _undone_on_error(self) -> Iterator[dict[Tensor, Tensor]]:
        """Guard closure calls at other weights than the user's. Yields a copy of theirs."""
        weights = {p: p.detach().clone() for p in self._params()}
        states = {p: dict(state) for p, state in self.state.items()}
        masters = {p: state["master"].clone() for p, state in states.items() if "master" in state}
        try:
            yield weights
        except BaseException:
            self.state.clear()
            self.state.update(states)
            for p, value in weights.items():
                p.copy_(value)
            for p, value in masters.items():
                self.state[p]["master"] = value
            raise

    def _is_probe(self) -> bool:
        """Distributed checkpointing steps with lr=0 and zero gradients, to create the state."""
        if any(group["lr"] != 0 for group in self.param_groups):
            return False
        return not self._anywhere(any(grad.any() for grad in self._gradients()))

    def _anywhere(self, flag: Any, group: Any = None) -> bool:
        """Whether the flag is set on any rank that shares the weights."""
        params = self._params()
        for ranks in dict.fromkeys(filter(None, [group, *map(shard_group, params)])):
            flag = total(torch.as_tensor(flag, device=params[0].device).int(), ranks) > 0
        return bool(flag)

    def _unscale(self, closure: Any) -> bool:
        """Undo GradScaler's scaling. Returns False if it found an overflow, which is routine."""
        if not hasattr(self, "found_inf"):
            return True
        overflow, scale = self.found_inf, getattr(self, "grad_scale", None)
        if closure is not None:
            del self.found_inf, self.grad_scale  # type: ignore[attr-defined]
            raise RuntimeError(
                "GradScaler does not support a closure, as it cannot unscale the gradients that "
                "the closure computes. Call scaler.step(opt) without one, or use bfloat16."
            )
        if not self._decides_on_device() and self._anywhere(local(overflow) != 0):
            return False
        for grad in self._gradients() if scale is not None else ():
            grad.div_(scale.to(grad.device))  # type: ignore[union-attr]
        return True

    def _checked_loss(self, loss: Any, group: Any) -> Tensor | None:
        """The loss over all ranks. Raises NonFinite on every rank or on none."""
        value, bad = self._look_for_non_finite(loss, group)
        if self._anywhere(bad, group):
            raise NonFinite(loss)
        return value

    def _look_for_non_finite(self, loss: Any, group: Any) -> tuple[Tensor | None, Tensor]:
        """The loss over all ranks, and a flag on the device."""
        params = self._params()
        value = None if loss is None else mean_loss(loss, params, group)
        sums = [grad.sum(dtype=state_dtype(grad)) for grad in self._gradients()]
        # A rank that acted alone on its own loss would drift from the others.
        alone = torch.distributed.is_available() and torch.distributed.is_initialized()
        if value is not None and (not alone or group or any(map(shard_group, params))):
            sums.append(value)
        device = params[0].device
        flags = [part.isfinite().to(device, non_blocking=device.type == "cuda") for part in sums]
        return value, ~torch.stack([torch.ones((), dtype=torch.bool, device=device), *flags]).all()

    def _log(self, loss: Tensor | None, before: dict[Tensor, Tensor], loss_is_new: bool) -> None:
        nonzeros, changes, penalty = 0, 0, 0.0
        for group in self.param_groups:
            for p in filter(before.__contains__, group["params"]):
                after = local(p) != 0
                counts = torch.stack([before[p].sum(), after.sum(), (before[p] ^ after).sum()])
                old, new, changed = total(counts, shard_group(p)).tolist()
                nonzeros, changes = nonzeros + new, changes + changed
                penalty += (group["lam"] or 0.0) * (new if loss_is_new else old)
        if self.writer is not None:
            objective = None if loss is None else float(loss) + penalty
            log_step(self.writer, self.param_groups[0]["step"], objective, nonzeros, changes)
