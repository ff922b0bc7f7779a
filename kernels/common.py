"""Constants and types that every back end shares, so that all give the same answers."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

# Integer type of the same width, and the bits of +inf. Without their sign, floats order as
# their bits do, so selection runs on integer keys. Every NaN gets the one key above +inf.
KEY_FORMATS = {
    torch.float16: (torch.int16, 0x7C00),
    torch.bfloat16: (torch.int16, 0x7F80),
    torch.float32: (torch.int32, 0x7F80_0000),
    torch.float64: (torch.int64, 0x7FF0_0000_0000_0000),
}

MAX_BLOCK = 24

# The enumerator discounts variable i's gain by i·TIE_BREAK. Supports that tie up to rounding
# then resolve to the lower indices whatever the order of the arithmetic.
TIE_BREAK = 2.0**-45

# A walk ends when two ways of computing its pivot differ by more than this fraction.
DRIFT = 1e-4

# A value of `frozen` that no walk outlasts.
FOREVER = 2**30


class Walk(NamedTuple):
    """The best point that each walk visited."""

    support: Tensor  # (batch, slots) column of each slot, or -1
    value: Tensor  # (batch,) ½wᵀGw − cᵀw + lam·‖w‖₀
    moves: Tensor  # (batch,) moves made, including those after the best point


def wide_dtype(device: torch.device) -> torch.dtype:
    """The most precise floating type that the device has."""
    return torch.float32 if device.type == "mps" else torch.float64


def dependence_floor(dtype: torch.dtype) -> float:
    """Squared distance from the support's span below which a unit column counts as inside it."""
    return 1e-12 if dtype == torch.float64 else 1e-5


def magnitude_keys(x: Tensor) -> Tensor:
    """Integers that order as |x| does, with NaN highest."""
    integer, infinity = KEY_FORMATS[x.dtype]
    return (x.view(integer) & torch.iinfo(integer).max).clamp_(max=infinity + 1)


# Decay rate of the sketch of the gradients' changes.
SKETCH_DECAY = 0.9

# Six rows of the sketch give noisy correlations. Cubing keeps the strong ones, and the matrix
# positive semidefinite; this factor keeps exchanges from exploiting what noise remains.
SKETCH_TRUST = 0.15

# Merits and scales stay above this, so that their signs show and their reciprocals are finite.
TINY = 1e-18


class History(NamedTuple):
    """The vectors of `shadow_step`, all of one length and of float32 or float64."""

    gradient: Tensor
    weight: Tensor
    shadow: Tensor
    mean: Tensor
    square: Tensor
    last_gradient: Tensor
    jump: Tensor
    sketch: Tensor
    merit: Tensor


class Blocks(NamedTuple):
    """Disjoint working sets in a `History`, with curvature (correction·√square + floor)·factor."""

    members: Tensor  # (blocks, k) indices
    correction: float
    floor: Tensor  # (blocks,)
    factor: Tensor  # (blocks,)


@lru_cache(maxsize=1024)
def span_table(sizes: tuple[int, ...], width: int, device: torch.device) -> tuple[Tensor, int]:
    """Cut consecutive segments of these sizes into spans of at most `width` entries.

    Each row is a span's (start, stop, segment, slot). The slots place the spans in a table with
    one row a segment, whose width is returned too. Summing its rows needs no atomics.
    """
    lengths = torch.tensor(sizes, device="cpu")
    counts, ends = (lengths + width - 1) // width, lengths.cumsum(0)
    segment, most = torch.repeat_interleave(counts), int(counts.max())
    number = torch.arange(len(segment), device="cpu") - (counts.cumsum(0) - counts)[segment]
    start = (ends - lengths)[segment] + number * width
    stop = torch.minimum(start + width, ends[segment])
    return torch.stack([start, stop, segment, segment * most + number], 1).to(device), most


class Pursuit(NamedTuple):
    """Supports with their optimal weights."""

    support: Tensor  # (batch, slots) column of each slot, or -1
    weights: Tensor  # (batch, slots), zero in an empty slot
    value: Tensor  # (batch,) ½wᵀGw − cᵀw
