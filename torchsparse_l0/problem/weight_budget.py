"""Budgets on a weight tensor: `s`, `lam`, `sparsity` or `pattern`."""

from collections.abc import Mapping
from typing import Any

import torch

from ..checks import check_count, check_number

BUDGETS = ("s", "lam", "sparsity", "pattern")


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


def kept(budget: Mapping[str, Any], length: int) -> int:
    """How many of `length` weights an `s`, `sparsity` or `pattern` budget keeps."""
    if budget["pattern"] is not None:
        return budget["pattern"][0]
    if budget["sparsity"] is not None:
        return length - round(budget["sparsity"] * length)
    return length if budget["s"] is None else min(budget["s"], length)
