"""The levels of a column of text, and which of them get an indicator."""

from collections import defaultdict
from collections.abc import Sequence

import pandas as pd

from .settings import fold, listed, notice

MAX_LEVELS = 1000
_RARE_ROWS, _MANY_RARE = 10, 50  # so many levels, each with fewer rows than that, are pooled
_LONGEST_CODE = 2  # where no level is longer, case may matter, as in AA, Aa and aa


def _spelling(level: str) -> str:
    return fold(level).replace(" ", "")


def with_one_spelling(column: pd.Series) -> pd.Series:
    """Levels that differ only in case or spaces, under the commonest of their spellings."""
    alike = defaultdict(list)
    for level in (
        column.value_counts().sort_index().sort_values(ascending=False, kind="stable").index
    ):
        alike[_spelling(level)].append(level)
    groups = [group for group in alike.values() if len(group) > 1]
    if not groups:
        return column
    example = listed(groups[0])
    fact = f"column {column.name!r} has levels that differ only in case or spaces ({example})"
    if max(map(len, alike)) <= _LONGEST_CODE:
        notice(f"{fact}. They may be codes, so they are kept apart.")
        return column
    notice(f"{fact}; they are merged. To keep them apart, name the column with --text.")
    return respelled(column, [group[0] for group in alike.values()])


def respelled(column: pd.Series, levels: Sequence[str]) -> pd.Series:
    """Each cell as the level that it is, or else as the only one that it is a spelling of."""
    alike, known = defaultdict(list), set(levels)
    for level in levels:
        alike[_spelling(level)].append(level)
    others = (x for x in column.dropna().unique() if x not in known)
    changes = {x: alike[_spelling(x)][0] for x in others if len(alike[_spelling(x)]) == 1}
    return column.map(lambda x: changes.get(x, x), na_action="ignore") if changes else column


def indicated_levels(column: pd.Series, pool: bool) -> list[str]:
    """All but the first, which is the baseline. If many are rare, the baseline is all of those."""
    counts = column.value_counts().sort_index()
    if len(counts) > MAX_LEVELS:
        raise ValueError(
            f"Text column {column.name!r} has {len(counts)} levels, and the limit is {MAX_LEVELS}. "
            "Leave it out with --exclude."
        )
    rare = counts < _RARE_ROWS
    if not pool or rare.sum() < _MANY_RARE:
        return list(counts.index[1:])
    fate = "the column is left out" if rare.all() else "they count as one level"
    notice(
        f"{rare.sum()} of the {len(counts)} levels of column {column.name!r} have fewer than "
        f"{_RARE_ROWS} rows each, so {fate}. To use them all, name the column with --text."
    )
    return list(counts.index[~rare])
