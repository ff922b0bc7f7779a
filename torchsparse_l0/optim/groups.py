"""The settings of a parameter group: how they are filled in, checked, and read as a budget."""

from typing import Any

import torch
from torch import Tensor

from ..checks import check_choice, check_count, check_number
from ..kernels.common import KEY_FORMATS
from ..problem.budget import check_one_budget
from .shards import check_sharding

Group = dict[str, Any]

BUDGETS = ("s", "lam", "sparsity", "pattern")


def complete(group: Group, defaults: Group) -> Group:
    """A copy in which a budget that the group names replaces the default one, of whatever kind."""
    if any(name in group for name in BUDGETS):
        return {**defaults, **dict.fromkeys(BUDGETS), **group}
    return {**defaults, **group}


def is_dense(group: Group) -> bool:
    return all(group[name] is None for name in BUDGETS)


def check_group(group: Group) -> None:
    """Check the settings, and turn them into plain Python values, which any loader accepts."""
    if not isinstance(group["lr"], Tensor):
        group["lr"] = check_number("lr", group["lr"])
    check_choice("scope", group["scope"], ("tensor", "row", "global"))
    group["ramp"] = check_count("ramp", group["ramp"])
    for p in group["params"]:
        if p.dtype not in KEY_FORMATS or p.layout != torch.strided:
            raise TypeError(
                f"Parameters must be dense real floats, but one is {p.dtype}, {p.layout}."
            )
    if not is_dense(group):
        name = check_one_budget(**{name: group[name] for name in BUDGETS})
        group[name] = check_budget(name, group[name], [p.shape for p in group["params"]])
        if group["scope"] == "global" and len({p.device for p in group["params"]}) > 1:
            raise ValueError("scope='global' needs all of the group's parameters on one device.")
    check_sharding(group["params"], group["scope"], group["pattern"])


def check_budget(name: str, value: Any, shapes: list[torch.Size]) -> Any:
    """The budget called `name`, checked against the shapes of the weights that it covers."""
    if name == "s":
        return check_count(name, value)
    if name != "pattern":
        number = check_number(name, value)
        if name == "sparsity" and number > 1:
            raise ValueError(f"sparsity={value} is not valid; it is a fraction from 0 to 1.")
        return number
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise TypeError(f"pattern must be a pair such as (2, 4), but it is {value!r}.")
    n, m = check_count("pattern[0]", value[0]), check_count("pattern[1]", value[1], 1)
    if n > m:
        raise ValueError(f"pattern={value} keeps {n} of {m} weights; n must be at most m.")
    for shape in shapes:
        if row_length(shape) % m:
            raise ValueError(
                f"pattern={value} needs a multiple of {m} inputs, but a weight of shape "
                f"{tuple(shape)} has {row_length(shape)}."
            )
    return n, m


def row_length(shape: torch.Size) -> int:
    """A row is everything that feeds one output. A vector is one row."""
    return shape[1:].numel() if len(shape) > 1 else shape.numel()


def kept(budget: Group, length: int) -> int:
    """How many of `length` weights an `s`, `sparsity` or `pattern` budget keeps."""
    if budget["pattern"] is not None:
        return budget["pattern"][0]
    if budget["sparsity"] is not None:
        return length - round(budget["sparsity"] * length)
    return length if budget["s"] is None else min(budget["s"], length)


def slack(group: Group) -> float:
    """The share of the budget that is not in force in the coming step: 1 is dense, 0 is none."""
    return max(0.0, 1 - (group["step"] + 1) / group["ramp"]) ** 3 if group["ramp"] else 0.0
