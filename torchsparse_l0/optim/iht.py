"""Iterative hard thresholding as an optimizer."""

from typing import Any

import torch
from torch import Tensor

from .base import SparseOptimizer
from .params.flat import new_buffer
from .params.groups import Group, check_decay
from .params.packs import Pack


class IHTOptimizer(SparseOptimizer):
    """w ← prox(w − lr·g): keep the largest weights, or under `lam` those with w² > 2·lr·lam.

    Args:
        params: Parameters or groups. A group may set anything but `writer` and `process_group`.
        lr: The step length.
        s, lam, sparsity, pattern: The budget; give one. `sparsity` is the fraction of zeros, and
            `pattern=(n, m)` keeps n of each m consecutive inputs.
        scope: Whether the budget holds for each "tensor", for each "row", or "global" to a group.
        structure: "inputs" makes the budget count whole input features or channels, and "outputs"
            whole neurons or filters: a weight's slices along its second or its first axis.
        ramp: Steps over which the budget tightens from dense, along a cubic.
        momentum: As in `torch.optim.SGD`: g is replaced by momentum·(the last such g) + g.
        weight_decay: Adds weight_decay·w to g, which is a ridge penalty.
        backend: "auto", "triton", "cpu" or "torch".
        writer: A TensorBoard `SummaryWriter`.
        process_group: Ranks over which to average the loss. Found by itself for a closure that
            calls a `DistributedDataParallel` model, and under FSDP2.

    Example:
        >>> w, y = torch.zeros(3, requires_grad=True), torch.tensor([1.0, 4.0, 2.0])
        >>> opt = IHTOptimizer([w], lr=0.4, s=1)
        >>> for _ in range(100):
        ...     opt.zero_grad()
        ...     (w - y).square().sum().backward()
        ...     opt.step()
        >>> w.detach().round(decimals=2)
        tensor([0., 4., 0.])
    """

    _added_settings = SparseOptimizer._added_settings | {"momentum": 0.0}

    def __init__(
        self,
        params: Any,
        lr: float = 1e-2,
        s: int | None = None,
        *,
        lam: float | None = None,
        sparsity: float | None = None,
        pattern: tuple[int, int] | None = None,
        scope: str = "tensor",
        ramp: int = 0,
        momentum: float = 0.0,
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
        defaults = {"method": "IHTOptimizer", "lr": lr, **budget, "scope": scope, "ramp": ramp}
        own = {"momentum": momentum, "weight_decay": weight_decay, "backend": backend}
        super().__init__(params, defaults | own, writer, process_group)

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        group["momentum"] = check_decay("momentum", group["momentum"], group.get("max_momentum"))

    def _init_state(self, p: Tensor, state: dict[str, Any], group: Group) -> None:
        super()._init_state(p, state, group)
        if group["momentum"] and "momentum_buffer" not in state:
            state["momentum_buffer"] = new_buffer(p)

    def _update(self, packs: list[Pack], go: Tensor) -> None:
        for pack in packs:
            w, direction = weights_and_gradient(pack)
            if pack.group["momentum"]:
                last = pack.read("momentum_buffer")
                direction = direction.add(last, alpha=pack.group["momentum"])
                pack.write("momentum_buffer", direction.where(go.to(pack.device), last))
            threshold_step(pack, w, direction, go)


def weights_and_gradient(pack: Pack) -> tuple[Tensor, Tensor]:
    """The gradient includes the weight decay. It may be the user's own, so do not write to it."""
    w, gradient, decay = pack.weights(), pack.gradient(), pack.group["weight_decay"]
    return w, gradient.add(w, alpha=decay) if decay else gradient


def threshold_step(pack: Pack, weights: Tensor, direction: Tensor, go: Tensor) -> None:
    """Step from the pack's `weights` against `direction`, apply the budgets, and store them."""
    unit, go, rate = pack.unit, go.to(pack.device), pack.unit.rate
    if 0 < unit.keep < unit.length and not (unit.split or unit.structure) and weights.numel():
        held = rate.to(weights) if isinstance(rate, Tensor) else weights.new_full((), rate)
        unit.kernels.threshold_step(weights, direction, held, go, pack.layout)
    elif isinstance(rate, float) and weights.is_cpu:  # where the host has already seen the flag
        unit.threshold(weights.add_(direction, alpha=-rate)[None], rate)
    else:
        moved = (
            weights - rate * direction
            if isinstance(rate, Tensor)
            else weights.add(direction, alpha=-rate)
        )
        torch.where(go, unit.threshold(moved[None], rate)[0], weights, out=weights)
    pack.store(weights)
