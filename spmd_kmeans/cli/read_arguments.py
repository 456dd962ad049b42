"""The options that say how to read the input."""

import argparse
import codecs
import csv
from collections.abc import Collection
from pathlib import Path

from spmd_kmeans.files.options import ReadOptions

DELIMITER_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "pipe": "|"}
DECIMAL_NAMES = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}


def add_read_arguments(parser: argparse.ArgumentParser, without: Collection[str] = ("keep",)) -> None:
    """Add the reading options, but for "columns", "weights", "missing", "id" or "carry" in `without`.

    Unless "keep" is in `without`, --keep is `anonymize`'s, which takes its columns out of the fit.
    """
    group = parser.add_argument_group("input", "A column is given by its name, or by its position from 1.")
    if "columns" not in without:
        group.add_argument(
            "--columns", type=_names, metavar="A,B", help="the columns to use (default: the numeric ones)"
        )
    if "keep" not in without:
        group.add_argument("--keep", type=_names, metavar="C,D", help="columns to copy as they are")
    else:
        if "id" not in without:
            group.add_argument("--id", metavar="COLUMN", help="the column that tells the rows apart")
        if "carry" not in without:
            group.add_argument(
                "--keep",
                dest="carry",
                type=_names,
                metavar="C,D|all",
                help="more columns to copy into rows.csv or rows.parquet",
            )
    if "weights" not in without:
        group.add_argument("--weights", metavar="COLUMN|FILE", help="how many times each row counts")
    if "missing" not in without:
        group.add_argument(
            "--missing",
            choices=["error", "drop", "mean"],
            help="at an empty cell: stop (the default), drop its row, or use the column's mean",
        )
    group = parser.add_argument_group("ambiguous files", "By default these are found out from the file.")
    group.add_argument(
        "--delimiter", type=_delimiter, metavar="CHAR", help="comma, semicolon, tab, space or a character"
    )
    group.add_argument("--decimal", type=_decimal, metavar="point|comma", help="the decimal mark")
    group.add_argument("--encoding", type=_encoding, metavar="NAME", help="such as utf-8 or cp1252")
    group.add_argument("--header", type=_header, metavar="LINE|none", help="the line that names the columns")
    group.add_argument(
        "--dataset", metavar="NAME", help="the array of an .npz or HDF5 file, or the sheet of a workbook"
    )


def read_options(args: argparse.Namespace) -> ReadOptions:
    given = {name: getattr(args, name, None) for name in ReadOptions.__dataclass_fields__}
    return ReadOptions(**{name: value for name, value in given.items() if value is not None})


def input_path(text: str) -> Path:
    """An unset shell variable gives an empty name, which `Path` would take for the current folder."""
    if not text:
        raise argparse.ArgumentTypeError("the name is empty; for the current folder, write .")
    return Path(text)


def _names(text: str) -> tuple[str, ...]:
    """A name with a comma in it goes in double quotes, as in a CSV header."""
    names = tuple(
        name.strip() for row in csv.reader(text.splitlines(), skipinitialspace=True) for name in row
    )
    if not names or not all(names):
        raise argparse.ArgumentTypeError(f"expected column names with commas between them, not {text!r}")
    return names


def _delimiter(text: str) -> str:
    delimiter = DELIMITER_NAMES.get(text.lower(), text)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter.isalnum() or delimiter in '"\r\n\0':
        raise argparse.ArgumentTypeError(
            f"expected comma, semicolon, tab, space or one punctuation character, not {text!r}"
        )
    return delimiter


def _decimal(text: str) -> str:
    if text.lower() not in DECIMAL_NAMES:
        raise argparse.ArgumentTypeError(f"expected point or comma, not {text!r}")
    return DECIMAL_NAMES[text.lower()]


def _encoding(text: str) -> str:
    try:
        "a".encode(text)
    except (LookupError, UnicodeError):
        raise argparse.ArgumentTypeError(f"unknown encoding {text!r}") from None
    return codecs.lookup(text).name


def _header(text: str) -> int:
    if text.lower() == "none":
        return 0
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a line number from 1, or none, not {text!r}")
    return int(text)
