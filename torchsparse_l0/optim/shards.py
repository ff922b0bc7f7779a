"""Weights that FSDP2 has split by rows, and exact selection across their shards."""

import sys
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..kernels.common import magnitude_keys

_DIGIT = 11  # bits of the keys that one histogram settles


def is_dtensor(tensor: Tensor) -> bool:
    module = sys.modules.get("torch.distributed.tensor")  # if it is not loaded, none exists
    return module is not None and isinstance(tensor, module.DTensor)


def local(tensor: Any) -> Tensor:
    """This rank's part, sharing its memory. Call it without autograd."""
    return tensor.to_local() if is_dtensor(tensor) else tensor


def shard_group(p: Any) -> Any:
    """The process group over which the parameter is split, or None."""
    if is_dtensor(p):
        for axis, placement in enumerate(p.placements):
            if placement.is_shard():
                return p.device_mesh.get_group(axis)
    return None


def first_index(p: Tensor) -> int:
    """Where this rank's part starts in the flattened parameter."""
    group = shard_group(p)
    if group is None:
        return 0
    return min(len(p), -(-len(p) // group.size()) * dist.get_rank(group)) * p.shape[1:].numel()


def check_sharding(params: Sequence[Any], scope: str, pattern: Any) -> None:
    for p in filter(is_dtensor, params):
        split = [placement for placement in p.placements if not placement.is_replicate()]
        if len(split) > 1 or any(type(x).__name__ != "Shard" or x.dim != 0 for x in split):
            raise NotImplementedError(
                f"DTensor placements {p.placements} are not supported; weights may be sharded "
                "once, by rows, as fully_shard does. Tensor parallelism is not supported."
            )
        if split and pattern is not None and p.dim() == 1:
            raise NotImplementedError("pattern= is not supported on a sharded vector (DTensor).")
    if scope == "global" and len({id(shard_group(p)) for p in params}) > 1:
        raise NotImplementedError(
            "scope='global' is not supported over a mix of sharded (DTensor) and other weights."
        )


def total(values: Tensor, group: Any) -> Tensor:
    """Sum over the group's ranks, in place. Without a group, nothing happens."""
    if group is not None:
        dist.all_reduce(values, group=group)
    return values


def top_mask(x: Tensor, s: int, sizes: Sequence[int], group: Any) -> Tensor:
    """Mark this rank's share of the s largest magnitudes on all ranks.

    `x` joins the shards, of the given sizes, of one or more tensors. Only histograms of the keys
    travel. Ties fall as they would unsharded: by tensor, then by rank, then by index.
    """
    keys = magnitude_keys(x).long()
    cutoff, wanted = keys.new_zeros(()), keys.new_tensor(s)
    for shift in range((8 * x.element_size() - 2) // _DIGIT * _DIGIT, -1, -_DIGIT):
        leading = keys >> shift
        match = leading >> _DIGIT == cutoff
        counts = keys.new_zeros(1 << _DIGIT).scatter_add_(0, leading % (1 << _DIGIT), match.long())
        from_top = total(counts, group).flip(0).cumsum(0)
        passed = from_top < wanted
        wanted = wanted - (from_top * passed).max()
        cutoff = (cutoff << _DIGIT) + (1 << _DIGIT) - 1 - passed.sum()
    tied, rank = (keys == cutoff).split(list(sizes)), dist.get_rank(group)
    ties = keys.new_zeros(len(sizes), dist.get_world_size(group))
    ties[:, rank] = torch.stack([part.sum() for part in tied])
    earlier = total(ties, group).flatten().cumsum(0).view_as(ties) - ties
    first = [part & (part.cumsum(0) <= wanted - earlier[i, rank]) for i, part in enumerate(tied)]
    return (keys > cutoff) | torch.cat(first)
