"""Saving rows of text as people's programs do."""

import csv
import re
import warnings
from pathlib import Path

import openpyxl


def typed(cell):
    if re.fullmatch(r"\d+(,\d{3})*(\.\d+)?%?", cell):
        return float(cell.replace(",", "").rstrip("%")) / (100 if "%" in cell else 1)
    return cell or None


def save_workbook(path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for k, row in enumerate(rows, 1):
            for j, text in enumerate(row, 1):
                cell = sheet.cell(k, j, typed(text))
                if cell.data_type == "n" and text.endswith("%"):
                    cell.number_format = "0%"
    book.save(path)
    return path


def save_csv(path, rows, delimiter=","):
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)
    return path


def heard(call, *args, **options):
    """The result, and the text of all its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = call(*args, **options)
    assert {each.category.__name__ for each in caught} <= {"CaloptWarning"}
    return found, "\n".join(str(each.message) for each in caught)
