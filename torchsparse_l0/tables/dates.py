"""Dates as people write them, read as days since 1970."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

_MONTHS = "january february march april may june july august september october november december"
_NAMES = {
    name[:length]: place
    for place, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, len(name))
}
_MONTH = rf"(?P<name>{'|'.join(_NAMES)})\.?"
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<year>\d{4}|\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_CLOCK = (
    r"(?:(?:,? +|[T:])(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|gmt)?(?P<zone>[-+]\d\d(?::?\d\d)?)?)?"
)
_SPELLINGS = [
    re.compile(_WEEKDAY + spelling + _CLOCK, re.IGNORECASE | re.ASCII)
    for spelling in (
        r"(?P<year>\d{4})(?P<by>[-/.])(?P<month>\d\d?)(?P=by)(?P<day>\d\d?)",
        rf"(?P<a>\d\d?)(?P<by>[-/]|\.(?=\d\d\.|\d\.\d{{4}}))(?P<b>\d\d?)(?P=by){_YEAR}",
        rf"{_DAY}[-/ ]?{_MONTH}[-/, ]*{_YEAR}",
        rf"{_MONTH}[-/ ]{_DAY}[-/, ]+{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]{_MONTH}(?:[-/ ]{_DAY})?",
        rf"{_MONTH}[-/, ]+(?P<year>\d{{4}})",
        r"(?P<year>(?:19|20)\d\d)[-/m](?P<month>0[1-9]|1[0-2])",
        r"(?P<month>0?[1-9]|1[0-2])/(?P<year>(?:19|20)\d\d)",
        r"(?P<year>(?:19|20)\d\d)[- ]?q(?P<quarter>[1-4])",
    )
]
_LAST_SHORT_YEAR = 68  # as in POSIX, 68 is 2068 and 69 is 1969
_DIGITS_ONLY = re.compile(r"((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")


def _parts(cell: str) -> dict[str, str] | None:
    matches = (spelling.fullmatch(cell) for spelling in _SPELLINGS)
    return next((found.groupdict("") for found in matches if found), None)


def is_date(cell: str) -> bool:
    return _parts(cell) is not None


def with_dashes(cell: str) -> str:
    """20240131 as 2024-01-31. Any other cell stays as it is."""
    return "-".join(found.groups()) if (found := _DIGITS_ONLY.fullmatch(cell)) else cell


def _standard(parts: dict[str, str] | None, order: str) -> str:
    """In ISO 8601."""
    if parts is None:
        return ""
    if "a" in parts:
        fields = dict(zip(order, (parts["a"], parts["b"], parts["year"]), strict=True))
        parts = parts | {"day": fields["d"], "month": fields["m"], "year": fields["y"]}
    year, hour = int(parts["year"]), int(parts["hour"] or 0)
    if len(parts["year"]) <= 2:
        year += 2000 if year <= _LAST_SHORT_YEAR else 1900
    if parts["half"]:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    month = _NAMES.get(parts.get("name", "").lower()) or 3 * int(parts.get("quarter", 1)) - 2
    day = f"{year:04}-{int(parts.get('month', month)):02}-{int(parts.get('day') or 1):02}"
    return f"{day}T{hour:02}{parts['rest'] or ':00'}{parts['zone'] or 'Z'}"


def _days(parts: Iterable[dict[str, str] | None], order: str) -> np.ndarray:
    texts = pd.Series([_standard(own, order) for own in parts], dtype=object)
    times = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    stamps = times.dt.tz_localize(None).to_numpy("datetime64[us]")
    return (stamps - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def parse_dates(
    cells: pd.Series, given: str | None, usual: str | None
) -> tuple[pd.Series, str | None]:
    """Days, or NaN for what is no date; and the order of day and month, if the cells have one.

    The order is `given`, or else what the cells show, or else `usual`.
    """
    codes, distinct = pd.factorize(cells)
    parts = [_parts(cell) for cell in distinct]
    ordered = any(own and "a" in own for own in parts)
    order = given or "dmy"
    days = _days(parts, order)
    if ordered and not given:
        other = _days(parts, "mdy")
        only_first, only_other = (
            np.isnan(b) & ~np.isnan(a) for a, b in [(days, other), (other, days)]
        )
        flag = "Give --dates dmy or --dates mdy, or name the column with --text."
        if only_first.any() and only_other.any():
            raise ValueError(
                f"Column {cells.name!r} has both {distinct[only_first.argmax()]!r} and "
                f"{distinct[only_other.argmax()]!r}, so its dates are in no one order. Mend them."
            )
        differ = np.abs(days - other) > 0
        if only_first.any() or only_other.any():
            order = "dmy" if only_first.any() else "mdy"
        elif usual or not differ.any():
            order, ordered = usual or order, bool(usual)
        else:
            raise ValueError(
                f"Column {cells.name!r} holds dates, but {distinct[differ.argmax()]!r} could have "
                f"the day or the month first, and no other row tells. {flag}"
            )
        days = _days(parts, order) if order != "dmy" else days
    values = pd.Series(np.append(days, np.nan)[codes], cells.index, name=cells.name)
    return values, order if ordered else None
