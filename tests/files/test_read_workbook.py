"""Workbooks."""

import datetime
import sys

import openpyxl
import pytest
from reading_helpers import noted, read, refusal, write

from spmd_kmeans.files.text import workbook

PEOPLE = [["Customer ID", "note", "joined", "income\n(k)", "share"]]
PEOPLE += [[7, 'two\nlines, "quoted"', datetime.date(2024, 1, 31), 1.234, 0.25], [3, "=x", None, "20", 1e-7]]


@pytest.fixture
def book(tmp_path):
    def save(**sheets):
        file = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = file.create_sheet(title)
            sheet.sheet_state = "hidden" if title == "hidden" else "visible"
            for number, row in enumerate(rows, 1):
                for column, value in enumerate(row, 2):
                    cell = sheet.cell(number, column, value)
                    cell.number_format = "0000" if column == 2 else cell.number_format
                    cell.data_type = "s" if value == "=x" else cell.data_type
        file.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    return save


def test_a_sheet_gets_the_care_of_a_text_table(book):
    rows = [["Customers in 2024"], [], *PEOPLE[:2], [], PEOPLE[2], ["Total", None, None, 21.234]]
    path = book(about=[["Read me"], ["Version", 2]], data=[*rows, [], ["Source: a shop"]], hidden=PEOPLE)
    found = read(path, carry=("note", "joined"))
    assert (found.columns, found.rows.tolist()) == (("income\n(k)", "share"), [[1.234, 0.25], [20, 1e-7]])
    assert found.identifier == ("Customer ID", ["0007", "0003"])
    assert found.carried == (("note", [PEOPLE[1][1], "=x"]), ("joined", ["2024-01-31", ""]))
    assert noted(found, "read the sheet 'data'", "not 'about', 'hidden'") and noted(
        found, "'Customers in 2024'"
    )


def test_numbers_stored_as_text(book):
    assert read(book(data=[["x", "y"], ["1,5", 2], ["1.234,5", 7]])).rows.tolist() == [[1.5, 2], [1234.5, 7]]
    path = book(data=[["x", "y"], ["1,5", 1.234], ["2,5", 7]])
    assert "--decimal" in refusal(path) and read(path, decimal=",").rows[0].tolist() == [1.5, 1.234]


def test_several_sheets(book):
    path = book(north=PEOPLE, south=[["x"], [1.5], [4]])
    assert "data on the sheets 'north', 'south'; choose one with --dataset" in refusal(path)
    assert read(path, dataset="South").rows.tolist() == [[1.5], [4]]
    assert "no sheet 'east'" in refusal(path, dataset="east")


def test_faults_are_named_by_sheet_and_row(book):
    assert "sheet 'data', row 4, column 'share': '#DIV/0!'" in refusal(
        book(data=[*PEOPLE, [1, "", "", 2, "#DIV/0!"]])
    )
    assert "is empty" in refusal(book())
    found = read(book(data=[["x", "twice"], [1.5, "=B2*2"], [4, "=B3*2"]]))
    assert noted(found, "formulas that were never computed") and found.left_out == (("twice", "empty"),)


def test_damaged_and_oversized_workbooks(book, monkeypatch):
    path = book(data=PEOPLE)
    monkeypatch.setattr(workbook, "MAX_WORKBOOK_BYTES", path.stat().st_size)
    assert "unpacks to more than the limit" in refusal(path)
    assert "truncated or damaged" in refusal(write(path, path.read_bytes()[:-40]))


def test_a_missing_openpyxl_is_named(book, monkeypatch):
    path = book(data=PEOPLE)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert refusal(path).endswith("pip install openpyxl")
