"""What the user can tell the reader about a file."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

MISSING = ("", "NA", "N/A", "n/a", "na", "NaN", "nan", "NAN", "?", "null", "NULL", "#N/A", "<NA>")


@dataclass(frozen=True)
class Settings:
    """Each field is the command-line flag of the same name. None means detect it."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    missing: Sequence[str] = ()
    text: Sequence[str] = ()
    sheet: str | None = None
    max_megabytes: int = 2048


def notice(message: str) -> None:
    print(f"note: {message}", file=sys.stderr)


def fold(name: str) -> str:
    """A name without the differences that people do not see as differences."""
    return " ".join(name.split()).casefold()


def find_column(name: str, names: Iterable[str]) -> str:
    """The column that the user means: the exact name, or the only one equal but for case."""
    names = list(names)
    matches = [name] if name in names else [other for other in names if fold(other) == fold(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(f"{name!r} could be any of {matches}; type it in the exact letter case.")
    shown = ", ".join(names[:30]) + (", …" if len(names) > 30 else "")
    raise ValueError(f"The file has no column {name!r}. Its columns are: {shown}.")
