"""Which rows are fitted: not a closing total, and not those that lack too much."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .settings import notice

_TOTAL = re.compile(
    r"(?:grand |overall |sub-?)?(?:totals?|totale|totaal|sum|summe|gesamt\w*)(?: ?\(.*\))?\W*",
    re.IGNORECASE,
)
_MEAN = re.compile(r"(?:mean|average)\W*", re.IGNORECASE)  # elsewhere than first, it may be a level
_MOST_TOTALS, _FEWEST_SUMMED = 3, 5
_FEW_ROWS = 0.1  # the share of the rows that may be dropped for their missing values
_FEWEST_VALUES = 10  # with which a mostly missing column is still used


def _is_total(cells: pd.DataFrame, end: int) -> bool:
    """Whether this row is labelled as a total of those above it, or is their sum."""
    if end < _FEWEST_SUMMED:
        return False
    row = cells.iloc[end].dropna()
    for name, label in row.items():
        for kind in (_TOTAL, _MEAN) if name == cells.columns[0] else (_TOTAL,):
            if isinstance(label, str) and kind.fullmatch(label.strip()):
                above = cells[name].iloc[: end - _MOST_TOTALS].dropna().unique()
                if not any(kind.fullmatch(str(cell).strip()) for cell in above):
                    return True
    summed = 0
    for name, value in row.items():
        if cells[name].dtype.kind in "iuf":
            above = cells[name].iloc[:end]
            if above.abs().max() < abs(value) and np.isclose(above.sum(), value, 1e-4, 0):
                summed += 1
            elif not above.min() <= value <= above.max():  # as a mean would be
                return False
    return summed > max(1, sum(cells[name].dtype.kind in "iuf" for name in row.index) / 2)


def data_rows(cells: pd.DataFrame) -> np.ndarray:
    """False for the rows that are empty, and for totals at the end."""
    rows = np.zeros(len(cells), bool)
    for _, column in cells.items():
        rows |= column.notna().to_numpy()
    for end in np.flatnonzero(rows)[::-1][:_MOST_TOTALS]:
        if not _is_total(cells, end):
            break
        notice(f"left out row {cells.index[end]}, which is a total of the rows above it.")
        rows[end] = False
    return rows


def _causes(gaps: dict[str, np.ndarray]) -> str:
    counts = sorted(((int(x.sum()), name) for name, x in gaps.items()), key=lambda x: -x[0])
    return ", ".join(f"{count} in {name!r}" for count, name in counts[:3] if count)


def settle_missing(
    columns: dict[str, pd.Series], needed: Sequence[str], incomplete: str
) -> tuple[np.ndarray, list[str], list[str]]:
    """The rows to fit, the columns to leave out, and those whose missing values are filled in.

    A row that lacks a `needed` column is always dropped.
    """
    lost = {name: columns[name].isna().to_numpy() for name in needed}
    rows = ~np.any(list(lost.values()), 0)
    gaps = {n: x.isna().to_numpy() & rows for n, x in columns.items() if n not in needed}
    gaps, count = {name: gap for name, gap in gaps.items() if gap.any()}, int(rows.sum())
    sparse, unusable = [name for name, gap in gaps.items() if 2 * gap.sum() > count], []
    for name in sparse:
        if incomplete == "drop" or count - gaps[name].sum() < _FEWEST_VALUES:
            notice(
                f"left out column {name!r}: {gaps.pop(name).sum()} of {count} values are missing."
            )
            unusable.append(name)
    others = {name: gap for name, gap in gaps.items() if name not in sparse}
    cost = np.any([np.zeros_like(rows), *others.values()], 0)
    if incomplete == "drop" or (incomplete == "auto" and cost.sum() <= _FEW_ROWS * count):
        rows, lost = rows & ~cost, lost | others
        gaps = {name: gap & rows for name, gap in gaps.items() if (gap & rows).any()}
    if not rows.all():
        summary = f"{(~rows).sum()} of {len(rows)} rows have missing values ({_causes(lost)})"
        if not rows.any():
            way_out = " Leave out columns with --exclude, or give --incomplete fill." * bool(count)
            raise ValueError(f"{summary}, so there is nothing to fit.{way_out}")
        keep = " To keep those with a target, give --incomplete fill." * bool(rows.sum() < count)
        notice(f"{summary}; dropped them.{keep}")
    if gaps:
        notice(
            f"kept {np.any(list(gaps.values()), 0).sum()} rows that have missing values "
            f"({_causes(gaps)}). In text, missing is a level; a number is filled in with the "
            "median, and gets an indicator. To drop such rows, give --incomplete drop."
        )
    return rows, unusable, list(gaps)
