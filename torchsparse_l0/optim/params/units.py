"""A unit is the weights that share a budget rule, laid out as rows that each have the budget."""

import warnings
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ...backends import select_kernels
from ...budgets import AXES, Budget, kept, row_length, slice_count, slice_sums
from ...ranks import top_mask, total
from .flat import Flat, States
from .groups import Group, is_dense, is_on_gpu, slack, structure_of
from .shards import local, shard_group


class Unit(Flat):
    """One parameter, or under scope="global" a group's parameters, for the length of a step."""

    def __init__(self, params: Sequence[Tensor], group: Group, states: States) -> None:
        super().__init__(params, states)
        self.group, self.size = group, sum(self.sizes)
        self.kernels = select_kernels(group["backend"], self.device)
        self.shards = shard_group(params[0])
        self.whole_size = sum(p.numel() for p in params)  # over all shards
        self.structure = structure_of(group)
        by_rows = group["scope"] == "row" and params[0].dim() > 1
        if group["pattern"] is not None or by_rows:
            length = group["pattern"][1] if group["pattern"] else row_length(params[0].shape)
            self.shape, self.split = (self.size // length, length), False
        else:
            length = sum(slice_count(p, self.structure) for p in params)
            self.shape, self.split = (1, self.size), self.shards is not None
        self.length, self.target = length, kept(group, length)
        self.keep = self.target + int((length - self.target) * slack(group))
        self.lam = (group["lam"] or 0.0) * (1 - slack(group))

    @property
    def lr(self) -> float:
        """A rate that a scheduler has left below zero counts as zero."""
        return max(float(self.group["lr"]), 0.0)

    @property
    def rate(self) -> float | Tensor:
        """`lr`, left on the GPU if it is there, since reading it would make the host wait."""
        lr = self.group["lr"]
        return lr.detach().to(self.device).reshape(()).clamp(min=0) if is_on_gpu(lr) else self.lr

    @property
    def dense(self) -> bool:
        return self.keep >= self.length and not self.lam

    def _shaped(self, vector: Tensor) -> list[Tensor]:
        parts = vector.view(-1).split(self.sizes)
        return [part.view(p.shape) for part, p in zip(parts, self.params, strict=True)]

    def slice_sums(self, vector: Tensor) -> Tensor:
        """With a structure: one sum for each slice, from one value for each weight."""
        return torch.cat(
            [slice_sums(part, self.group["structure"]).view(-1) for part in self._shaped(vector)]
        )

    def mask_slices(self, vector: Tensor, stays: Tensor) -> Tensor:
        """Zero the other slices, in place."""
        masks, axis = (
            stays.split([slice_count(p, self.structure) for p in self.params]),
            AXES[self.group["structure"]],
        )
        for part, mask in zip(self._shaped(vector), masks, strict=True):
            (part.movedim(axis, -1) if part.dim() > 1 else part.view(-1)).masked_fill_(~mask, 0)
        return vector

    def threshold(self, rows: Tensor, step: float | Tensor = 0.0) -> Tensor:
        """Apply the budget's proximal operator, in place."""
        if not self.structure:
            return self._threshold(rows, step)
        lengths = self.slice_sums(rows.square()).sqrt()
        return self.mask_slices(rows, self._threshold(lengths[None], step)[0] != 0)

    def _threshold(self, rows: Tensor, step: float | Tensor) -> Tensor:
        if 0 < self.keep < self.length and self.split:
            rows.masked_fill_(~top_mask(rows[0], self.keep, self.sizes, self.shards), 0)
        elif self.lam and isinstance(step, Tensor):
            rows.masked_fill_(rows.abs() <= (2 * self.lam * step).sqrt(), 0)
        elif not self.dense:
            length = 0.0 if isinstance(step, Tensor) else step  # only a price depends on it
            Budget(self.keep, self.lam).threshold(rows, length, self.kernels, rows)
        return rows

    def project(self) -> None:
        """Meet a constraint without taking a step."""
        if self.keep < self.length:
            self.store(self.threshold(self.weights()))

    def nonzeros(self) -> int:
        count = torch.stack([counted(local(p) != 0, self.group) for p in self.params]).sum()
        return int(total(count, self.shards))


def counted(support: Tensor, group: Group) -> Tensor:
    """What a parameter's mask of nonzeros takes of its group's budget."""
    structure = structure_of(group)
    return (slice_sums(support, structure) if structure else support).count_nonzero()


def units_of(params: Sequence[Tensor], group: Group, states: States) -> Iterator[Unit]:
    params = [p for p in params if not is_lazy(p) and p.numel()]
    if group["scope"] == "global" and not is_dense(group) and params:
        yield Unit(params, group, states)
    else:
        yield from (Unit([p], group, states) for p in params)


def moving_units(groups: Sequence[Group], states: States, moving: set[Tensor]) -> list[Unit]:
    """The units of the parameters that take this step.

    A parameter comes under the budget with its first gradient. In a later step without one, it
    keeps its values as far as the budget allows, and all of them if it is frozen. They count
    against a global budget.
    """
    units = []
    for group in groups:
        joined = [p for p in group["params"] if states.get(p)]
        for whole in units_of(joined, group, states):
            active = [p for p in whole.params if p in moving]
            if len(active) == len(whole.params):
                units.append(whole)
                continue
            unit = beside_frozen(whole, [p for p in whole.params if p.requires_grad or p in moving])
            if unit is None:
                continue
            if len(active) == len(unit.params):
                units.append(unit)
                continue
            unit.project()
            if active:
                units.append(_remainder(unit, active))
    return units


def _remainder(unit: Unit, params: Sequence[Tensor]) -> Unit:
    """A part of the unit, with the budget that the other parameters' nonzeros leave to it."""
    part = Unit(params, unit.group, unit.everyone)
    if unit.group["pattern"] is None and unit.keep < unit.length:
        others = unit.nonzeros() - part.nonzeros()
        part.keep, part.target = min(part.length, unit.keep - others), unit.target - others
    return part


def beside_frozen(unit: Unit, free: Sequence[Tensor]) -> Unit | None:
    """The unit of the parameters `free`, while the others keep every weight that they have."""
    if len(free) == len(unit.params):
        return unit
    if not free:
        return None
    part = _remainder(unit, free)
    if part.target > 0 or not unit.target:
        part.keep = max(part.keep, 0)
        return part
    warnings.warn(
        f"Frozen parameters fill the whole global budget of {unit.target} nonzeros, so it does not "
        "hold. The others keep their proportional share. Freeze layers once the ramp has ended.",
        stacklevel=2,
    )
    part.keep, part.target = (-(-n * part.length // unit.length) for n in (unit.keep, unit.target))
    return part
