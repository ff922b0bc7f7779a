"""A pack is units that take their step together, so that its overhead is paid once."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from torch import Tensor

from .flat import Flat
from .shards import is_dtensor
from .units import Unit
from .working_sets import round_length

# A pack's weights and gradients are copied. That pays for a unit of up to _ALONE weights, and
# _CAPACITY bounds the memory that it takes.
_ALONE, _CAPACITY = 1 << 19, 1 << 22


class Stack(NamedTuple):
    """Neighbours in a pack that have one shape and budget, and so form one table of rows."""

    unit: Unit  # the first of them
    first: int  # its number in the pack
    number: int  # of units
    offset: int  # of its first weight in the pack

    def rows(self, vector: Tensor) -> Tensor:
        rows, length = self.unit.shape
        own = vector[self.offset : self.offset + self.number * self.unit.size]
        return own.view(self.number * rows, length)


class Pack(Flat):
    """Units of one group, device, dtype and age. Either all are dense, or none is."""

    def __init__(self, units: Sequence[Unit]) -> None:
        super().__init__([p for unit in units for p in unit.params], units[0].everyone)
        self.units, self.unit, self.group = units, units[0], units[0].group
        self.stacks: list[Stack] = []
        first = offset = 0
        for _, alike in groupby(units, _layout):
            unit, *others = alike
            self.stacks.append(Stack(unit, first, 1 + len(others), offset))
            first, offset = first + 1 + len(others), offset + (1 + len(others)) * unit.size


def _layout(unit: Unit) -> tuple[int, int, int]:
    return unit.size, unit.length, unit.keep


def packs_of(units: Sequence[Unit]) -> Iterator[Pack]:
    """The same units always give the same packs, so their state can stay in one buffer."""
    kinds: dict[object, list[Unit]] = {}
    for unit in units:
        p, age = unit.params[0], unit.states[0]["step"]
        alone = unit.size > _ALONE or len(unit.params) > 1 or is_dtensor(p)
        kind = (id(unit.group), unit.device, p.dtype, age, unit.dense, not unit.keep)
        kinds.setdefault(unit if alone else (*kind, round_length(unit)), []).append(unit)
    for kind_units in kinds.values():
        members: list[Unit] = []
        size = 0
        for unit in sorted(kind_units, key=_layout):
            if members and size + unit.size > _CAPACITY:
                yield Pack(members)
                members, size = [], 0
            members.append(unit)
            size += unit.size
        yield Pack(members)
