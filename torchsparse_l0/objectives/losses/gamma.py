"""Positive amounts, whose spread is proportional to their mean."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..rows import RowObjective, refuse_targets


class Gamma(RowObjective, name="gamma"):
    """y·exp(−η) + η, with a log link. Searches see it less its minimum."""

    mean, typical_curvature = np.exp, 1.0

    @staticmethod
    def row_kernel(eta: float, y: float, setting: float, out: Any) -> None:
        excess = math.log(y) - eta
        rise = math.expm1(excess)
        out[0], out[1], out[2] = rise - excess, -rise, math.exp(excess)

    @staticmethod
    def check_targets(y: Tensor) -> None:
        refuse_targets(y, y <= 0, "gamma loss needs targets above zero")

    @staticmethod
    def value(eta: Tensor, y: Tensor) -> Tensor:
        excess = y.log() - eta
        return excess.expm1() - excess

    def slopes(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        ratio = (y.log() - eta).exp()
        return 1 - ratio, ratio

    def is_dual_feasible(self, eta: Tensor, move: Tensor, y: Tensor) -> Tensor:
        return move <= 1

    def constant(self) -> float:
        return float((self.y.log() + 1) @ self.weight)

    def rough_intercept(self, shift: Tensor) -> Tensor:
        shares = self.weight / self.weight.sum()
        return torch.logsumexp(self.y.log() - shift + shares.log(), 0, keepdim=True)
