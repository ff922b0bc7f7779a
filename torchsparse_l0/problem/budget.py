"""The ℓ0 term of a problem, with the bounds and the columns that must stay."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backends import Kernels
from ..checks import as_tensor, check_count, check_number
from .base import sizes, support_mask


def check_one_budget(**budgets: Any) -> str:
    """The name of the one budget that is not None."""
    given = [name for name, value in budgets.items() if value is not None]
    if len(given) != 1:
        found = " and ".join(f"{name}={budgets[name]}" for name in given) or "none"
        raise ValueError(f"Give exactly one budget out of {', '.join(budgets)}; got {found}.")
    return given[0]


@dataclass(frozen=True)
class Budget:
    """At most `s` columns, at a price of `lam` each. A pure penalty has s = n."""

    s: int
    lam: float
    box: tuple[Tensor, Tensor] | None = None
    keep: Tensor | None = None  # a mask of the columns that are always in the support

    @classmethod
    def parse(cls, s: Any, lam: Any, n: int) -> "Budget":
        if check_one_budget(s=s, lam=lam) == "s":
            return cls(min(check_count("s", s), n), 0.0)
        return cls(n, check_number("lam", lam))

    def constrained(self, lower: Any, upper: Any, keep: Any, like: Tensor) -> "Budget":
        """With bounds and kept columns. A bound that excludes zero also keeps its column."""
        if lower is None and upper is None and keep is None:
            return self
        box, kept = None, _kept_mask(keep, like)
        if lower is not None or upper is not None:
            box = _bound("lower", lower, -torch.inf, like), _bound("upper", upper, torch.inf, like)
            empty = ~(box[0] <= box[1]) | (box[0] == torch.inf) | (box[1] == -torch.inf)
            for j in empty.nonzero()[:1, 0].tolist():
                raise ValueError(
                    f"Column {j} has no value between lower={box[0][j]} and upper={box[1][j]}."
                )
            kept |= (box[0] > 0) | (box[1] < 0)
        if kept.sum() > self.s:
            raise ValueError(
                f"{kept.sum()} columns must stay in, by keep or by bounds that exclude zero, but "
                f"s={self.s}. They count toward s."
            )
        return replace(self, box=box, keep=kept if kept.any() else None)

    @property
    def plain(self) -> bool:
        return self.box is None and self.keep is None

    def bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return self.box or (torch.full_like(like, -torch.inf), torch.full_like(like, torch.inf))

    def scaled(self, factor: Tensor) -> "Budget":
        """The same budget on w·factor."""
        if self.box is None:
            return self
        lower, upper = (torch.where(factor > 0, bound * factor, 0) for bound in self.box)
        return replace(self, box=(lower, upper))

    def penalty(self, w: Tensor) -> Tensor:
        return self.lam * support_mask(w).sum().to(w.dtype)

    def prox(self, w: Tensor, step: Tensor | float, kernels: Kernels) -> Tensor:
        """argmin over feasible z of ½‖z − w‖² + step·(the ℓ0 term)."""
        z = w if self.box is None else w.clamp(*self.box)
        # The square root of what a column gains by being in, which is its size if nothing binds.
        merit = sizes(w) if self.box is None else (z * (2 * w - z)).clamp(min=0).sqrt()
        if self.keep is not None:
            merit = merit.masked_fill(self.keep, torch.inf)
        chosen = torch.zeros_like(merit)
        if self.s == len(w):
            # Scaling the merit instead of the bar lets `step` stay on the device.
            kernels.prox_l0(merit / step**0.5, 2 * self.lam, None, chosen)
        elif self.s:
            kernels.hard_threshold(merit[None], self.s, chosen[None])
        return torch.where(chosen.view(-1, *[1] * (w.dim() - 1)) != 0, z, 0)


def _bound(name: str, bound: Any, default: float, like: Tensor) -> Tensor:
    values = as_tensor(name, default if bound is None else bound).detach().to(like)
    if values.shape not in ((), like.shape):
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}; it must be a number, or one for each of the "
            f"{len(like)} columns."
        )
    return values.expand_as(like).clone()


def _kept_mask(keep: Any, like: Tensor) -> Tensor:
    mask, n = np.zeros(len(like), bool), len(like)
    index = np.atleast_1d([] if keep is None else keep.cpu() if isinstance(keep, Tensor) else keep)
    is_mask = index.dtype == bool and index.shape == (n,)
    if (
        index.size
        and not is_mask
        and not (index.dtype.kind in "iu" and ((index >= 0) & (index < n)).all())
    ):
        raise ValueError(f"keep={keep} must list columns from 0 to {n - 1}, or be a mask of them.")
    mask[index if index.size else []] = True
    return torch.as_tensor(mask, device=like.device)
