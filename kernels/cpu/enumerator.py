"""The support enumerator on the CPU.

The tree of supports is expanded breadth first, with the node as the innermost index of every
array, so that each step is a vector loop. Leaving a variable out keeps a node in place, and taking
it writes a new node: nothing is copied. Small problems share the lanes, several at a time. For a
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

_LEVELS = 10  # a breadth-first expansion ends with 2^_LEVELS nodes, which fit in cache


@cache
def _layout(tail: int, lanes: int) -> tuple[Array, int]:
    """Where each entry (i, j ≥ i) of [Q | c] starts in the scratch array, and the total size.

    Row i is last needed when there are lanes·2^i nodes.
    """
    sizes = np.triu(np.repeat(lanes << np.arange(tail), tail + 1).reshape(tail, tail + 1))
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
def _expand(
    table: Array, at: Array, nodes: Array, lanes: int, floors: Array, head: int, lam: float
) -> None:
    """Double the nodes once per variable. `nodes` holds values, room and two temporaries."""
    tail = at.shape[0]
    value, room, inverse, ratio = nodes[0], nodes[1], nodes[2], nodes[3]
    for i in range(tail):
        count = uint64(lanes << i)
        half = 0.5 * (1 - (head + i) * TIE_BREAK)
        pivots, sides = at[i, i], at[i, tail]
        if lanes == 1:
            for t in range(count):
                inverse[t] = floors[i, 0]
        else:
            for t in range(count):
                inverse[t] = floors[i, t & uint64(lanes - 1)]
        for t in range(count):
            pivot = table[pivots + t]
            inverse[t] = 1.0 / pivot if (pivot > inverse[t]) & (room[t] > 0) else 0.0
        for t in range(count):
            side = table[sides + t]
            taken = value[t] + (lam - half * (side * inverse[t]) * side)
            value[count + t] = taken if inverse[t] > 0 else np.inf
        if i == tail - 1:
            break
        for t in range(count):
            room[count + t] = room[t] - 1
        for a in range(i + 1, tail):
            row = at[i, a]
            for t in range(count):
                ratio[t] = table[row + t] * inverse[t]
            for b in range(a, tail + 1):
                entry, other = at[a, b], at[i, b]
                for t in range(count):
                    table[entry + count + t] = table[entry + t] - ratio[t] * table[other + t]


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
                    floors[i, lane] = floor * abs(Q[b, head + i, head + i])
                    for j in range(i, tail + 1):
                        table[at[i, j] + uint64(lane)] = stack[depth, head + i, head + j]
            _expand(table, at, nodes, lanes, floors, head, lam)
            for start in range(0, value.size, 64):
                low, high = uint64(start), uint64(min(start + 64, value.size))
                hits, bar = lanes - 1, best[0]
                for t in range(low, high):
                    hits += value[t] <= bar
                for t in range(low, high if hits else low):
                    lane = np.int64(t) & (lanes - 1)
                    if value[t] <= best[lane]:
                        mask = prefix | (np.int64(t) // lanes) << head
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
    tail = min(k, _LEVELS)
    lanes = 1 << min(_LEVELS - tail, batch.bit_length() - 1)
    at, size = _layout(tail, lanes)
    z, cancel = torch.empty_like(c), np.zeros(1, np.int8)
    rows = [t.detach().numpy() for t in (Q, c, budget, z)]

    def task(start: int, stop: int) -> None:
        own = (a[start:stop] for a in rows)
        levels = k - tail + 1
        shapes = (size, (4, lanes << tail), (tail, lanes), (levels, k, k + 1), levels, lanes)
        scratch = (*map(np.zeros, shapes), np.empty(levels, np.int64), np.empty(lanes, np.int64))
        _enumerate(*own, float(lam), floor, lanes, at, scratch, cancel)

    spread(task, batch, 4 * batch << k, cancel)
    return z
