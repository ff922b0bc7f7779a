"""Algorithm 1 of Li, Zhao, Arora, Liu and Haupt, Stochastic Variance Reduced Optimization for
Nonconvex Sparse Learning."""

from typing import Any

from torch import Tensor

from .iht import threshold_step, weights_and_gradient
from .params.packs import Pack
from .variance import VarianceReduced


class SVRGHTOptimizer(VarianceReduced):
    """w ← prox(w − lr·(∇f_batch(w) − ∇f_batch(snapshot) + ∇f(snapshot))).

    Call `snapshot` or `snapshot_from_loader` before each epoch, then `step(closure)` for each
    batch. Both closures must give mean losses. A step calls its closure twice, with the same
    dropout masks, and leaves the corrected gradient in `.grad`.

    Args:
        params, lr, s, lam, sparsity, pattern, scope, structure, ramp, weight_decay, backend,
            writer, process_group: As in `IHTOptimizer`.

    Example:
        >>> w, y = torch.zeros(3, requires_grad=True), torch.tensor([1.0, 4.0, 2.0])
        >>> opt = SVRGHTOptimizer([w], lr=0.1, s=1)
        >>> def closure(rows=slice(None)):
        ...     opt.zero_grad()
        ...     (loss := (w - y)[rows].square().mean()).backward()
        ...     return loss
        >>> for epoch in range(40):
        ...     loss = opt.snapshot(closure)
        ...     for step in range(6):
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
        lam: float | None = None,
        sparsity: float | None = None,
        pattern: tuple[int, int] | None = None,
        scope: str = "tensor",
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
        defaults = {"method": "SVRGHTOptimizer", "lr": lr, **budget, "scope": scope, "ramp": ramp}
        own = {"weight_decay": weight_decay, "backend": backend, "snapshot_step": -1}
        super().__init__(params, defaults | own, writer, process_group)

    def _update(self, packs: list[Pack], go: Tensor) -> None:
        for pack in packs:
            threshold_step(pack, *weights_and_gradient(pack), go)
