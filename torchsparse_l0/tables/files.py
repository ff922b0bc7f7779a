"""Opening a data file by its content, within limits. Nothing is ever unpickled."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .columns import name_columns
from .delimited import find_header, read_delimited
from .features import check_memory
from .settings import Settings, notice

_LIBSVM = re.compile(
    rb"([-+.\d \t]*(#.*)?\r?\n){0,50} *[-+.\deE]+(\s+qid:\d+)?([ \t]+\d+:[-+.\deE]+)+(\s|#|\Z)"
)


class Table(NamedTuple):
    cells: pd.DataFrame
    decimal: str | None = None
    target: str | None = None  # where the format itself says which column that is


class SparseTable(NamedTuple):
    X: Any
    names: list[str]
    y: np.ndarray


def _check_size(size: int, settings: Settings) -> None:
    if size > settings.max_megabytes << 20:
        raise ValueError(
            f"The file holds more than {settings.max_megabytes} MB of data, which is the limit. "
            "Raise it with --max-megabytes."
        )


def _decompressed(content: bytes, settings: Settings) -> bytes:
    """Measure first, keeping nothing, so that a small file cannot fill the memory."""
    with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
        stream.read(1)
        stated = int.from_bytes(content[-4:], "little")  # the size modulo 2^32, unless cut short
        _check_size(stated if stated < 1100 * len(content) else 0, settings)
        while stream.read(1 << 24):
            _check_size(stream.tell(), settings)
    return gzip.decompress(content)


def read_file(path: str, settings: Settings, expected: Sequence[str]) -> Table | SparseTable:
    """`expected` names columns that should be there, which helps to find the header."""
    with Path(path).open("rb") as stream:
        _check_size(Path(path).stat().st_size, settings)
        content = b""
        while part := stream.read(max(len(content), 1 << 28)):  # a pipe has no size to ask for
            content += part
            _check_size(len(content), settings)
    try:
        if content.startswith(b"\x1f\x8b"):
            content = _decompressed(content, settings)
        return _reader(content, settings)(content, settings, expected)
    except (
        zipfile.BadZipFile,
        gzip.BadGzipFile,
        zlib.error,
        EOFError,
        KeyError,
        SyntaxError,
    ) as error:
        raise ValueError(f"The file is damaged or cut short: {error}") from None
    except ImportError as error:
        raise ValueError(
            f"This format needs {error.name}: install this package's files extra."
        ) from None


def _reader(content: bytes, settings: Settings) -> Callable[..., Table | SparseTable]:
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        return _parquet
    if content.startswith(b"PK\x03\x04"):
        members = zipfile.ZipFile(io.BytesIO(content)).infolist()
        _check_size(sum(member.file_size for member in members), settings)
        names = [member.filename for member in members]
        if "xl/workbook.xml" in names or all(name.endswith(".npy") for name in names):
            return _workbook if "xl/workbook.xml" in names else _arrays
        raise ValueError("The file is a zip archive, but neither xlsx nor npz. Unpack it first.")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("The file is in the old xls format. Save it as xlsx or CSV.")
    return _libsvm if _LIBSVM.match(content[: 1 << 22].removeprefix(b"\xef\xbb\xbf")) else _text


def _text(content: bytes, settings: Settings, expected: Sequence[str]) -> Table:
    header, cells, decimal = read_delimited(content, settings, expected)
    return Table(name_columns(header, cells), decimal)


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return name_columns([str(name) for name in frame], frame.set_axis(range(1, len(frame) + 1)))


def _parquet(content: bytes, settings: Settings, _: Sequence[str]) -> Table:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
    about = file.metadata
    stored = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    _check_size(max(stored, 8 * about.num_rows * about.num_columns), settings)
    frame = file.read().to_pandas(ignore_metadata=True)
    return Table(_numbered(frame.loc[:, ~frame.columns.str.startswith("__index_level_")]), ".")


def _workbook(content: bytes, settings: Settings, expected: Sequence[str]) -> Table:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    titles = [sheet.title for sheet in book.worksheets]
    if settings.sheet is not None and settings.sheet not in titles:
        raise ValueError(
            f"The workbook has no sheet {settings.sheet!r}; it has {', '.join(titles)}."
        )
    sheet = book[settings.sheet or titles[0]]
    if settings.sheet is None and len(titles) > 1:
        notice(f"reading sheet {sheet.title!r}, the first of {len(titles)}. Choose with --sheet.")
    sheet.reset_dimensions()  # the stated ones may be far larger than the data
    rows, width = [], 0
    for row in sheet.iter_rows(values_only=True):
        rows.append(row)
        width = max(width, len(row))
        _check_size(8 * len(rows) * width, settings)
    words = [["" if cell is None else str(cell).strip() for cell in row] for row in rows[:1000]]
    header = find_header(words, expected)
    if header is None or header + 1 == len(rows):
        raise ValueError(f"Sheet {sheet.title!r} has no rows under a header.")
    cells = pd.DataFrame(rows[header + 1 :], index=range(header + 2, len(rows) + 1))
    cells = cells.reindex(columns=range(width))
    return Table(name_columns(words[header], cells), settings.decimal)


def _arrays(content: bytes, settings: Settings, _: Sequence[str]) -> Table:
    """A vector is a column with its name. Matrix X has the columns X0, X1 and so on."""
    columns: dict[str, np.ndarray] = {}
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        for name in archive:
            try:
                array = archive[name]
            except ValueError as error:
                raise ValueError(
                    f"Array {name!r} cannot be read without unpickling, or is damaged: {error}"
                ) from None
            if array.ndim in (1, 2) and array.dtype.kind in "biufU":
                single = array.ndim == 1 or array.shape[1] == 1
                parts = array.reshape(len(array), -1).T
                columns |= {name if single else f"{name}{j}": part for j, part in enumerate(parts)}
    lengths = [len(column) for column in columns.values()]
    rows = len(columns["y"]) if "y" in columns else max(set(lengths), key=lengths.count, default=0)
    if not rows:
        raise ValueError("The archive has no vector or matrix with rows.")
    if others := [name for name, column in columns.items() if len(column) != rows]:
        notice(f"left out {', '.join(others[:5])}, which do not have {rows} rows.")
    check_memory(rows, len(columns))
    frame = pd.DataFrame({name: column for name, column in columns.items() if name not in others})
    return Table(_numbered(frame), ".", "y" if "y" in columns else None)


def _libsvm(content: bytes, settings: Settings, _: Sequence[str]) -> SparseTable:
    """Columns are named by their indices in the file. Only those in use are kept."""
    import scipy.sparse
    from sklearn.datasets import load_svmlight_file

    X, y = load_svmlight_file(io.BytesIO(content.removeprefix(b"\xef\xbb\xbf")), zero_based=True)
    used, indices = np.unique(X.indices, return_inverse=True)
    compact = scipy.sparse.csr_array((X.data, indices, X.indptr), shape=(len(y), len(used)))
    return SparseTable(compact, [str(index) for index in used], y)
