"""Algorithm 1 of Chen and Gu, Accelerated Stochastic Block Coordinate Gradient Descent for
Sparsity Constrained Nonconvex Optimization."""

from typing import Any

import torch
from torch import Tensor

from ..checks import check_count
from ..methods.stochastic import block_bounds
from .iht import threshold_step, weights_and_gradient
from .params.groups import Group
from .params.packs import Pack
from .params.shards import first_index
from .variance import VarianceReduced


class ASBCDHTOptimizer(VarianceReduced):
    """SVRG-HT in which each step moves one random block of coordinates before it thresholds.

    The paper's inner loop has a random length, which `inner_loop` draws.

    Args:
        blocks: Each parameter is cut into so many runs of consecutive entries, and block j is the
            j-th run of every parameter.
        seed: Of the blocks and the lengths. The global random state is not used.
        params, lr, s, lam, sparsity, pattern, scope, structure, ramp, weight_decay, backend,
            writer, process_group: As in `IHTOptimizer`.

    Example:
        >>> w, y = torch.zeros(3, requires_grad=True), torch.tensor([1.0, 4.0, 2.0])
        >>> opt = ASBCDHTOptimizer([w], lr=0.4, s=1, blocks=3)
        >>> def closure(rows=slice(None)):
        ...     opt.zero_grad()
        ...     (loss := (w - y)[rows].square().mean()).backward()
        ...     return loss
        >>> for epoch in range(40):
        ...     loss = opt.snapshot(closure)
        ...     for step in opt.inner_loop(12):
        ...         loss = opt.step(lambda: closure([step % 3]))
        >>> w.detach().round(decimals=2)
        tensor([0., 4., 0.])
    """

    def __init__(
        self,
        params: Any,
        lr: float = 1e-2,
        s: int | None = None,
        *,
        blocks: int = 10,
        lam: float | None = None,
        sparsity: float | None = None,
        pattern: tuple[int, int] | None = None,
        scope: str = "tensor",
        seed: int = 0,
        ramp: int = 0,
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
        own: Group = {"blocks": blocks, "seed": seed, "snapshot_step": -1, "epoch": 0}
        own |= {"weight_decay": weight_decay, "backend": backend}
        defaults = {"method": "ASBCDHTOptimizer", "lr": lr, **budget, "scope": scope, "ramp": ramp}
        super().__init__(params, defaults | own, writer, process_group)

    def inner_loop(self, m: int) -> range:
        """The steps left in this epoch, whose length is uniform on 0, …, m − 1.

        The length is fixed by the seed and the epoch, so a resumed run finishes the same epoch.
        """
        self._require_snapshot()
        first = self.param_groups[0]
        length = self._rng(first["epoch"], 1).integers(check_count("m", m, 1))
        return range(first["step"] - first["snapshot_step"], int(length))

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        group["blocks"] = check_count("blocks", group["blocks"], 1)

    def _start_epoch(self) -> None:
        self.param_groups[0]["epoch"] += 1

    def _update(self, packs: list[Pack], go: Tensor) -> None:
        draw = self._rng(self.param_groups[0]["step"]).random()
        for pack in packs:
            (w, gradient), blocks = weights_and_gradient(pack), pack.group["blocks"]
            partial = torch.zeros_like(gradient)
            pieces, targets, sources = (t.split(pack.sizes) for t in (gradient, partial)), [], []
            for p, source, target in zip(pack.params, *pieces, strict=True):
                bounds = block_bounds(p.numel(), blocks, int(draw * blocks))
                own = slice(*(max(0, bound - first_index(p)) for bound in bounds))
                targets.append(target[own])
                sources.append(source[own])
            torch._foreach_copy_(targets, sources)
            threshold_step(pack, w, partial, go)
