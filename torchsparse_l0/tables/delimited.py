"""Delimited text: its encoding, its delimiter, where its header is, and its decimal mark."""

import codecs
import csv
import io
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from .numbers import decimal_mark, is_number
from .settings import MISSING, Settings, fold, notice

_SAMPLE_LINES = 1000
_SAMPLE_CHARACTERS = 1 << 20
_HEADER_LINES = 50
_DELIMITERS = ("\t", ";", ",", "|", " ")  # a comma or a space may also be part of a cell
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

Rows = Sequence[Sequence[str]]


class Layout(NamedTuple):
    delimiter: str
    rows: Rows
    header: int


def _encoding(content: bytes) -> str:
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    start = content[:4096]
    if start.count(0) > len(start) // 4:
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    if 0 in start:
        line = start.count(b"\n", 0, start.index(0)) + 1
        raise ValueError(f"Line {line} has a NUL byte: the file is damaged, or of a binary format.")
    try:
        content.isascii() or content.decode("utf-8")
    except UnicodeDecodeError as error:
        lenient = content.decode("utf-8", "replace")
        if len(lenient) - len(lenient.encode("ascii", "ignore")) > 2 * lenient.count("\ufffd"):
            line = content.count(b"\n", 0, error.start) + 1
            message = (
                f"The file looks like UTF-8, but line {line} is not. Mend it, or give --encoding."
            )
            raise ValueError(message) from None
        notice("the file is not UTF-8; reading it as cp1252. If names look wrong, give --encoding.")
        return "cp1252"
    return "utf-8"


def to_utf8(content: bytes, encoding: str | None) -> bytes:
    """The text in UTF-8, with plain line ends."""
    encoding = encoding or _encoding(content)
    try:
        if encoding != "utf-8" or not content.isascii():
            content = content.decode(encoding).lstrip("\ufeff").encode()
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"The file is not {encoding} text ({error}). Give --encoding.") from None
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a\x00")


def _filled(row: Sequence[str]) -> int:
    return sum(bool(cell) for cell in row)


def find_header(rows: Rows, expected: Sequence[str]) -> int | None:
    """The first row that names an expected column, or else the first full one; titles are not."""
    widest = max(map(_filled, rows), default=0)
    wanted = {fold(name) for name in expected}
    full = [i for i, row in enumerate(rows[:_HEADER_LINES]) if _filled(row) > widest // 2 - 1]
    full = [i for i in full if _filled(rows[i]) >= min(2, widest)]
    named = (i for i in full if wanted.intersection(map(fold, rows[i])))
    return next(named, full[0] if full and widest else None)


def _layout(lines: list[str], settings: Settings, expected: Sequence[str]) -> Layout:
    """The delimiter under which the header names an expected column and the rows are even."""
    candidates = []
    wanted = {fold(name) for name in expected}
    for delimiter in [settings.delimiter] if settings.delimiter else _DELIMITERS:
        source = [line.strip() for line in lines] if delimiter == " " else lines
        try:
            # One line at a time, so that a row's index is its line number.
            split = (
                csv.reader([line], delimiter=delimiter, skipinitialspace=True) for line in source
            )
            rows = [[cell.strip() for cell in next(reader, [])] for reader in split]
        except csv.Error:
            continue
        header = find_header(rows, expected)
        if header is not None:
            widths = Counter(len(row) for row in rows[header + 1 :] if _filled(row))
            width, count = widths.most_common(1)[0] if widths else (len(rows[header]), 0)
            named = bool(wanted.intersection(map(fold, rows[header])))
            even = abs(width - len(rows[header])) <= 1 and count >= 0.8 * widths.total()
            split_up = len(rows[header]) > 1 and (delimiter != " " or even)
            candidates.append(((named, split_up, even), Layout(delimiter, rows, header)))
    if not candidates:
        raise ValueError("The file has no header line and no rows.")
    return max(candidates, key=lambda candidate: candidate[0])[1]


def read_delimited(
    content: bytes, settings: Settings, expected: Sequence[str]
) -> tuple[list[str], pd.DataFrame, str | None]:
    """The header's cells, the rows indexed by line number, and the decimal mark if one shows.

    Columns that are plainly numbers come as numbers, and the others as text.
    """
    text = to_utf8(content, settings.encoding)
    end = text.find(b"\n", max(_SAMPLE_CHARACTERS, text.find(b"\n") * _HEADER_LINES))
    lines = text[: end if end >= 0 else None].decode().split("\n")[:_SAMPLE_LINES]
    delimiter, rows, header = _layout(lines, settings, expected)
    body = rows[header + 1 :]
    if not any(map(_filled, body)):
        raise ValueError("The file has a header but no rows.")
    decimal = settings.decimal or _file_decimal(body, delimiter)
    width = max(map(len, rows[header:]))
    start = sum(len(line.encode()) + 1 for line in lines[: header + 1])
    as_text = [i for i, name in enumerate(rows[header]) if fold(name) in map(fold, settings.text)]

    def read(**options: Any) -> pd.DataFrame:
        stream = io.BytesIO(text)
        stream.seek(start)
        return pd.read_csv(
            stream,
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            names=range(width),
            skipinitialspace=True,
            skip_blank_lines=False,
            keep_default_na=False,
            na_values=[*MISSING, *settings.missing],
            decimal="," if decimal == "," else ".",
            **options,
        )

    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            frame = read(dtype=dict.fromkeys(as_text, str))
        # pandas guesses types chunk by chunk; a column that it found mixed is read again as text.
        mixed = [i for i in frame if frame[i].dtype in (object, bool)]
        if mixed:
            frame = read(dtype=dict.fromkeys([*mixed, *as_text], str))
    except pd.errors.ParserError as error:
        cause = str(error).split("error: ")[-1].strip()
        raise ValueError(
            f"The rows after the header do not fit {delimiter!r} as the delimiter: {cause}. Mend "
            "that line, or give --delimiter."
        ) from None
    frame.index = frame.index + header + 2
    return list(rows[header]), frame, decimal


def _file_decimal(rows: Rows, delimiter: str) -> str | None:
    """The decimal mark of the columns that are mostly numbers; None if they do not agree on one."""
    marks, doubts = set(), []
    for i in range(max(map(len, rows))):
        column = {row[i] for row in rows if i < len(row)}.difference(MISSING)
        if 2 * sum(map(is_number, column)) > len(column):
            try:
                marks.add(decimal_mark(sorted(column), plain_point=False))
            except ValueError as doubt:
                # Among commas or tabs, 1.234 is a plain number unless other columns say otherwise.
                doubts.append((doubt, delimiter != ";" and not any("," in x for x in column)))
    marks.discard(None)
    if len(marks) == 1:
        return marks.pop()
    for problem, plain in doubts:
        if marks or not plain:
            raise problem
    return None
