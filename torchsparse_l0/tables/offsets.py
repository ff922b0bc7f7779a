"""Columns that are added to a prediction with no coefficient."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

OFFSETS = ("offset", "exposure")  # the flags


def refuse_below(column: pd.Series, flag: str, is_zero_too_little: bool) -> None:
    if (bad := column <= 0 if is_zero_too_little else column < 0).any():
        row, least = bad.idxmax(), "above zero" if is_zero_too_little else "that are not negative"
        raise ValueError(
            f"{flag} needs numbers {least}, but {column.name!r} has {column[row]:g} in row {row}."
        )


def offset_from(columns: Mapping[str, pd.Series]) -> np.ndarray | None:
    """By flag. An exposure enters by its logarithm."""
    if "exposure" in columns:
        refuse_below(columns["exposure"], "--exposure", True)
    parts = [np.log(x) if flag == "exposure" else x for flag, x in columns.items()]
    return np.sum(parts, 0, float) if parts else None
