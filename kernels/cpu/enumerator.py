"""The support enumerator on the CPU.

The tree of supports is expanded breadth first, with the node as the innermost index of every
array, so that each step is a vector loop. Leaving a variable out keeps a node in place, and taking
it writes a new node: nothing is copied. The last three variables, which make seven in eight of
the supports, never leave the registers. Small problems share the lanes, several at a time. For a
large k the first variables are walked depth first, which bounds the memory and prunes by budget.
"""

from functools import cache

import numpy as np
import torch
from numba import uint64
from torch import Tensor

from ..common import TIE_BREAK
from .runtime import fused_kernel, helper
from .threads import spread

Array = np.ndarray

_LEVELS = 9  # a breadth-first expansion ends with 2^_LEVELS nodes, which fit in cache
_LEAF = 3


@cache
def _layout(tail: int, lanes: int) -> tuple[Array, int]:
    """Where each entry (i, j ≥ i) of [Q | c] starts in the scratch array, and the total size.

    Row i is last needed when there are lanes·2^i nodes. The padding staggers entries in the cache.
    """
    counts = (lanes << np.arange(tail).clip(max=tail - _LEAF)) + 8
    sizes = np.triu(np.repeat(counts, tail + 1).reshape(tail, tail + 1))
    return (sizes.cumsum().reshape(sizes.shape) - sizes).astype(np.uint64), int(sizes.sum())


@helper
def _eliminate(source: Array, target: Array, i: int) -> None:
    """Rows after i of the upper triangle of [Q | c], with variable i taken."""
    k = source.shape[0]
    for a in range(i + 1, k):
        ratio = source[i, a] / source[i, i]
        for b in range(a, k + 1):
            target[a, b] = source[a, b] - ratio * source[i, b]


@helper
def _take(
    value: float, pivot: float, side: float, floor: float, half: float, lam: float
) -> tuple[float, float]:
    """The value with one more variable, or +inf if that is dependent; and 1/pivot."""
    inverse = 1.0 / pivot
    return value + (lam - half * (side * inverse) * side) if pivot > floor else np.inf, inverse


@helper
def _expand(
    table: Array, at: Array, nodes: Array, lanes: int, floors: Array, head: int, lam: float
) -> None:
    """Double the nodes once per variable. `nodes` holds values, room and a temporary."""
    tail = at.shape[0]
    value, room, inverse = nodes[0], nodes[1], nodes[2]
    for i in range(tail - _LEAF):
        count, half = uint64(lanes << i), 0.5 * (1 - (head + i) * TIE_BREAK)
        pivots, sides = at[i, i], at[i, tail]
        for t in range(count):
            pivot, side = table[pivots + t], table[sides + t]
            taken, inverse[t] = _take(value[t], pivot, side, floors[i, t], half, lam)
            value[count + t] = taken if room[t] > 0 else np.inf
        for t in range(count):
            room[count + t] = room[t] - 1
        for a in range(i + 1, tail):
            row = at[i, a]
            for b in range(a, tail + 1):
                entry, other = at[a, b], at[i, b]
                for t in range(count):
                    ratio = table[row + t] * inverse[t]
                    table[entry + count + t] = table[entry + t] - ratio * table[other + t]


@helper
def _leaves(table: Array, at: Array, nodes: Array, floors: Array, k: int, lam: float) -> None:
    """For each node, the best value over the last three variables, and its mask."""
    i = at.shape[0] - _LEAF
    h0, h1, h2 = (
        0.5 * (1 - (k - 3) * TIE_BREAK),
        0.5 * (1 - (k - 2) * TIE_BREAK),
        0.5 * (1 - (k - 1) * TIE_BREAK),
    )
    p00, p01, p02, p0 = at[i, i], at[i, i + 1], at[i, i + 2], at[i, i + 3]
    p11, p12, p1 = at[i + 1, i + 1], at[i + 1, i + 2], at[i + 1, i + 3]
    p22, p2 = at[i + 2, i + 2], at[i + 2, i + 3]
    for t in range(uint64(nodes.shape[1])):
        q00, q01, q02, c0 = table[p00 + t], table[p01 + t], table[p02 + t], table[p0 + t]
        q11, q12, c1, q22, c2 = (
            table[p11 + t],
            table[p12 + t],
            table[p1 + t],
            table[p22 + t],
            table[p2 + t],
        )
        f0, f1, f2, v0, room = (
            floors[i, t],
            floors[i + 1, t],
            floors[i + 2, t],
            nodes[0, t],
            nodes[1, t],
        )
        v1, r = _take(v0, q00, c0, f0, h0, lam)
        s11, s12, d1 = q11 - q01 * r * q01, q12 - q01 * r * q02, c1 - q01 * r * c0
        s22, d2 = q22 - q02 * r * q02, c2 - q02 * r * c0
        v2, r = _take(v0, q11, c1, f1, h1, lam)
        v6, _ = _take(v2, q22 - q12 * r * q12, c2 - q12 * r * c1, f2, h2, lam)
        v3, r = _take(v1, s11, d1, f1, h1, lam)
        v7, _ = _take(v3, s22 - s12 * r * s12, d2 - s12 * r * d1, f2, h2, lam)
        v4, _ = _take(v0, q22, c2, f2, h2, lam)
        v5, _ = _take(v1, s22, d2, f2, h2, lam)
        best = _lower((v0, 0.0), v1, 1.0, room > 0)
        best = _lower(_lower(best, v2, 2.0, room > 0), v3, 3.0, room > 1)
        best = _lower(_lower(best, v4, 4.0, room > 0), v5, 5.0, room > 1)
        best = _lower(_lower(best, v6, 6.0, room > 1), v7, 7.0, room > 2)
        nodes[0, t], nodes[1, t] = best


@helper
def _lower(
    best: tuple[float, float], value: float, mask: float, allowed: bool
) -> tuple[float, float]:
    wins = allowed & (value < best[0])
    return value if wins else best[0], mask if wins else best[1]


@helper
def _solve(system: Array, mask: int, z: Array) -> None:
    """Solve on the support `mask`, by the same eliminations that valued it."""
    k = z.size
    for i in range(k):
        if mask >> i & 1:
            _eliminate(system, system, i)
    for i in range(k - 1, -1, -1):
        z[i] = 0.0
        if mask >> i & 1:
            total = system[i, k]
            for j in range(i + 1, k):
                total -= system[i, j] * z[j]
            z[i] = total / system[i, i]


@helper
def _fill(system: Array, Q: Array, c: Array) -> None:
    for i in range(c.size):
        for j in range(i, c.size):
            system[i, j] = Q[i, j]
        system[i, c.size] = c[i]


@fused_kernel
def _enumerate(
    Q: Array,
    c: Array,
    budget: Array,
    z: Array,
    lam: float,
    floor: float,
    lanes: int,
    at: Array,
    scratch: tuple[Array, ...],
    cancel: Array,
) -> None:
    (batch, k), tail = c.shape, at.shape[0]
    head = k - tail  # zero if lanes > 1
    table, nodes, floors, stack, values, best, taken, masks = scratch
    value = nodes[0]
    for first in range(0, batch, lanes):
        for lane in range(lanes):
            best[lane], masks[lane] = 0.0, 0
        depth, prefix, following = 0, 0, np.int64(0)
        while depth >= 0 and not cancel[0]:
            for lane in range(lanes):
                b = min(first + lane, batch - 1)
                if depth == 0:
                    _fill(stack[0], Q[b], c[b])
                value[lane], nodes[1, lane] = values[depth], budget[b] - depth
                for i in range(tail):
                    least = floor * abs(Q[b, head + i, head + i])
                    for t in range(lane, lanes << min(i, tail - _LEAF) if depth == 0 else 0, lanes):
                        floors[i, t] = least
                    for j in range(i, tail + 1):
                        table[at[i, j] + uint64(lane)] = stack[depth, head + i, head + j]
            _expand(table, at, nodes, lanes, floors, head, lam)
            _leaves(table, at, nodes, floors, k, lam)
            for start in range(0, value.size, 64):
                low, high = uint64(start), uint64(min(start + 64, value.size))
                hits, bar = lanes - 1, best[0]
                for t in range(low, high):
                    hits += value[t] <= bar
                for t in range(low, high if hits else low):
                    lane = np.int64(t) & (lanes - 1)
                    if value[t] <= best[lane]:
                        mask = prefix | (np.int64(t) // lanes) << head
                        mask |= np.int64(nodes[1, t]) << (k - _LEAF)
                        if value[t] < best[lane] or mask < masks[lane]:
                            best[lane], masks[lane] = value[t], mask
            # Step to the next prefix: take a later variable, or else give the last one back.
            while depth >= 0:
                i = following
                if i >= head or depth >= budget[first]:
                    depth -= 1
                    if depth >= 0:
                        prefix, following = prefix ^ (1 << taken[depth]), taken[depth] + 1
                    continue
                following += 1
                pivot, side = stack[depth, i, i], stack[depth, i, k]
                if pivot > floor * abs(Q[first, i, i]):
                    _eliminate(stack[depth], stack[depth + 1], i)
                    gain = 0.5 * (1 - i * TIE_BREAK) * (side / pivot) * side
                    values[depth + 1] = values[depth] + (lam - gain)
                    taken[depth], prefix, depth = i, prefix | (1 << i), depth + 1
                    break
        for b in range(first, min(first + lanes, batch)):
            _fill(stack[0], Q[b], c[b])
            _solve(stack[0], masks[b - first], z[b])


def best_support(Q: Tensor, c: Tensor, budget: Tensor, lam: float, floor: float) -> Tensor:
    """The exact sparse minimiser of each small quadratic."""
    batch, k = c.shape
    if k < _LEAF:  # a variable that is all zeros is never taken
        extra, pad = (0, _LEAF - k), torch.nn.functional.pad
        return best_support(pad(Q, extra * 2), pad(c, extra), budget, lam, floor)[
            :, :k
        ].contiguous()
    tail = min(k, _LEVELS + _LEAF)
    lanes = 1 << min(_LEVELS + _LEAF - tail, batch.bit_length() - 1)
    count = lanes << (tail - _LEAF)
    at, size = _layout(tail, lanes)
    z, cancel = torch.empty_like(c), np.zeros(1, np.int8)
    rows = [t.detach().numpy() for t in (Q, c, budget, z)]

    def task(start: int, stop: int) -> None:
        own = (a[start:stop] for a in rows)
        levels = k - tail + 1
        shapes = (size, (3, count), (tail, count), (levels, k, k + 1), levels, lanes)
        scratch = (*map(np.zeros, shapes), np.empty(levels, np.int64), np.empty(lanes, np.int64))
        _enumerate(*own, float(lam), floor, lanes, at, scratch, cancel)

    spread(task, batch, batch << k >> 1, cancel)
    return z
