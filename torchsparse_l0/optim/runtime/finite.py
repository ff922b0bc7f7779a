"""Looking for infinity and NaN in a step's gradients, in a few launches and with no wait."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor

from ...kernels.common import uploaded
from ..params.flat import is_plain, state_dtype

_FEW = 8  # gradients on the CPU, up to which a call for each is as quick as one kernel for all


def by_kind(tensors: Iterable[Tensor]) -> list[list[Tensor]]:
    """In lists of one device and dtype, which a `foreach` operator takes in one launch."""
    parts: dict[object, list[Tensor]] = {}
    for tensor in tensors:
        parts.setdefault((tensor.device, tensor.dtype), []).append(tensor)
    return list(parts.values())


def _sums(grads: list[Tensor], may_compile: bool) -> Sequence[Tensor]:
    """Numbers that are all finite if the gradients are."""
    wide = state_dtype(grads[0])
    if grads[0].is_cuda and len(grads) > 1:
        return torch._foreach_norm(grads, 1, dtype=wide)
    if grads[0].is_cpu and len(grads) > _FEW and may_compile:
        from ...kernels.cpu.adam import partial_sums

        if all(is_plain(grad, wide) for grad in grads):
            return [partial_sums(grads).sum()]
    return [grad.sum(dtype=wide) for grad in grads]


def all_finite(
    grads: Iterable[Tensor], loss: Tensor | None, device: torch.device, may_compile: bool
) -> Tensor:
    numbers = [number for own in by_kind(grads) for number in _sums(own, may_compile)]
    if loss is not None and loss.is_floating_point():
        numbers.append(loss)
    if device.type == "cpu" and all(number.is_cpu for number in numbers):
        return torch.tensor(all(map(math.isfinite, numbers)), device=device)
    flags = []
    for own in by_kind(numbers):
        flag = torch.linalg.vector_norm(torch.stack(own), torch.inf) < torch.inf
        flags.append(uploaded(flag, device) if flag.is_cpu else flag.to(device))
    return reduce(torch.logical_and, flags or [torch.ones((), dtype=torch.bool, device=device)])
