"""What bounds settle about a small sparse quadratic before its supports are enumerated.

No support does better than the fit on all the variables that it could still take. So a variable is
forced in if the fit without it cannot match a greedy answer. The other variables keep their order,
so that ties fall as they do without bounds.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from .runtime import fused_kernel, helper

Array = np.ndarray

BOUNDED = 11  # from this k on, bounds save more than they cost
_LEAST_SUPPORTS = 1 << 16  # fewer take less time to enumerate than a call takes to set up
# Bounds apply if every variable keeps this share of its variance given all the others. Rounding
# then moves a value by less than _SLACK of the whole range.
_CONDITION, _SLACK = 1e-5, 1e-7


class Presolved(NamedTuple):
    order: Array  # (batch, k) the forced variables, then the others
    forced: Array  # how many
    greedy: Array  # a value that some support has
    slack: Array  # by how much a bound must exceed a value to count; +inf where none is safe


@helper
def _sweep(M: Array, row: Array, i: int) -> None:
    """Pivot the upper triangle of a symmetric matrix on i.

    Once all variables are swept, [Q c; cᵀ 0] is [−Q⁻¹ z; zᵀ −cᵀz]. Sweeping one again drops it.
    """
    pivot, size = uint64(i), uint64(row.size)
    inverse = 1.0 / M[pivot, pivot]
    for a in range(size):
        row[a] = M[a, pivot] if a < pivot else M[pivot, a]
    for a in range(size):
        ratio = row[a] * inverse
        for b in range(a, size):
            M[a, b] -= ratio * row[b]
    for a in range(size):  # one of the two is below the diagonal, where nothing is read
        M[a, pivot] = M[pivot, a] = row[a] * inverse
    M[pivot, pivot] = -inverse


@helper
def _presolve_one(
    Q: Array, c: Array, budget: int, lam: float, floor: float, work: Array, order: Array
) -> tuple[int, float, float]:
    """Writes `order`, and returns the other parts of `Presolved`."""
    k = c.size
    M, row, cost = work[: k + 1], work[k + 1], work[k + 2]
    for i in range(k):
        for j in range(i, k):
            M[i, j] = Q[i, j]
        M[i, k] = c[i]
    M[k, k] = 0.0
    for i in range(k):
        if not M[i, i] > 0:
            return 0, 0.0, np.inf
        _sweep(M, row, i)
    for i in range(k):
        if not -M[i, i] * Q[i, i] * max(_CONDITION, 2 * floor) < 1:
            return 0, 0.0, np.inf
        cost[i] = -0.5 * M[i, k] * M[i, k] / M[i, i]
    full, bar, held = 0.5 * M[k, k], 0.0, (1 << k) - 1
    if not full > -np.inf:
        return 0, 0.0, np.inf
    for size in range(k, 0, -1):  # backward elimination
        least, weakest = np.inf, np.int64(0)
        for i in range(k):
            if held >> i & 1 and -0.5 * M[i, k] * M[i, k] / M[i, i] < least:
                least, weakest = -0.5 * M[i, k] * M[i, k] / M[i, i], i
        if size <= budget:
            bar = min(bar, 0.5 * M[k, k] + lam * size)
            if least >= lam:
                break
        _sweep(M, row, weakest)
        held &= ~(1 << weakest)
    forced, mask, slack = 0, 0, -_SLACK * full
    for _ in range(k if lam > 0 else 1):  # each one found raises the bound by its penalty
        before = forced
        for i in range(k):
            needed = full + cost[i] + lam * forced > bar + slack
            if needed and not mask >> i & 1:
                forced, mask = forced + 1, mask | 1 << i
        if forced == before:
            break
    front, back = 0, forced
    for i in range(k):
        if mask >> i & 1:
            order[front], front = i, front + 1
        else:
            order[back], back = i, back + 1
    return forced, bar, slack


@fused_kernel
def _presolve(
    Q: Array, c: Array, budget: Array, lam: float, floor: float, work: Array, out: tuple[Array, ...]
) -> None:
    order, forced, greedy, slack = out
    for b in range(len(c)):
        found = _presolve_one(Q[b], c[b], budget[b], lam, floor, work, order[b])
        forced[b], greedy[b], slack[b] = found


def presolve(Q: Array, c: Array, budget: Array, lam: float, floor: float) -> Presolved:
    batch, k = c.shape
    order = np.arange(k)[None].repeat(batch, 0)
    out = (order, np.zeros(batch, np.int64), np.zeros(batch), np.full(batch, np.inf))
    if k >= BOUNDED and batch << k >= _LEAST_SUPPORTS:
        _presolve(Q, c, budget, lam, floor, np.empty((k + 3, k + 1)), out)
    return Presolved(*out)
