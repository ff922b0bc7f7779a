"""What SVRG-HT and ASBCDHT share: a snapshot, and the gradient that it corrects."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..ranks import total
from .base import NonFinite, SparseOptimizer, Taken
from .params.flat import new_buffer
from .params.shards import shard_group
from .runtime.closures import Closure, buffers_kept, mean_loss


class VarianceReduced(SparseOptimizer):
    """A step's gradient is ∇f_batch(w) − ∇f_batch(snapshot) + ∇f(snapshot)."""

    _buffers = ("snapshot", "full_grad")

    @torch.no_grad()
    def snapshot(self, closure: Callable[[], Any]) -> Any:
        """Remember the weights, and the gradient of the closure's loss over all the data.

        Returns that loss. Modules' buffers, such as batch-norm statistics, do not move.
        """
        call = Closure(closure, self._params(), self.process_group)
        with buffers_kept():
            loss = call()
        call.require_gradient(loss)
        self._keep_snapshot(loss, call.group)
        return loss

    @torch.no_grad()
    def snapshot_from_loader(
        self, loader: Iterable[Any], batch_loss: Callable[[Any], Any]
    ) -> Tensor:
        """Take the snapshot over a `DataLoader`, and return the mean loss.

        `batch_loss(batch)` gives the mean loss of one batch, in either closure style. Batches are
        weighted by their number of samples, so a short last one counts for less. On many ranks,
        the loaders must give batches of the same sizes, as a `DistributedSampler` does.
        """
        params, group = self._params(), self.process_group
        sums: dict[Tensor, Tensor] = {}
        loss_sum, samples = torch.zeros((), dtype=torch.float64), 0.0
        with buffers_kept():
            for batch in loader:
                size = _batch_size(batch)
                call = Closure(partial(batch_loss, batch), params, group)
                loss = call()
                call.require_gradient(loss)
                group = call.group
                self._require_equal_batches(size, group)
                for p in params:
                    if p.grad is not None:
                        sums[p] = sums.setdefault(p, new_buffer(p)).add_(p.grad, alpha=size)
                loss_sum += size * (0.0 if loss is None else mean_loss(loss, params, group).cpu())
                samples += size
        if not samples:
            raise ValueError(
                "The loader gave no batches, so there is nothing to take a snapshot of."
            )
        full = {p: gradient.div_(samples) for p, gradient in sums.items()}
        for p in params:
            p.grad = full[p].to(p.dtype, copy=True) if p in full else None
        self._keep_snapshot(loss_sum / samples, group, full)
        return loss_sum / samples

    def _require_equal_batches(self, size: int, group: Any) -> None:
        """Ranks average their gradients evenly, before a batch's weight could be applied."""
        params = self._params()
        ranks = group or next(filter(None, map(shard_group, params)), None)
        if ranks is not None:
            sizes = total(torch.tensor([size, size * size], device=params[0].device), ranks)
            if sizes[0] ** 2 != sizes[1] * ranks.size():
                raise ValueError(
                    "The ranks' batches differ in size, so their mean is not the full gradient. "
                    "Use a DistributedSampler."
                )

    def _keep_snapshot(
        self, loss: Any, group: Any, full: Mapping[Tensor, Tensor] | None = None
    ) -> None:
        try:
            self._checked_loss(loss, group)
        except NonFinite:
            warnings.warn(self._skipped("a snapshot"), RuntimeWarning, stacklevel=4)
            return
        params = self._params()
        self._join([p for p in params if p.grad is not None])
        for p in filter(self.state.get, params):
            state = self.state[p]
            state["snapshot"].copy_(p)
            state["full_grad"].zero_()
            if p.grad is not None:
                state["full_grad"].add_(full[p] if full else p.grad)
        for param_group in self.param_groups:
            param_group["snapshot_step"] = self.param_groups[0]["step"]
        self._start_epoch()

    def _start_epoch(self) -> None:
        """Called after each snapshot."""

    def _require_snapshot(self) -> None:
        if any(group["snapshot_step"] < 0 for group in self.param_groups):
            raise RuntimeError(
                f"{type(self).__name__} has no snapshot of these parameters yet. Call "
                "opt.snapshot(full_closure) or opt.snapshot_from_loader(loader, batch_loss) first."
            )

    def _step_without_closure(self, loss: Any, ranks: Any) -> Taken | None:
        self._require_snapshot()
        raise TypeError(
            f"{type(self).__name__}.step needs a closure for the batch's loss, as it evaluates "
            "the batch at the snapshot too. GradScaler is therefore not supported."
        )

    def _step_with_closure(self, closure: Closure) -> Taken | None:
        self._require_snapshot()
        loss = closure()
        closure.require_gradient(loss)
        value, go = self._verdict(loss, closure.group)
        params = [p for p in closure.params if self.state.get(p)]
        # Copies, because DistributedDataParallel may reuse a gradient's memory.
        corrected = {
            p: new_buffer(p) if p.grad is None else new_buffer(p).add_(p.grad) for p in params
        }
        with self._undone_on_error() as current:
            for p in params:
                p.copy_(self.state[p]["snapshot"])
            try:
                go = self._verdict(closure(), closure.group, go)[1]
            except NonFinite:
                raise NonFinite(loss) from None
            for p in params:
                p.copy_(current[p])
        for p, gradient in corrected.items():
            if p.grad is not None:
                gradient.sub_(p.grad)
            p.grad = gradient.add_(self.state[p]["full_grad"]).to(p.dtype)
        self._update(self._plan(params).packs, go)
        return Taken(loss, value)


def _batch_size(batch: Any) -> int:
    """The length of the first array in a tensor, tuple, list or mapping."""
    if getattr(batch, "shape", ()):
        return int(batch.shape[0])
    if isinstance(batch, Mapping | tuple | list):
        for part in batch.values() if isinstance(batch, Mapping) else batch:
            if getattr(part, "shape", ()) or isinstance(part, Mapping | tuple):
                return _batch_size(part)
    raise TypeError(f"A batch must hold a tensor with one row per sample, but it is {type(batch)}.")
