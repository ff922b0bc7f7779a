"""From bytes to text, a piece at a time, so that a file is never in memory whole."""

import codecs
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, BinaryIO

from .settings import notice

Opener = Callable[[], BinaryIO]

_PIECE = 1 << 22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def pieces(opener: Opener) -> Iterator[bytes]:
    with opener() as stream:
        yield from iter(partial(stream.read, _PIECE), b"")


def find_encoding(opener: Opener) -> str:
    with opener() as stream:
        start = stream.read(4096)
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if start.count(0) > len(start) // 4:
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    if 0 in start:
        line = start.count(b"\n", 0, start.index(0)) + 1
        raise ValueError(f"Line {line} has a NUL byte: the file is damaged, or of a binary format.")
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    good = bad = 0
    line = 1  # of the first byte that is not UTF-8
    for piece in pieces(opener):
        text = decoder.decode(piece)
        if not bad:
            line += text.partition("\ufffd")[0].count("\n")
        if not text.isascii():
            own = max(text.count("\ufffd") - piece.count("\ufffd".encode()), 0)
            good, bad = good + len(text) - len(text.encode("ascii", "ignore")) - own, bad + own
    bad += len(decoder.decode(b"", True))
    if bad and good > bad:
        raise ValueError(
            f"The file looks like UTF-8, but line {line} is not. Mend it, or give --encoding."
        )
    if bad:
        notice("the file is not UTF-8; reading it as cp1252. If names look wrong, give --encoding.")
    return "cp1252" if bad else "utf-8"


class _Text(io.TextIOWrapper):
    """Without a byte-order mark, or the padding that old programs put at the end."""

    def read(self, size: int | None = -1) -> str:
        return super().read(size).rstrip("\x1a\x00").lstrip("\ufeff")

    def readline(self, size: int = -1) -> str:  # type: ignore[override]
        return super().readline(size).rstrip("\x1a\x00").lstrip("\ufeff")


@contextmanager
def open_text(opener: Opener, encoding: str) -> Iterator[Any]:
    """The text, with plain line ends."""
    try:
        codecs.lookup(encoding)
    except LookupError as error:
        raise ValueError(f"The file is not {encoding} text ({error}). Give --encoding.") from None
    try:
        with _Text(opener(), encoding) as text:
            yield text
    except UnicodeError as error:
        raise ValueError(f"The file is not {encoding} text ({error}). Give --encoding.") from None
