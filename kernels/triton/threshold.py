"""Hard thresholding in Triton, on the integer bits of the values.

Rows that fit in one block find their cutoff bit by bit, in registers. A longer row is split among
programs and selected by radix, one byte of the key a pass, from per-program histograms. There are
no atomics, so the order of ties does not depend on the order in which programs run.
"""

import torch
from torch import Tensor

import triton
import triton.language as tl

from ..common import KEY_FORMATS
from .runtime import launch

_TILE = 2048
_ROW_CLASSES = (4, 32, 256, _TILE)
_MAX_PROGRAMS = 1024


@triton.jit
def _keys(bits: tl.tensor, BITS: tl.constexpr, NAN: tl.constexpr) -> tl.tensor:
    wide = bits.to(tl.int64) if BITS == 64 else bits.to(tl.int32)
    return tl.minimum(wide & ((1 << (BITS - 1)) - 1), NAN)


@triton.jit
def _going(settings_ptr: tl.tensor, size: tl.tensor, STEP: tl.constexpr) -> tl.tensor:
    """The size to work on, which is 0 in a step that is called off."""
    if STEP:
        size = tl.where(tl.load(settings_ptr + 1) != 0, size, 0)
    return size


@triton.jit
def _stepped(
    bits: tl.tensor, gradient_ptr: tl.tensor, settings_ptr: tl.tensor, inside: tl.tensor
) -> tl.tensor:
    gradient = tl.load(gradient_ptr, mask=inside, other=0.0)
    w = bits.to(gradient.dtype, bitcast=True) - gradient * tl.load(settings_ptr)
    return w.to(bits.dtype, bitcast=True)


@triton.jit(do_not_specialize=["rows", "length", "s"])
def _short_rows_kernel(
    x_ptr: tl.tensor,
    out_ptr: tl.tensor,
    gradient_ptr: tl.tensor,
    settings_ptr: tl.tensor,
    rows: tl.int64,
    length: tl.int32,
    s: tl.int32,
    BITS: tl.constexpr,
    NAN: tl.constexpr,
    STEP: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    row = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    column = tl.arange(0, COLUMNS)[None, :]
    inside = (row < _going(settings_ptr, rows, STEP)) & (column < length)
    bits = tl.load(x_ptr + row * length + column, mask=inside, other=0)
    if STEP:
        bits = _stepped(bits, gradient_ptr + row * length + column, settings_ptr, inside)
    keys = tl.where(inside, _keys(bits, BITS, NAN), -1)
    cutoff = tl.full((ROWS, 1), 0, keys.dtype)
    bit = tl.full((ROWS, 1), 1 << (BITS - 2), keys.dtype)
    for _ in range(BITS - 1):
        reach = tl.sum((keys >= (cutoff | bit)).to(tl.int32), 1, keep_dims=True)
        cutoff = tl.where(reach >= s, cutoff | bit, cutoff)
        bit = bit >> 1
    ties = s - tl.sum((keys > cutoff).to(tl.int32), 1, keep_dims=True)
    tied = keys == cutoff
    keep = (keys > cutoff) | (tied & (tl.cumsum(tied.to(tl.int32), 1) <= ties))
    tl.store(out_ptr + row * length + column, tl.where(keep, bits, 0), mask=inside)


@triton.jit(do_not_specialize=["length", "parts", "span", "shift"])
def _histogram_kernel(
    x_ptr: tl.tensor,
    gradient_ptr: tl.tensor,
    settings_ptr: tl.tensor,
    state_ptr: tl.tensor,
    counts_ptr: tl.tensor,
    length: tl.int64,
    parts: tl.int32,
    span: tl.int64,
    shift: tl.int32,
    BITS: tl.constexpr,
    NAN: tl.constexpr,
    STEP: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Count, by their byte at `shift`, the keys of one span that match the cutoff so far."""
    program = tl.program_id(0).to(tl.int64)
    row, start = program // parts, program % parts * span
    stop = _going(settings_ptr, tl.minimum(start + span, length), STEP)
    prefix = tl.load(state_ptr + 2 * row, mask=shift < BITS - 8, other=0)
    counts = tl.full((256,), 0, tl.int64)
    while start < stop:
        index = start + tl.arange(0, BLOCK)
        bits = tl.load(x_ptr + row * length + index, mask=index < stop, other=0)
        if STEP:
            bits = _stepped(bits, gradient_ptr + row * length + index, settings_ptr, index < stop)
            tl.store(x_ptr + row * length + index, bits, mask=index < stop)
        leading = _keys(bits, BITS, NAN) >> shift
        match = (index < stop) & (leading >> 8 == prefix.to(leading.dtype))
        counts += tl.histogram((leading & 255).to(tl.int32), 256, mask=match).to(tl.int64)
        start += BLOCK
    tl.store(counts_ptr + program * 256 + tl.arange(0, 256), counts)


@triton.jit(do_not_specialize=["parts", "s", "first"])
def _narrow_kernel(
    state_ptr: tl.tensor, counts_ptr: tl.tensor, parts: tl.int32, s: tl.int64, first: tl.int32
) -> None:
    """Append one byte to a row's cutoff. Its state is (cutoff so far, keys still to keep)."""
    row = tl.program_id(0).to(tl.int64)
    digits = tl.arange(0, 256)
    counts = tl.full((8, 256), 0, tl.int64)
    start = parts * 0
    while start < parts:
        part = start + tl.arange(0, 8)[:, None]
        offsets = (row * parts + part) * 256 + digits[None, :]
        counts += tl.load(counts_ptr + offsets, mask=part < parts, other=0)
        start += 8
    total = tl.sum(counts, 0)
    prefix = tl.load(state_ptr + 2 * row, mask=first == 0, other=0)
    wanted = tl.where(first == 0, tl.load(state_ptr + 2 * row + 1, mask=first == 0, other=0), s)
    digit = tl.max(tl.where(tl.cumsum(total, 0, reverse=True) >= wanted, digits, 0), 0)
    above = tl.sum(tl.where(digits > digit, total, 0), 0)
    tl.debug_barrier()  # every thread has read the state before one overwrites it
    tl.store(state_ptr + 2 * row, prefix * 256 + digit)
    tl.store(state_ptr + 2 * row + 1, wanted - above)


@triton.jit(do_not_specialize=["length", "parts", "span"])
def _write_kernel(
    x_ptr: tl.tensor,
    out_ptr: tl.tensor,
    settings_ptr: tl.tensor,
    state_ptr: tl.tensor,
    counts_ptr: tl.tensor,
    length: tl.int64,
    parts: tl.int32,
    span: tl.int64,
    BITS: tl.constexpr,
    NAN: tl.constexpr,
    STEP: tl.constexpr,
    BLOCK: tl.constexpr,
    PARTS: tl.constexpr,
) -> None:
    """The last pass's histograms say how many ties the earlier spans of the row have used."""
    program = tl.program_id(0).to(tl.int64)
    row, start = program // parts, program % parts * span
    stop = _going(settings_ptr, tl.minimum(start + span, length), STEP)
    cutoff = tl.load(state_ptr + 2 * row)
    earlier = row * parts + tl.arange(0, PARTS)
    used = tl.load(counts_ptr + earlier * 256 + (cutoff & 255), mask=earlier < program, other=0)
    ties = tl.load(state_ptr + 2 * row + 1) - tl.sum(used, 0)
    while start < stop:
        index = start + tl.arange(0, BLOCK)
        bits = tl.load(x_ptr + row * length + index, mask=index < stop, other=0)
        keys = _keys(bits, BITS, NAN)
        tied = (keys == cutoff.to(keys.dtype)) & (index < stop)
        keep = (keys > cutoff.to(keys.dtype)) | (tied & (tl.cumsum(tied.to(tl.int32), 0) <= ties))
        tl.store(out_ptr + row * length + index, tl.where(keep, bits, 0), mask=index < stop)
        ties -= tl.sum(tied.to(tl.int32), 0)
        start += BLOCK


def _select(x: Tensor, s: int, out: Tensor, step: tuple[Tensor, Tensor] | None) -> None:
    """With (gradient, settings), the first pass over x also takes the step."""
    integer, infinity = KEY_FORMATS[x.dtype]
    bits, target = x.detach().view(integer), out.detach().view(integer)
    width, (rows, length), extra = 8 * x.element_size(), x.shape, step or (bits, bits)
    key = {"BITS": width, "NAN": infinity + 1, "STEP": step is not None, "num_warps": 8}
    if length <= _TILE:
        columns = next(size for size in _ROW_CLASSES if size >= length)
        height = max(1, _TILE // 2 // columns)
        programs, tile = triton.cdiv(rows, height), {"ROWS": height, "COLUMNS": columns}
        launch(_short_rows_kernel, programs, bits, target, *extra, rows, length, s, **key, **tile)
        return
    span = _TILE * triton.cdiv(triton.cdiv(length, _TILE), max(1, _MAX_PROGRAMS // rows))
    parts, block = triton.cdiv(length, span), {**key, "BLOCK": _TILE}
    state = torch.empty(rows, 2, dtype=torch.int64, device=x.device)
    counts = state.new_empty(rows * parts, 256)
    shared = (state, counts, length, parts, span)
    for shift in range(width - 8, -1, -8):
        first = shift == width - 8
        pointers, mode = (extra, block) if first else ((bits, bits), {**block, "STEP": False})
        launch(_histogram_kernel, rows * parts, bits, *pointers, *shared, shift, **mode)
        launch(_narrow_kernel, rows, state, counts, parts, s, int(first))
    launch(
        _write_kernel, rows * parts, bits, target, extra[1], *shared, **block, PARTS=_MAX_PROGRAMS
    )


def hard_threshold(x: Tensor, s: int, out: Tensor) -> None:
    """Keep the s largest magnitudes of each row."""
    _select(x, s, out, None)


def threshold_step(w: Tensor, gradient: Tensor, settings: Tensor, s: int) -> None:
    """A gradient step and a threshold, in no more launches than the threshold alone."""
    _select(w, s, w, (gradient, settings))
