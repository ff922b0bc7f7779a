"""The ℓ0 term of a regression problem."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..backends import Kernels
from ..checks import check_count, check_number


def check_one_budget(**budgets: Any) -> str:
    """The name of the one budget that is not None."""
    given = [name for name, value in budgets.items() if value is not None]
    if len(given) != 1:
        found = " and ".join(f"{name}={budgets[name]}" for name in given) or "none"
        raise ValueError(f"Give exactly one budget out of {', '.join(budgets)}; got {found}.")
    return given[0]


@dataclass(frozen=True)
class Budget:
    """At most `s` nonzeros, at a price of `lam` each. A pure penalty has s = n."""

    s: int
    lam: float

    @classmethod
    def parse(cls, s: Any, lam: Any, n: int) -> "Budget":
        if check_one_budget(s=s, lam=lam) == "s":
            return cls(min(check_count("s", s), n), 0.0)
        return cls(n, check_number("lam", lam))

    def penalty(self, w: Tensor) -> Tensor:
        return self.lam * torch.count_nonzero(w).to(w.dtype)

    def prox(self, w: Tensor, step: Tensor | float, kernels: Kernels) -> Tensor:
        """argmin over z of ½‖z − w‖² + step·(the ℓ0 term)."""
        out = torch.zeros_like(w)
        if self.s == len(w):
            # Scaling w instead of the bar lets `step` stay on the device.
            kernels.prox_l0(w / step**0.5, 2 * self.lam, None, out)
            return torch.where(out != 0, w, 0)
        if self.s:
            kernels.hard_threshold(w[None], self.s, out[None])
        return out
