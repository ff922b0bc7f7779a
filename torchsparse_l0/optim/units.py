"""A unit is the weights that share a budget rule, laid out as rows that each have the budget."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..backends import select_kernels
from ..problem.weight_budget import kept, row_length
from ..ranks import top_mask, total
from .groups import Group, is_dense, slack
from .shards import local, shard_group

States = Mapping[Tensor, dict[str, Any]]


def state_dtype(p: Tensor) -> torch.dtype:
    """Updates are too small for 16-bit floats, so their state is float32."""
    return torch.promote_types(p.dtype, torch.float32)


def new_buffer(p: Tensor) -> Tensor:
    return torch.zeros_like(p, dtype=state_dtype(p), memory_format=torch.contiguous_format)


class Unit:
    """One parameter, or under scope="global" a group's parameters, for the length of a step."""

    def __init__(self, params: Sequence[Tensor], group: Group, states: States) -> None:
        self.params, self.group = params, group
        self.states = [states[p] for p in params]
        self.sizes = [local(p).numel() for p in params]
        self.device = local(params[0]).device
        self.kernels = select_kernels("auto", self.device)
        self.lr = float(group["lr"])
        self.shards = shard_group(params[0])
        by_rows = group["scope"] == "row" and params[0].dim() > 1
        if group["pattern"] is not None or by_rows:
            length = group["pattern"][1] if group["pattern"] else row_length(params[0].shape)
            self.shape, self.split = (sum(self.sizes) // length, length), False
        else:
            length = sum(p.numel() for p in params)
            self.shape, self.split = (1, sum(self.sizes)), self.shards is not None
        target = kept(group, length)
        self.length, self.keep = length, target + int((length - target) * slack(group))
        self.lam = (group["lam"] or 0.0) * (1 - slack(group))

    @property
    def dense(self) -> bool:
        return self.keep >= self.length and not self.lam

    def join(self, tensors: Sequence[Any]) -> Tensor:
        """One tensor per parameter, as rows. This is a view where it can be, and else a copy."""
        flat = [local(t).detach().reshape(-1).to(state_dtype(t)) for t in tensors]
        return (flat[0] if len(flat) == 1 else torch.cat(flat)).contiguous().view(self.shape)

    def spread(self, rows: Tensor, tensors: Sequence[Any]) -> None:
        """The reverse of `join`."""
        for part, tensor in zip(rows.view(-1).split(self.sizes), tensors, strict=True):
            target = local(tensor)
            if part.data_ptr() != target.data_ptr():
                target.copy_(part.view(target.shape))

    def read(self, key: str) -> Tensor:
        return self.join([state[key] for state in self.states])

    def write(self, key: str, rows: Tensor) -> None:
        self.spread(rows, [state[key] for state in self.states])

    def gradient(self) -> Tensor:
        grads = [new_buffer(p) if p.grad is None else p.grad for p in self.params]
        return self.join([g.to_dense() if g.is_sparse else g for g in grads])

    def weights(self) -> Tensor:
        """Half-precision weights come from their master copy, unless the user has changed them."""
        sources = []
        for p, state in zip(self.params, self.states, strict=True):
            weight, master = local(p), local(state.get("master"))
            exact = master is None
            sources.append(weight if exact else master.where(master.to(p.dtype) == weight, weight))
        return self.join(sources)

    def store(self, rows: Tensor) -> None:
        self.spread(rows, self.params)
        for p, state, part in zip(
            self.params, self.states, rows.view(-1).split(self.sizes), strict=True
        ):
            torch.autograd.graph.increment_version(p)
            if "master" in state:
                local(state["master"]).view(-1).copy_(part)

    def threshold(self, rows: Tensor, step: float = 0.0) -> Tensor:
        """Apply the budget's proximal operator, in place."""
        if self.keep == 0:
            rows.zero_()
        elif self.keep < self.length and self.split:
            rows.masked_fill_(~top_mask(rows[0], self.keep, self.sizes, self.shards), 0)
        elif self.keep < self.length and rows.numel():
            self.kernels.hard_threshold(rows, self.keep, rows)
        elif self.lam and rows.numel():
            self.kernels.prox_l0(rows.view(-1), 2 * step * self.lam, None, rows.view(-1))
        return rows

    def project(self) -> None:
        """Meet a constraint without taking a step."""
        if self.keep < self.length:
            self.store(self.threshold(self.weights()))

    def nonzeros(self) -> int:
        count = torch.stack([torch.count_nonzero(local(p)) for p in self.params]).sum()
        return int(total(count, self.shards))


def units_of(params: Sequence[Tensor], group: Group, states: States) -> Iterator[Unit]:
    params = [p for p in params if p.numel()]
    if group["scope"] == "global" and not is_dense(group) and params:
        yield Unit(params, group, states)
    else:
        yield from (Unit([p], group, states) for p in params)


def moving_units(groups: Sequence[Group], states: States, moving: set[Tensor]) -> list[Unit]:
    """The units of the parameters that take this step.

    A parameter comes under the budget with its first gradient. In a later step without one, it
    keeps its values as far as the budget allows, and they count against a global budget.
    """
    units = []
    for group in groups:
        joined = [p for p in group["params"] if states.get(p)]
        for unit in units_of(joined, group, states):
            active = [p for p in unit.params if p in moving]
            if len(active) == len(unit.params):
                units.append(unit)
                continue
            unit.project()
            if active:
                part = Unit(active, group, states)
                if group["pattern"] is None and unit.keep < unit.length:
                    part.keep = min(part.length, unit.keep - unit.nonzeros() + part.nonzeros())
                units.append(part)
    return units
