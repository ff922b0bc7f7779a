"""Numbers as people write them: either decimal mark, digit groups, currency and percent signs."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

_GAPS = " \u00a0\u202f\u2009'’"
_CURRENCY = "[$€£¥]"


def _pattern(decimal: str) -> str:
    mark, group = re.escape(decimal), f"[{',' if decimal == '.' else '.'}{_GAPS}]"
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}}|[0-9]+)"
    digits = rf"(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+]?[0-9]+)?"
    sign, gap = "[-+−–]?", f"[{_GAPS}]?"
    prefix = f"(?:{sign}(?:{_CURRENCY}{gap})?|{_CURRENCY}{gap}{sign})"
    amount = rf"{prefix}{digits}(?:{gap}(?:{_CURRENCY}|%))?"
    return rf"{amount}|\({amount}\)"


_NUMBER = {decimal: re.compile(_pattern(decimal)) for decimal in ".,"}

# What stands in a column of numbers or dates where there is none. In text these may be levels.
_MARK = re.compile(
    r"[-–—._*/?x]+|#[a-z/0]+[!?]|n[./]? ?[adr]\.?|k\.? ?a\.?|none|nil|nat|null|nan|missing|\\n"
    r"|not (?:available|applicable|detected|measured)|[<b]? ?(?:lo[dq]|dl|ql|lloq)",
    re.IGNORECASE,
)
_LIMIT = re.compile(r"^(?:[<>]=?|[≤≥]) *")


def is_mark(cell: str) -> bool:
    return bool(_MARK.fullmatch(cell))


def without_limit(cell: str) -> str:
    """A censored value, such as <0.01, as its limit."""
    return _LIMIT.sub("", cell)


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def decimal_mark(cells: Iterable[str], plain_point: bool) -> str | None:
    """The decimal mark that these cells use, or None if they have none.

    1,234 and 1.234 read both ways, so other cells must settle them. If none does, 1.234 is taken
    at face value only with `plain_point`.
    """
    only: dict[str, str] = {}
    both = None
    for cell in cells:
        if "." in cell or "," in cell:
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
            if len(fits) == 1:
                only.setdefault(fits[0], cell)
            elif fits and ("," in cell or not plain_point):
                both = cell
    if len(only) == 2:
        raise ValueError(
            f"The file has both {only['.']!r} and {only[',']!r}, so its decimal mark is unclear. "
            "Give it with --decimal."
        )
    if both and not only:
        raise ValueError(
            f"{both!r} could have a decimal mark or a thousands separator. Give the file's decimal "
            "mark with --decimal . or --decimal ,"
        )
    return next(iter(only), None)


def parse_numbers(cells: pd.Series, decimal: str) -> pd.Series:
    """The value of each cell of text, or NaN where it is not a number."""
    codes, distinct = pd.factorize(cells)
    dropped = str.maketrans("−–", "--", f"{',' if decimal == '.' else '.'}{_GAPS}$€£¥%()")

    def value(cell: str) -> float:
        if not _NUMBER[decimal].fullmatch(cell):
            return np.nan
        number = float(cell.translate(dropped).replace(",", "."))
        return number * (-1 if cell[0] == "(" else 1) / (100 if "%" in cell else 1)

    return pd.Series(np.array([*map(value, distinct), np.nan])[codes], index=cells.index)
