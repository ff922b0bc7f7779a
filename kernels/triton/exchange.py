"""Exchange scan and update in Triton. The formulas are in `reference/exchange.py`.

One program owns one problem for a whole walk, so no move returns to the host. Its state lives in
global scratch memory, in rows of width n + slots + 1:

    rows 0 to slots − 1    [R | H | w], zero for an empty slot
    the next three         r, d, and the weights u of the current elimination

Threads read what other threads of the program wrote, so a barrier separates the phases.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..common import DRIFT, FOREVER, Walk, dependence_floor
from .runtime import launch

_DRIFT = tl.constexpr(DRIFT)
_FLOOR = tl.constexpr(dependence_floor(torch.float64))
_NONE = tl.constexpr(FOREVER)
_SLOTS = tl.constexpr(8)
_COLUMNS = tl.constexpr(256)
_WARPS = 8


@triton.jit
def _pivot(
    gram_ptr: tl.tensor,
    table_ptr: tl.tensor,
    support_ptr: tl.tensor,
    n: tl.tensor,
    slots: tl.tensor,
    slot: tl.tensor,
    column: tl.tensor,
    ADD: tl.constexpr,
) -> tl.tensor:
    """Fill the empty `slot` with `column`, or empty it. Returns whether the state has drifted."""
    width = (n + slots + 1).to(tl.int64)
    r_ptr, d_ptr = table_ptr + slots * width, table_ptr + (slots + 1) * width
    u_ptr = d_ptr + width
    if ADD:
        gram_ptr += column.to(tl.int64) * n
        pivot, side = tl.load(d_ptr + column), tl.load(r_ptr + column)
        check = tl.load(gram_ptr + column)
    else:
        pivot = tl.load(table_ptr + slot * width + n + slot)
        side = tl.load(table_ptr + slot * width + n + slots)
        check = pivot
    first = slots * 0
    while first < slots:
        k = first + tl.arange(0, _COLUMNS)
        if ADD:
            u = tl.load(table_ptr + k * width + column, mask=k < slots, other=0.0)
            held = tl.load(support_ptr + k, mask=k < slots, other=-1)
            check -= tl.sum(u * tl.load(gram_ptr + held, mask=held >= 0, other=0.0), 0)
            u = tl.where(k == slot, -1.0, u)
        else:
            u = tl.load(table_ptr + slot * width + n + k, mask=k < slots, other=0.0)
        tl.store(u_ptr + k, u, mask=k < slots)
        first += _COLUMNS
    tl.debug_barrier()
    start = n * 0
    while start < width:
        j = start + tl.arange(0, _COLUMNS)
        if ADD:
            overlap = tl.full((_SLOTS, _COLUMNS), 0, tl.float64)
            first = slots * 0
            while first < slots:
                i = first + tl.arange(0, _SLOTS)[:, None]
                kept = tl.load(support_ptr + i, mask=i < slots, other=-1)
                R = tl.load(table_ptr + i * width + j, mask=(kept >= 0) & (j < n), other=0.0)
                overlap += R * tl.load(gram_ptr + kept, mask=kept >= 0, other=0.0)
                first += _SLOTS
            v = tl.load(gram_ptr + j, mask=j < n, other=0.0) - tl.sum(overlap, 0)
            v -= tl.load(u_ptr + j - n, mask=(j >= n) & (j < n + slots), other=0.0)
            v = tl.where(j == n + slots, side, v)
        else:
            v = tl.load(table_ptr + slot * width + j, mask=j < width, other=0.0)
        r, d = tl.load(r_ptr + j, mask=j < n, other=0.0), tl.load(d_ptr + j, mask=j < n, other=0.0)
        tl.debug_barrier()
        scaled = v * (1 / pivot)
        signed = scaled if ADD else -scaled
        tl.store(r_ptr + j, r - side * signed, mask=j < n)
        tl.store(d_ptr + j, d - v * signed, mask=j < n)
        first = slots * 0
        while first < slots:
            i = first + tl.arange(0, _SLOTS)[:, None]
            inside = (i < slots) & (j < width)
            tile = tl.load(table_ptr + i * width + j, mask=inside, other=0.0)
            tile -= tl.load(u_ptr + i, mask=i < slots, other=0.0) * scaled
            if not ADD:
                tile = tl.where((i == slot) | (j == n + slot), 0.0, tile)
            tl.store(table_ptr + i * width + j, tile, mask=inside)
            first += _SLOTS
        start += _COLUMNS
    tl.debug_barrier()
    tl.store(support_ptr + slot, column)
    tl.debug_barrier()
    return ~(tl.abs(check - pivot) <= pivot * _DRIFT)


@triton.jit
def _load(
    gram_ptr: tl.tensor,
    table_ptr: tl.tensor,
    support_ptr: tl.tensor,
    start_ptr: tl.tensor,
    n: tl.tensor,
    slots: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """Sweep the starting support into an empty table. Returns the value and the size."""
    width = (n + slots + 1).to(tl.int64)
    value, size, slot = tl.full((), 0, tl.float64), slots * 0, slots * 0
    while slot < slots:
        column = tl.load(start_ptr + slot).to(tl.int32)
        r = tl.load(table_ptr + slots * width + column, mask=column >= 0, other=0.0)
        d = tl.load(table_ptr + (slots + 1) * width + column, mask=column >= 0, other=0.0)
        if d > _FLOOR:
            _pivot(gram_ptr, table_ptr, support_ptr, n, slots, slot, column, True)
            value -= 0.5 * r * r / d
            size += 1
        slot += 1
    return value, size


@triton.jit
def _slot_terms(
    table_ptr: tl.tensor, support_ptr: tl.tensor, n: tl.tensor, slots: tl.tensor, i: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The column, wᵢ and 1/Hᵢᵢ of the slots i; an empty slot has zeros."""
    row_ptr = table_ptr + i * (n + slots + 1).to(tl.int64) + n
    held = tl.load(support_ptr + i, mask=i < slots, other=-1)
    inverse = tl.where(held >= 0, 1 / tl.load(row_ptr + i, mask=held >= 0, other=1.0), 0.0)
    return held, tl.load(row_ptr + slots, mask=held >= 0, other=0.0), inverse


@triton.jit
def _gains(
    table_ptr: tl.tensor,
    n: tl.tensor,
    slots: tl.tensor,
    i: tl.tensor,
    j: tl.tensor,
    w: tl.tensor,
    inverse: tl.tensor,
) -> tl.tensor:
    """Gain from column j once slot i is empty, or −inf where j depends on the rest."""
    width = (n + slots + 1).to(tl.int64)
    R = tl.load(table_ptr + i * width + j, mask=(i < slots) & (j < n), other=0.0)
    top = tl.load(table_ptr + slots * width + j, mask=j < n, other=0.0) + w * inverse * R
    bottom = tl.load(table_ptr + (slots + 1) * width + j, mask=j < n, other=0.0) + inverse * R * R
    allowed = bottom > _FLOOR
    return tl.where(allowed, 0.5 * top * top / tl.where(allowed, bottom, 1.0), -float("inf"))


@triton.jit
def _lowest(
    changes: tl.tensor, i: tl.tensor, columns: tl.tensor, best: tl.tuple
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """Fold a block of slots into the best (change, slot, column). argmin leaves ties open."""
    change = tl.min(changes)
    slot = tl.min(tl.where(changes == change, i, _NONE))
    column = tl.min(tl.where(i == slot, columns, _NONE))
    better = change < best[0]
    return (
        tl.where(better, change, best[0]),
        tl.where(better, slot, best[1]),
        tl.where(better, column, best[2]),
    )


@triton.jit
def _choose(
    table_ptr: tl.tensor,
    support_ptr: tl.tensor,
    until_ptr: tl.tensor,
    n: tl.tensor,
    slots: tl.tensor,
    move: tl.tensor,
    lam: tl.tensor,
    tolerance: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The next move, as (change in value, slot, entering column or -1); +inf means none."""
    growth = (tl.full((), float("inf"), tl.float64), slots * 0, slots * 0)
    other = (tl.full((), float("inf"), tl.float64), slots * 0, slots * 0)
    first = slots * 0
    while first < slots:
        i = first + tl.arange(0, _SLOTS)[:, None]
        held, w, inverse = _slot_terms(table_ptr, support_ptr, n, slots, i)
        gains = tl.full((_SLOTS, _COLUMNS), -float("inf"), tl.float64)
        columns = tl.full((_SLOTS, _COLUMNS), 0, tl.int32)
        start = n * 0
        while start < n:
            j = start + tl.arange(0, _COLUMNS)[None, :]
            until = tl.load(until_ptr + j, mask=j < n, other=-1)
            here = _gains(table_ptr, n, slots, i, j, w, inverse)
            better = (until >= 0) & (until <= move) & (here > gains)
            gains, columns = tl.where(better, here, gains), tl.where(better, j, columns)
            start += _COLUMNS
        gain = tl.max(gains, 1, keep_dims=True)
        column = tl.min(tl.where(gains == gain, columns, _NONE), 1, keep_dims=True)
        grows = (held < 0) & (i < slots) & (gain > tl.where(lam > 0, 0.0, tolerance))
        growth = _lowest(tl.where(grows, lam - gain, float("inf")), i, column, growth)
        vacate = gain <= tl.where(lam > 0, lam, float("nan"))
        free = ~tl.load(until_ptr + held, mask=held >= 0, other=0) <= move
        allowed = (held >= 0) & free & (vacate | (gain > 0))
        change = 0.5 * w * w * inverse - tl.where(vacate, lam, gain)
        other = _lowest(
            tl.where(allowed, change, float("inf")), i, tl.where(vacate, -1, column), other
        )
        first += _SLOTS
    grow = (growth[0] < -tolerance) | (growth[0] <= other[0])
    return (
        tl.where(grow, growth[0], other[0]),
        tl.where(grow, growth[1], other[1]),
        tl.where(grow, growth[2], other[2]),
    )


@triton.jit
def _record(
    support_ptr: tl.tensor,
    best_ptr: tl.tensor,
    until_ptr: tl.tensor,
    slots: tl.tensor,
    MARK: tl.constexpr,
) -> None:
    """Copy the support out. With MARK, also complement its entries of `until`."""
    first = slots * 0
    while first < slots:
        k = first + tl.arange(0, _COLUMNS)
        held = tl.load(support_ptr + k, mask=k < slots, other=-1)
        tl.store(best_ptr + k, held, mask=k < slots)
        if MARK:
            until = tl.load(until_ptr + held, mask=held >= 0, other=0)
            tl.store(until_ptr + held, ~until, mask=held >= 0)
        first += _COLUMNS
    tl.debug_barrier()


@triton.jit(do_not_specialize=["n", "slots", "moves", "patience"])
def _walk_kernel(
    gram_ptr: tl.tensor,
    table_ptr: tl.tensor,
    support_ptr: tl.tensor,
    best_ptr: tl.tensor,
    until_ptr: tl.tensor,
    tenure_ptr: tl.tensor,
    tolerance_ptr: tl.tensor,
    lam_ptr: tl.tensor,
    value_ptr: tl.tensor,
    made_ptr: tl.tensor,
    n: tl.int32,
    slots: tl.int32,
    moves: tl.int32,
    patience: tl.int32,
) -> None:
    """`until` is the move that unfreezes each column, complemented while it is in the support."""
    problem = tl.program_id(0).to(tl.int64)
    table_ptr += problem * (slots + 3) * (n + slots + 1)
    support_ptr += problem * slots
    best_ptr += problem * slots
    until_ptr += problem * n
    stay_out, stay_in = tl.load(tenure_ptr + 2 * problem), tl.load(tenure_ptr + 2 * problem + 1)
    tolerance, lam = tl.load(tolerance_ptr + problem), tl.load(lam_ptr)
    value, size = _load(gram_ptr, table_ptr, support_ptr, best_ptr, n, slots)
    value += lam * size.to(tl.float64)
    tl.debug_barrier()
    _record(support_ptr, best_ptr, until_ptr, slots, True)
    excess, move, idle = tl.full((), 0, tl.float64), moves * 0, moves * 0
    going = moves > 0
    while going:
        change, slot, column = _choose(
            table_ptr, support_ptr, until_ptr, n, slots, move, lam, tolerance
        )
        improves = excess + change < -tolerance
        going = (change < float("inf")) & (improves | (idle < patience))
        leaving = tl.load(support_ptr + slot).to(tl.int32)
        if going & (leaving >= 0):
            _pivot(gram_ptr, table_ptr, support_ptr, n, slots, slot, slot * 0 - 1, False)
            tl.store(until_ptr + leaving, move + 1 + stay_out)
        if going & (column >= 0):
            going = ~_pivot(gram_ptr, table_ptr, support_ptr, n, slots, slot, column, True)
            tl.store(until_ptr + column, ~(move + 1 + stay_in))
        tl.debug_barrier()
        if going:
            move += 1
            excess += change
            idle += 1
            if improves:
                value += excess
                excess, idle = tl.full((), 0, tl.float64), moves * 0
                _record(support_ptr, best_ptr, until_ptr, slots, False)
        going = going & (move < moves)
    tl.store(value_ptr + problem, value)
    tl.store(made_ptr + problem, move)


@triton.jit(do_not_specialize=["n", "slots"])
def _scan_kernel(
    gram_ptr: tl.tensor,
    table_ptr: tl.tensor,
    support_ptr: tl.tensor,
    start_ptr: tl.tensor,
    out_ptr: tl.tensor,
    n: tl.int32,
    slots: tl.int32,
) -> None:
    problem = tl.program_id(0).to(tl.int64)
    table_ptr += problem * (slots + 3) * (n + slots + 1)
    support_ptr += problem * slots
    _load(gram_ptr, table_ptr, support_ptr, start_ptr + problem * slots, n, slots)
    first = slots * 0
    while first < slots:
        i = first + tl.arange(0, _SLOTS)[:, None]
        _, w, inverse = _slot_terms(table_ptr, support_ptr, n, slots, i)
        start = n * 0
        while start < n:
            j = start + tl.arange(0, _COLUMNS)[None, :]
            change = 0.5 * w * w * inverse - _gains(table_ptr, n, slots, i, j, w, inverse)
            tl.store(out_ptr + (problem * slots + i) * n + j, change, mask=(i < slots) & (j < n))
            start += _COLUMNS
        first += _SLOTS


def _empty_state(gram: Tensor, corr: Tensor, slots: int) -> tuple[Tensor, Tensor]:
    """The table and the support of problems with nothing swept in."""
    batch, n = corr.shape
    table = gram.new_zeros(batch, slots + 3, n + slots + 1)
    table[:, slots, :n] = corr
    table[:, slots + 1, :n] = gram.diagonal()
    return table, gram.new_full((batch, slots), -1, dtype=torch.int64)


def exchange_scan(gram: Tensor, corr: Tensor, support: Tensor) -> Tensor:
    """Change in value from every single exchange."""
    (batch, slots), n = support.shape, len(gram)
    table, held = _empty_state(gram, corr, slots)
    out = gram.new_empty(batch, slots, n)
    launch(_scan_kernel, batch, gram, table, held, support, out, n, slots, num_warps=_WARPS)
    inside = torch.zeros_like(corr).scatter_add_(1, held.clamp(min=0), (held >= 0).to(corr.dtype))
    return out.masked_fill_(inside[:, None] > 0, torch.inf)


def exchange_walk(
    gram: Tensor,
    corr: Tensor,
    support: Tensor,
    frozen: Tensor,
    tenure: Tensor,
    tolerance: Tensor,
    lam: float,
    moves: int,
    patience: int,
) -> Walk:
    """Make the best allowed move, over and over, and return the best point visited."""
    (batch, slots), n = support.shape, len(gram)
    walk = Walk(support.clone(), gram.new_empty(batch), support.new_empty(batch))
    state = (*_empty_state(gram, corr, slots), walk.support, frozen.clone())
    rules = (tenure, tolerance, gram.new_full((1,), lam))
    sizes = (n, slots, moves, patience)
    launch(
        _walk_kernel, batch, gram, *state, *rules, walk.value, walk.moves, *sizes, num_warps=_WARPS
    )
    return walk
