"""From the cells of a file to named columns, each of numbers or of text."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .numbers import decimal_mark, parse_numbers
from .settings import MISSING, Settings, fold

UNNAMED = "(unnamed)"


def name_columns(header: Sequence[str], frame: pd.DataFrame) -> pd.DataFrame:
    """Put the header on the columns, and drop the empty rows and the empty unnamed columns."""
    frame = frame.dropna(how="all")
    names = [" ".join(name.split()) for name in header]
    while names and not names[-1]:
        names.pop()
    filled = frame.notna().mean()
    if len(filled) > len(names) and filled.iloc[len(names)] > 0.5 and all(names):
        names.insert(0, "")  # R writes no header cell above its row names
    names += [""] * (frame.shape[1] - len(names))
    used = [i for i, name in enumerate(names) if name or filled.iloc[i]]
    for i in used[1:]:
        if not names[i]:
            line = frame.iloc[:, i].first_valid_index()
            raise ValueError(
                f"Row {line} has a value in column {i + 1}, which has no name in the header. "
                "Quote cells that hold the delimiter, or give --delimiter."
            )
    names = [names[i] or UNNAMED for i in used]
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"The header has {count} columns named {name!r}; rename all but one.")
    return frame.iloc[:, used].set_axis(names, axis=1)


def as_text(column: pd.Series, settings: Settings) -> pd.Series:
    """Trimmed strings, with NaN where the value is missing."""
    present = column.dropna()
    if present.dtype.kind == "f" and (present % 1 == 0).all() and (present.abs() < 2**53).all():
        present = present.astype(np.int64)
    cells = present.astype(str).str.strip().str.normalize("NFC")
    return cells[~cells.isin([*MISSING, *settings.missing])].reindex(column.index)


def typed(
    column: pd.Series, settings: Settings, decimal: str | None, numeric: bool | None = None
) -> pd.Series:
    """Floats or text. Unless `numeric` says which, a column is what most of its cells are."""
    if numeric is False or fold(str(column.name)) in map(fold, settings.text):
        return as_text(column, settings)
    if column.dtype.kind in "biuf":
        values = column.astype(np.float64)
        codes = parse_numbers(pd.Series(settings.missing, dtype=object), decimal or ".")
        values = values.mask(values.isin(codes)) if len(codes) else values
    else:
        cells = as_text(column, settings)
        values = parse_numbers(cells, decimal or ".")
        other = parse_numbers(cells, "." if decimal == "," else ",")
        if decimal is None and 2 * max(values.count(), other.count()) > cells.count():
            values = parse_numbers(cells, decimal_mark(cells.dropna().unique(), True) or ".")
        elif other.count() == cells.count() > values.count():
            values = other  # every cell of this column reads only the other way
        strays = cells[values.isna()].dropna()
        if not numeric and len(strays) >= max(values.count(), 1):
            return cells
        if len(strays):
            raise ValueError(
                f"Column {column.name!r} holds numbers, but row {strays.index[0]} has "
                f"{strays.iloc[0]!r}. If that marks a missing value, give it with --missing; if "
                "the column is categories, name it with --text."
            )
    infinite = values[np.isinf(values)]
    if len(infinite):
        raise ValueError(
            f"Column {column.name!r} has {infinite.iloc[0]} in row {infinite.index[0]}. To drop "
            "such rows, give that value with --missing."
        )
    return values.rename(column.name)
