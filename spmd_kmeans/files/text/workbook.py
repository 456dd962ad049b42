"""One sheet of an .xlsx workbook as CSV, so that it gets the same care for titles, ids and totals."""

import datetime
import gzip
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from collectives import InputError
from spmd_kmeans.files.bounds import MAX_LINES_ABOVE, MAX_WORKBOOK_BYTES
from spmd_kmeans.files.paths import listing, naming
from spmd_kmeans.files.text.numbers import is_number

LINE_BREAK = "\x0b"  # XML cannot hold it. It stands for a cell's line break, so that line n is row n
UNCOMPUTED = re.compile(rb"(</(\w+:)?f>|<(\w+:)?f [^>]*/>)(<v ?/>|<v></v>)?</(\w+:)?c>")


class Sheet(NamedTuple):
    name: str
    packed: bytes  # CSV in UTF-8, packed with gzip
    decimal: str | None  # the mark in its fractions; None if all of those, if any, are text
    notes: list[str]


def read_sheet(path: Path, name: str | None, decimal: str) -> Sheet:
    """Local. The named sheet, or the only one with data."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(f"reading {path} needs openpyxl; install it with: pip install openpyxl") from None

    try:
        with naming(path), path.open("rb") as file, zipfile.ZipFile(file) as archive:
            _check_size(path, sum(member.file_size for member in archive.infolist()))
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions that it drops
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            sheet, notes = _pick(path, book.worksheets, name)
            if _has_uncomputed_formulas(archive, sheet):
                notes.append(
                    f"{path}, sheet {sheet.title!r} has formulas that were never computed, which count as "
                    "empty cells; open and save it in a spreadsheet program"
                )
            packed, has_fractions = _as_csv(path, sheet, decimal)
            return Sheet(sheet.title, packed, decimal if has_fractions else None, notes)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no error of its own for a bad file
        raise InputError(f"{path} is damaged, or is no workbook: {str(error)[:200]}") from None


def _check_size(path: Path, n_bytes: int) -> None:
    if n_bytes > MAX_WORKBOOK_BYTES:
        raise InputError(
            f"{path} unpacks to more than the limit of {MAX_WORKBOOK_BYTES:,} bytes; save the sheet as CSV"
        )


def _pick(path: Path, sheets: list[Any], name: str | None) -> tuple[Any, list[str]]:
    def titles(some: list[Any]) -> str:
        return listing([repr(sheet.title) for sheet in some], 30)

    for sheet in sheets:
        sheet.reset_dimensions()  # many programs state a wrong size
    if name is not None:
        named = [sheet for sheet in sheets if sheet.title.strip().casefold() == name.strip().casefold()]
        if not named:
            raise InputError(f"{path} has no sheet {name!r}; it has {titles(sheets)}")
        return min(named, key=lambda sheet: sheet.title != name), []
    filled = [sheet for sheet in sheets if any(map(any, islice(_rows(sheet, "."), 2 * MAX_LINES_ABOVE)))]
    numeric = list(filter(_has_numbers, filled)) or filled
    tables = [sheet for sheet in numeric if sheet.sheet_state == "visible"] or numeric
    if not tables:
        raise InputError(f"{path} is empty")
    if len(tables) > 1:
        raise InputError(f"{path} has data on the sheets {titles(tables)}; choose one with --dataset NAME")
    others = [sheet for sheet in filled if sheet is not tables[0]]
    note = f"read the sheet {titles(tables)} of {path}, not {titles(others)}; --dataset NAME picks another"
    return tables[0], [note] * bool(others)


def _has_numbers(sheet: Any) -> bool:
    """In two rows or more; one is a date or a version on a sheet of remarks."""
    rows = (row for row in islice(_rows(sheet, "."), 2 * MAX_LINES_ABOVE) if any(map(is_number, row)))
    return len(list(islice(rows, 2))) == 2


def _has_uncomputed_formulas(archive: zipfile.ZipFile, sheet: Any) -> bool:
    with archive.open(sheet._worksheet_path) as member:
        end = b""
        while block := member.read(2**20):
            if (b"f>" in block or b"f " in block) and UNCOMPUTED.search(end + block):
                return True
            end = block[-200:]
    return False


def _rows(sheet: Any, decimal: str) -> Iterator[list[str]]:
    return (_as_row(cells, decimal) for cells in sheet.iter_rows())


def _as_row(cells: Any, decimal: str) -> list[str]:
    row = [_as_text(cell, decimal) for cell in cells]
    while row and not row[-1]:
        row.pop()
    return row


def _as_text(cell: Any, decimal: str) -> str:
    value = cell.value
    if value is None or isinstance(value, str):
        return re.sub(r"\r\n?|\n", LINE_BREAK, value) if value else ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, float) and not (value.is_integer() and abs(value) < 1e16):
        return repr(value).replace(".", decimal)
    if isinstance(value, int | float):  # the format 00000 gives a code its leading zeros
        digits = cell.number_format
        return str(int(value)).zfill(0 if digits.strip("0") else len(digits))
    return str(value)


def _as_csv(path: Path, sheet: Any, decimal: str) -> tuple[bytes, bool]:
    """Rows as wide as the widest, without the empty columns to the left and the empty rows below.

    Also whether a cell holds a fraction as a number.
    """
    ragged, padded = io.BytesIO(), io.BytesIO()
    width = n_rows = n_bytes = 0
    margin, has_fractions = 2**14, False
    with gzip.open(ragged, "wb", 1) as stream:
        for number, cells in enumerate(sheet.iter_rows(), 1):
            has_fractions = has_fractions or any(isinstance(c.value, float) and c.value % 1 for c in cells)
            if row := _as_row(cells, decimal):
                margin = min(margin, next(column for column, cell in enumerate(row) if cell))
                width, n_rows = max(width, len(row)), number
            fields = (
                '"' + cell.replace('"', '""') + '"' if re.search('[,"]', cell) else cell for cell in row
            )
            n_bytes += stream.write(f"{len(row)} {','.join(fields)}\n".encode())
            _check_size(path, max(n_bytes, n_rows * width))
    with gzip.open(io.BytesIO(ragged.getvalue())) as lines, gzip.GzipFile("", "wb", 1, padded, 0) as stream:
        for line in islice(lines, n_rows):
            count, _, text = line[:-1].partition(b" ")
            stream.write((text + b"," * (width - max(1, int(count))))[margin:] + b"\n")
    return padded.getvalue(), has_fractions
