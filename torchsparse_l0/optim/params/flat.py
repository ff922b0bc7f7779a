"""Several parameters, with their gradients and state, read and written as one vector."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from .shards import is_dtensor, local

State = dict[str, Any]
States = Mapping[Tensor, State]


def state_dtype(p: Tensor) -> torch.dtype:
    """Updates are too small for 16-bit floats, so their state is float32."""
    return torch.float64 if p.dtype == torch.float64 else torch.float32


def new_buffer(p: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    return torch.zeros_like(p, dtype=dtype or state_dtype(p), memory_format=torch.contiguous_format)


def join(tensors: Sequence[Any]) -> Tensor:
    """The tensors end to end, floats in at least float32. One alone is copied only if need be."""
    parts = [local(t).reshape(-1) for t in tensors]
    whole = parts[0].detach() if len(parts) == 1 else torch.cat(parts)
    return (whole.to(state_dtype(whole)) if whole.is_floating_point() else whole).contiguous()


def spread(whole: Tensor, tensors: Sequence[Any]) -> None:
    """The reverse of `join`."""
    if whole.data_ptr() != local(tensors[0]).data_ptr():
        targets = [local(t) for t in tensors]
        parts = whole.view(-1).split([t.numel() for t in targets])
        torch._foreach_copy_(targets, [x.view_as(t) for x, t in zip(parts, targets, strict=True)])


def join_state(owners: Sequence[State], key: str, everyone: States) -> Tensor:
    """`join` for state. It moves into one buffer, so that later steps need not copy it."""
    tensors = [state[key] for state in owners]
    first = tensors[0]
    if len(tensors) == 1 or is_dtensor(first):
        return join(tensors)
    *starts, end = accumulate((t.nbytes for t in tensors), initial=first.data_ptr())
    alone = not first.storage_offset() and first.untyped_storage().nbytes() == end - starts[0]
    if alone and starts == [t.data_ptr() for t in tensors]:
        return first.as_strided(((end - starts[0]) // first.itemsize,), (1,))
    whole = join(tensors)
    if all(t.dtype == whole.dtype for t in tensors):
        left = {_buffer_address(t) for t in tensors if is_part(t)}
        for state, part in zip(owners, whole.split([t.numel() for t in tensors]), strict=True):
            state[key] = part.view_as(state[key])
        # A parameter that stays behind must not keep all of an old buffer alive.
        for state in everyone.values() if left else ():
            if is_part(state.get(key)) and _buffer_address(state[key]) in left:
                state[key] = state[key].clone()
    return whole


def _buffer_address(tensor: Tensor) -> int:
    """A tensor subclass may refuse to show its storage's address."""
    return tensor.data_ptr() - int(tensor.storage_offset()) * tensor.itemsize


def is_plain(tensor: Tensor | None, dtype: torch.dtype) -> bool:
    """Whether a kernel may use the tensor through its address alone."""
    if type(tensor) not in (Tensor, torch.nn.Parameter) or tensor is None:
        return False
    return tensor.dtype == dtype and tensor.layout == torch.strided and tensor.is_contiguous()


def is_part(value: Any) -> bool:
    """Whether this is a tensor that lies in a larger buffer."""
    plain = isinstance(value, Tensor) and not is_dtensor(value)
    return plain and value.untyped_storage().nbytes() > value.nbytes


class Flat:
    """Parameters on one device. What it reads has the shape `shape`, and may share their memory."""

    def __init__(self, params: Sequence[Tensor], states: States) -> None:
        self.params, self.everyone = params, states
        self.states = [states[p] for p in params]
        self.sizes = [local(p).numel() for p in params]
        self.shape: tuple[int, ...] = (sum(self.sizes),)
        self.device = params[0].device

    def read(self, key: str) -> Tensor:
        return join_state(self.states, key, self.everyone).view(self.shape)

    def write(self, key: str, values: Tensor) -> None:
        spread(values, [state[key] for state in self.states])

    def gradient(self) -> Tensor:
        grads = [new_buffer(p) if p.grad is None else p.grad for p in self.params]
        return join([g.to_dense() if g.is_sparse else g for g in grads]).view(self.shape)

    def weights(self) -> Tensor:
        """Half-precision weights come from their master copy, unless the user has changed them."""
        dtypes = {p.dtype for p in self.params}
        if len(dtypes) > 1:
            return join([Flat([p], self.everyone).weights() for p in self.params]).view(self.shape)
        weights = join(self.params).view(self.shape)
        if "master" not in self.states[0]:
            return weights
        master = self.read("master")
        return master.where(master.to(self.params[0].dtype) == weights, weights)

    def store(self, values: Tensor) -> None:
        spread(values, self.params)
        torch.autograd.graph.increment_version(self.params)
        if all("master" in state for state in self.states):
            self.write("master", values)
        elif any("master" in state for state in self.states):
            for state, part in zip(self.states, values.view(-1).split(self.sizes), strict=True):
                if "master" in state:
                    spread(part, [state["master"]])
