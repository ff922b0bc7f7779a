"""Weka's ARFF, with dense or sparse rows."""

import re
from collections.abc import Iterable

import pandas as pd

_START = re.compile(r"(?:\s*%[^\n]*\n)*\s*@relation\b", re.IGNORECASE)
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)", re.IGNORECASE)
_CELL = re.compile(rf"((?:{_QUOTED}|[^,%])*)(,|%.*|$)")
_NUMERIC = ("numeric", "real", "integer")


def is_arff(start: str) -> bool:
    return bool(_START.match(start))


def _cells(line: str) -> list[str]:
    if not any(sign in line for sign in "'\"%"):
        return [cell.strip() for cell in line.split(",")]
    cells = []
    for found in _CELL.finditer(line):
        cells.append(found[1].strip())
        if found[2] != ",":
            break
    return cells


def _unquoted(cell: str) -> str:
    quoted = len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\""
    return re.sub(r"\\(.)", r"\1", cell[1:-1]) if quoted else cell


def _sparse_row(line: str, defaults: list[str], number: int) -> list[str]:
    row = list(defaults)
    for entry in filter(None, _cells(line[1:].rpartition("}")[0])):
        place, *value = entry.split(None, 1)
        if not place.isdecimal() or int(place) >= len(row) or not value:
            raise ValueError(f"Line {number} of the ARFF file has {entry!r}, which is no entry.")
        row[int(place)] = value[0]
    return row


def read_arff(lines: Iterable[str]) -> tuple[list[str], pd.DataFrame, dict[str, list[str]]]:
    """The names, the cells as text by line number, and the levels of the nominal attributes."""
    names: list[str] = []
    defaults: list[str] = []  # of a sparse row
    levels: dict[str, list[str]] = {}
    rows: dict[int, list[str | None]] = {}
    in_data = False
    for number, line in enumerate(map(str.strip, lines), 1):
        if not line or line[0] == "%":
            continue
        if in_data:
            row = _sparse_row(line, defaults, number) if line[0] == "{" else _cells(line)
            if len(row) != len(names) or (line[0] == "{" and line.count("{") > 1):
                raise ValueError(
                    f"Line {number} of the ARFF file does not have one value for each of its "
                    f"{len(names)} attributes. Weights in braces are not read."
                )
            rows[number] = [None if cell == "?" else _unquoted(cell) for cell in row]
        elif found := _ATTRIBUTE.match(line):
            name, kind = " ".join(_unquoted(found[1]).split()), found[2]
            if kind[0] == "{":
                levels[name] = list(map(_unquoted, _cells(kind[1:].rpartition("}")[0])))
            elif not kind.lower().startswith((*_NUMERIC, "string", "date")):
                raise ValueError(
                    f"ARFF attribute {name!r} has the type {kind!r}, which is not read."
                )
            names.append(name)
            defaults.append(levels.get(name, ["0"])[0])
        else:
            in_data = line.lower().startswith("@data")
    if not rows or not names:
        raise ValueError("The ARFF file has no attributes, or no rows after @data.")
    return names, pd.DataFrame(list(rows.values()), list(rows), dtype=object), levels
