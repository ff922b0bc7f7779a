"""From typed columns to a design matrix."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

ABSENT = "(missing)"  # the level of a missing value


@dataclass(frozen=True)
class Feature:
    """A column of the design matrix: a numeric column, or the indicator of one level."""

    name: str
    column: str
    level: str | None = None

    def values(self, column: pd.Series, fill: float | None) -> np.ndarray:
        if self.level is None:
            return (column if fill is None else column.fillna(fill)).to_numpy(float)
        if self.level == ABSENT and fill is not None:
            return column.isna().to_numpy(float)
        return (column.fillna(ABSENT) == self.level).to_numpy(float)


def list_features(levels: Mapping[str, Sequence[str | None]]) -> list[Feature]:
    """None stands for the column's numbers. An indicator is named as in R, unless that is taken."""
    pairs = [(name, level) for name, own in levels.items() for level in own]
    uses = Counter(name + (level or "") for name, level in pairs)
    features = []
    for name, level in pairs:
        short = name + (level or "")
        features.append(
            Feature(f"{name}={level}" if level and uses[short] > 1 else short, name, level)
        )
    return features


def check_memory(rows: int, columns: int) -> None:
    """Refuse a table of floats that would take more than half of the machine's memory."""
    if hasattr(os, "sysconf"):
        needed, memory = (
            8 * rows * columns,
            os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
        )
        if 2 * needed > memory:
            raise MemoryError(
                f"{rows} rows of {columns} columns need {needed / 2**30:.1f} GiB, more than half "
                f"of this machine's {memory / 2**30:.1f} GiB. Use fewer rows or columns."
            )


def design_matrix(
    columns: Mapping[str, pd.Series],
    rows: np.ndarray,
    features: list[Feature],
    fills: Mapping[str, float],
) -> np.ndarray:
    """For the rows that are true."""
    check_memory(int(rows.sum()), len(features))
    X = np.empty((int(rows.sum()), len(features)), order="F")
    for j, feature in enumerate(features):
        X[:, j] = feature.values(columns[feature.column], fills.get(feature.column))[rows]
    return X
