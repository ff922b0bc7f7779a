"""Looking for infinity and NaN in a step's gradients, in a few launches and with no wait."""

from collections.abc import Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor

from ...kernels.common import uploaded
from ..params.flat import state_dtype


def by_kind(tensors: Iterable[Tensor]) -> list[list[Tensor]]:
    """In lists of one device and dtype, which a `foreach` operator takes in one launch."""
    parts: dict[object, list[Tensor]] = {}
    for tensor in tensors:
        parts.setdefault((tensor.device, tensor.dtype), []).append(tensor)
    return list(parts.values())


def _sums(grads: list[Tensor]) -> Sequence[Tensor]:
    """For each gradient, a number that is finite if all of it is."""
    if grads[0].is_cuda and len(grads) > 1:
        return torch._foreach_norm(grads, 1, dtype=state_dtype(grads[0]))
    return [grad.sum(dtype=state_dtype(grad)) for grad in grads]


def all_finite(grads: Iterable[Tensor], loss: Tensor | None, device: torch.device) -> Tensor:
    numbers = [number for own in by_kind(grads) for number in _sums(own)]
    if loss is not None and loss.is_floating_point():
        numbers.append(loss)
    flags = []
    for own in by_kind(numbers):
        flag = torch.linalg.vector_norm(torch.stack(own), torch.inf) < torch.inf
        flags.append(uploaded(flag, device) if flag.is_cpu else flag.to(device))
    return reduce(torch.logical_and, flags or [torch.ones((), dtype=torch.bool, device=device)])
