"""A topline and its banner tables as a formatted workbook, in which text is never a formula."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calopt.errors import InputError
from calopt.extras import need
from calopt.report.topline.panels import HEADS, Line, Panel
from calopt.tables.display import decimals_for

_ILLEGAL = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_LABELS, _FIGURES, _MOST_COLUMNS = 44, 11, 16_384
# In print: the lines of a page; its percent if upright, and if wide; and the figures across a wide one.
_LINES, _SCALE, _WIDE_SCALE, _WIDE_COLUMNS = 54, 80, 55, 12
_INK, _GREY, _RULE, _BAND = "1C2128", "667085", "B8C0CC", "E9EFF7"
# The size, weight, colour and place of each kind of cell.
_KINDS = {
    "title": (12, True, _INK, None),
    "head": (11, True, _INK, "center"),
    "subhead": (9, False, _GREY, "right"),
    "label": (11, False, _INK, None),
    "figure": (11, True, _INK, None),
    "aside": (11, False, _GREY, None),
}


def write(questions: Sequence[Sequence[Panel]], notes: Sequence[str], path: Path) -> None:
    """`questions` has the panels of each, which stand side by side."""
    openpyxl = need("openpyxl", "An Excel file")
    book = openpyxl.Workbook()
    book.remove(book.active)
    _Sheet(openpyxl, book, "Topline").fill([own[:1] for own in questions])
    if questions[0][1:]:
        _Sheet(openpyxl, book, "Banner").fill(questions)
    sheet = _Sheet(openpyxl, book, "Notes")
    sheet.cells.column_dimensions["A"].width = 80
    for row, note in enumerate(notes, 1):
        sheet.put(row, 1, note, "label")
    book.save(path)


class _Sheet:
    def __init__(self, openpyxl: Any, book: Any, title: str) -> None:
        self._openpyxl, self._book, self.cells = openpyxl, book, book.create_sheet(title)
        self._named = set(book.named_styles)
        self.cells.sheet_view.showGridLines = False

    def _style(self, kind: str, form: str, rules: str) -> str:
        """The name of one. Cells take named styles many times faster than their parts."""
        name, styles = f"{kind} {form} {rules}".strip(), self._openpyxl.styles
        if name not in self._named:
            size, bold, colour, place = _KINDS[kind]
            style = styles.NamedStyle(name, styles.Font("Calibri", size, bold, color=colour))
            wraps = kind in ("head", "label")
            style.alignment = styles.Alignment(place, "bottom", wrap_text=wraps)
            style.border = styles.Border(**dict.fromkeys(rules.split(), styles.Side("thin", _RULE)))
            style.number_format = form
            if kind.endswith("head"):
                style.fill = styles.PatternFill("solid", fgColor=_BAND)
            self._book.add_named_style(style)
            self._named.add(name)
        return name

    def put(
        self, row: int, column: int, value: str | float, kind: str, form: str = "@", rules: str = ""
    ) -> None:
        cell = self.cells.cell(row, column)
        cell.style = self._style(kind, form, rules)
        if isinstance(value, str):
            cell.value = _ILLEGAL.sub(" ", value)[:32_767]
            cell.data_type = "s"
        elif np.isfinite(value):
            cell.value = float(value)

    def fill(self, questions: Sequence[Sequence[Panel]]) -> None:
        width = 1 + len(HEADS) * sum(len(panel.columns) for panel in questions[0])
        if width > _MOST_COLUMNS:
            raise InputError(
                "The banner has more columns than a sheet holds. Name fewer, or write CSV."
            )
        for k in range(1, width + 1):
            letter = self._openpyxl.utils.get_column_letter(k)
            self.cells.column_dimensions[letter].width = _FIGURES if k > 1 else _LABELS
        self.cells.freeze_panes, self.cells.print_title_cols = "B1", "A:A"
        self.cells.page_setup.scale, breaks = _SCALE, self._openpyxl.worksheet.pagebreak
        if width > 4:
            self.cells.page_setup.orientation, self.cells.page_setup.scale = (
                "landscape",
                _WIDE_SCALE,
            )
            for column in range(1 + _WIDE_COLUMNS, width, _WIDE_COLUMNS):
                self.cells.col_breaks.append(breaks.Break(column))
        row = top = 1
        for panels in questions:
            end = self._table(row, panels)
            if end - top > _LINES and row > top:
                self.cells.row_breaks.append(breaks.Break(row - 1))
                top = row
            row = end + 1

    def _table(self, row: int, panels: Sequence[Panel]) -> int:
        """It gives the row after its last."""
        self.put(row, 1, panels[0].question.title, "title")
        row, column, banner = row + 1, 2, bool(panels[1:])
        first = row + 2 + banner
        for k in range(row, first):
            self.put(k, 1, "", "head")
        for panel in panels:
            if banner:
                title = (panel.banner.label or panel.banner.name) if panel.banner else ""
                self._across(row, column, len(HEADS) * len(panel.columns), title)
            lines = list(panel.lines())
            for k, heading in enumerate(panel.headings):
                self._across(row + banner, column, len(HEADS), heading)
                for j, head in enumerate(HEADS):
                    self.put(first - 1, column + j, head, "subhead")
                self._figures(first, column, lines, k, decimals_for(panels[0].figures[:2]))
                column += len(HEADS)
        for k, line in enumerate(lines):
            rules = "top" * (line.label == "Base" and line.is_base)
            self.put(first + k, 1, line.label, "aside" if line.is_base else "label", rules=rules)
        return first + len(lines)

    def _across(self, row: int, column: int, count: int, text: str) -> None:
        self.put(row, column, text, "head", rules="left")
        self.cells.merge_cells(None, row, column, row, column + count - 1)
        if (
            lines := len(text) // (count * _FIGURES) + 1
        ) > 1:  # merged cells do not grow by themselves
            own = self.cells.row_dimensions[row]
            own.height = max(own.height or 0, 15 * lines)

    def _figures(self, row: int, column: int, lines: Sequence[Line], k: int, decimals: int) -> None:
        forms = {
            "share": "0.0%",
            "count": "#,##0",
            "mean": "#,##0" + f".{'0' * decimals}" * bool(decimals),
        }
        for i, line in enumerate(lines):
            for j, value in enumerate(line.values[k]):
                style = "aside" if j or line.is_base else "figure"
                rules = "top " * (line.label == "Base" and line.is_base) + "left" * (not j)
                self.put(row + i, column + j, value, style, forms[line.form], rules)
