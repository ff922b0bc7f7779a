"""Iterative hard thresholding as an optimizer."""

from typing import Any

import torch
from torch import Tensor

from .base import SparseOptimizer
from .units import Unit


class IHTOptimizer(SparseOptimizer):
    """w ← prox(w − lr·g): keep the largest weights, or under `lam` those with w² > 2·lr·lam.

    Args:
        params: Parameters or groups. A group may set any argument but the last two.
        s, lam, sparsity, pattern: The budget; give one. `sparsity` is the fraction of zeros, and
            `pattern=(n, m)` keeps n of each m consecutive inputs.
        scope: Whether the budget holds for each "tensor", for each "row", or "global" to a group.
        ramp: Steps over which the budget tightens from dense, along a cubic.
        writer: A TensorBoard `SummaryWriter`.
        process_group: Ranks over which to average the loss. Found by itself for a closure that
            calls a `DistributedDataParallel` model, and under FSDP2.
    """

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
        writer: Any = None,
        process_group: Any = None,
    ) -> None:
        budget = {"s": s, "lam": lam, "sparsity": sparsity, "pattern": pattern}
        defaults = {"method": "IHTOptimizer", "lr": lr, **budget, "scope": scope, "ramp": ramp}
        super().__init__(params, defaults, writer, process_group)

    def _update(self, units: list[Unit], go: Tensor) -> None:
        for unit in units:
            threshold_step(unit, unit.gradient(), go)


def threshold_step(unit: Unit, gradient: Tensor, go: Tensor) -> None:
    w, go = unit.weights(), go.to(unit.device)
    if 0 < unit.keep < unit.length and not unit.split and w.numel():
        settings = torch.stack([w.new_full((), unit.lr), go.to(w.dtype)])
        unit.kernels.threshold_step(w, gradient, settings, unit.keep)
    elif unit.device.type == "cpu":  # where the host has already seen the flag
        unit.threshold(w.add_(gradient, alpha=-unit.lr), unit.lr)
    else:
        torch.where(go, unit.threshold(w.add(gradient, alpha=-unit.lr), unit.lr), w, out=w)
    unit.store(w)
