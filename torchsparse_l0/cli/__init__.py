"""The `torchsparse-l0` command. Heavy imports wait until the arguments have been read."""

import argparse
import sys
from collections.abc import Sequence


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torchsparse-l0", description="Sparse regression.")
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser("fit", help="find the columns of a file that best predict a target")
    fit.add_argument("file", help="a CSV file with a header")
    fit.add_argument("--target", required=True, metavar="COLUMN", help="the column to predict")
    fit.add_argument("-s", type=int, required=True, help="the most columns to use")
    fit.add_argument("--exclude", action="append", default=[], metavar="COLUMN", help="ignore it")
    fit.add_argument("--ridge", type=float, default=0.0, help="ℓ2 penalty (default: none)")
    fit.add_argument("--effort", type=float, default=1, help="how long to search (default: 1)")
    fit.add_argument("--time-limit", type=float, metavar="SECONDS", help="search for this long")
    fit.add_argument("--seed", type=int, default=0, help="seed of the search (default: 0)")
    fit.add_argument("--json", action="store_true", help="print one JSON object")
    fit.add_argument("--logdir", metavar="DIR", help="write a TensorBoard log there")
    _add_reading_flags(fit)
    return parser


def _delimiter(text: str) -> str:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(delimiter) != 1:
        raise argparse.ArgumentTypeError("give one character, or the word tab or space")
    return delimiter


def _add_reading_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading the file (detected unless given)").add_argument
    add("--delimiter", type=_delimiter, help="one character, or tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as cp1250")
    add("--missing", action="append", default=[], metavar="TEXT", help="a mark of a missing value")
    add("--text", action="append", default=[], metavar="COLUMN", help="a column of categories")


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        from .fit import fit

        fit(options)
    except KeyboardInterrupt:
        return 130
    except (ValueError, OSError, OverflowError, MemoryError) as error:
        print("error:", *(str(error) or type(error).__name__).split(), file=sys.stderr)
        return 1
    return 0
