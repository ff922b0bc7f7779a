"""Column moments in one pass over a float64 matrix. On a GPU, torch's own operators are enough."""

import numpy as np
import torch
from numba import uint64
from torch import Tensor

from .runtime import fused_kernel
from .threads import spread

Array = np.ndarray

_PARTS = 8  # fixed, so that the rounding does not depend on the number of threads
_STRETCH = 512


@fused_kernel
def _by_rows(X: Array, V: Array, shift: Array, out: Array) -> None:
    """Two rows at a time, over stretches of columns whose sums stay in the first-level cache."""
    m, n = X.shape
    for top in range(0, m, 16):
        for left in range(0, n, _STRETCH):
            for i in range(top, min(top + 16, m), 2):
                k = min(i + 1, m - 1)
                a, b, c, d = V[0, i], V[1, i], V[0, k] * (k > i), V[1, k] * (k > i)
                for j in range(uint64(left), uint64(min(left + _STRETCH, n))):
                    x, z = X[i, j] - shift[j], X[k, j] - shift[j]
                    out[0, j] += a * x + c * z
                    out[1, j] += b * x + d * z
                    out[2, j] += a * x * x + c * z * z


def column_moments(X: Tensor, V: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """V·(X − shift) and V[0]·(X − shift)², for a contiguous X and V of shape (2, m)."""
    out, origin = np.zeros((_PARTS, 3, X.shape[1])), shift.contiguous().numpy()
    rows, weights = np.array_split(X.numpy(), _PARTS), np.array_split(V.numpy(), _PARTS, 1)

    def task(start: int, stop: int) -> None:
        for part in range(start, stop):
            _by_rows(rows[part], np.ascontiguousarray(weights[part]), origin, out[part])

    spread(task, _PARTS, X.numel())
    totals = torch.from_numpy(out.sum(0))
    return totals[:2], totals[2]
