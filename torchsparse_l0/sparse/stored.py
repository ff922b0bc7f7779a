"""The format of a `SparseLinear` in a `state_dict`, which docs/reference.md describes."""

from collections.abc import Mapping

import torch
from torch import Tensor

VERSION = 1
KEYS = ("format", "values", "gaps")
_SKIP = 255


def encode(positions: Tensor, values: Tensor, shape: tuple[int, int]) -> dict[str, Tensor]:
    zeros = positions.diff(prepend=positions.new_tensor([-1])) - 1
    ends = (zeros // _SKIP + 1).cumsum(0)
    gaps = positions.new_full([int(ends[-1]) if len(ends) else 0], _SKIP, dtype=torch.uint8)
    gaps[ends - 1] = (zeros % _SKIP).to(torch.uint8)
    return {"format": torch.tensor([VERSION, *shape]), "values": values, "gaps": gaps}


def decode(
    state: Mapping[str, Tensor], prefix: str, shape: tuple[int, int]
) -> tuple[Tensor, Tensor]:
    """The nonzeros' flat positions and their values."""
    layer = f"Layer {prefix[:-1]!r}" if prefix else "The layer"
    if missing := [prefix + key for key in KEYS if prefix + key not in state]:
        raise ValueError(f"{layer} is stored in part: {missing[0]!r} is missing.")
    header, values, gaps = (state[prefix + key] for key in KEYS)
    if header.dtype != torch.int64 or gaps.dtype != torch.uint8 or header.dim() != 1:
        raise ValueError(f"{layer} has a format or gaps of the wrong type; cast only its values.")
    version, *stored = header.tolist() or [None]
    if version != VERSION:
        raise ValueError(
            f"{layer} is stored in version {version} of the format, and this release reads version "
            f"{VERSION}. Upgrade torchsparse-l0."
        )
    if tuple(stored) != shape:
        raise ValueError(f"{layer} has the shape {shape}, but is stored with {tuple(stored)}.")
    steps = gaps.flatten().long()
    positions = (steps + 1).clamp_(max=_SKIP).cumsum(0)[steps != _SKIP] - 1
    if positions.shape != values.shape or bool((positions[-1:] >= shape[0] * shape[1]).any()):
        raise ValueError(f"{layer} is damaged: its gaps do not fit its values and its shape.")
    return positions, values
