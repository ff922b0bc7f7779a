"""From typed columns to a design matrix."""

import os
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .columns import UNNAMED
from .settings import fold, notice

MAX_LEVELS = 1000
_ROW_NAMES = {UNNAMED, "id", "index", "row", "row.names", "rownames", "row_names", "unnamed: 0"}


@dataclass(frozen=True)
class Feature:
    """A column of the design matrix: a numeric column, or the indicator of one level of text."""

    name: str
    column: str
    level: str | None = None

    def values(self, frame: pd.DataFrame) -> np.ndarray:
        column = frame[self.column]
        return (column if self.level is None else column == self.level).to_numpy(float)


def is_text(column: pd.Series) -> bool:
    return column.dtype.kind != "f"


def _names_rows(column: pd.Series, first: bool) -> bool:
    if is_text(column):
        return column.count() > 2 and column.nunique() > 0.9 * column.count()
    named_so = first and fold(str(column.name)) in _ROW_NAMES
    return named_so and column.is_unique and bool((column % 1 == 0).all())


def usable_rows_and_columns(frame: pd.DataFrame, target: str) -> pd.DataFrame:
    """Leave out row names, mostly missing columns, and then the rows with a missing value."""
    labelled, unusable = frame[target].notna(), []
    for position, (name, column) in enumerate(frame.items()):
        missing = int((column.isna() & labelled).sum())
        if name != target and _names_rows(column, position == 0):
            notice(f"left out column {name!r}, which holds row names.")
            unusable.append(name)
        elif 2 * missing > labelled.sum():
            notice(f"left out column {name!r}: {missing} of {labelled.sum()} values are missing.")
            unusable.append(name)
    frame = frame.drop(columns=unusable)
    gaps = frame.isna()
    dropped = gaps.any(axis=1)
    if dropped.any():
        counts = gaps.sum().sort_values(ascending=False, kind="stable")
        causes = ", ".join(f"{count} in {name!r}" for name, count in counts[:3].items() if count)
        summary = f"{dropped.sum()} of {len(frame)} rows have missing values ({causes})"
        if dropped.all():
            raise ValueError(f"{summary}. Leave out columns with --exclude.")
        notice(f"{summary}; dropped them.")
        frame = frame[~dropped]
    return frame


def text_levels(frame: pd.DataFrame) -> dict[str, list[str]]:
    levels = {
        str(name): sorted(column.unique()) for name, column in frame.items() if is_text(column)
    }
    for name, values in levels.items():
        if len(values) > MAX_LEVELS:
            raise ValueError(
                f"Text column {name!r} has {len(values)} levels, and the limit is {MAX_LEVELS}. "
                "Leave it out with --exclude."
            )
    return levels


def list_features(columns: list[str], levels: dict[str, list[str]]) -> list[Feature]:
    """Each level after the first gets an indicator, named as R would unless that name is taken."""
    pairs = [(name, level) for name in columns for level in levels.get(name, [None, None])[1:]]  # type: ignore[list-item]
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


def design_matrix(frame: pd.DataFrame, features: list[Feature]) -> np.ndarray:
    check_memory(len(frame), len(features))
    X = np.empty((len(frame), len(features)), order="F")
    for j, feature in enumerate(features):
        X[:, j] = feature.values(frame)
    return X
