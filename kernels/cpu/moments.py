"""Column moments in one pass over a float64 matrix. On a GPU, torch's own operators are enough."""

import numpy as np
import torch
from numba import uint64
from torch import Tensor

from .runtime import fused_kernel
from .threads import spread

Array = np.ndarray

# The split follows the size alone, so that the rounding does not depend on the number of threads.
_PARTS, _PART_ENTRIES = 8, 1 << 19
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
    (m, n), matrix, weights = X.shape, X.numpy(), V.numpy()
    parts = min(_PARTS, 1 + m * n // _PART_ENTRIES)
    out, origin = np.zeros((parts, 3, n)), shift.contiguous().numpy()

    def task(start: int, stop: int) -> None:
        for part in range(start, stop):
            rows = slice(m * part // parts, m * (part + 1) // parts)
            _by_rows(matrix[rows], np.ascontiguousarray(weights[:, rows]), origin, out[part])

    spread(task, parts, m * n)
    totals = torch.from_numpy(out.sum(0))
    return totals[:2], totals[2]
