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
_LABELS, _FIGURES, _MOST_COLUMNS, _LINES_ON_A_PAGE = 44, 11, 16_384, 42
_INK, _GREY, _RULE, _BAND = "1C2128", "667085", "B8C0CC", "E9EFF7"


def write(questions: Sequence[Sequence[Panel]], notes: Sequence[str], path: Path) -> None:
    """`questions` has the panels of each, which stand side by side."""
    openpyxl = need("openpyxl", "An Excel file")
    book = openpyxl.Workbook()
    book.remove(book.active)
    _Sheet(openpyxl, book, "Topline").fill([own[:1] for own in questions])
    if questions[0][1:]:
        _Sheet(openpyxl, book, "Banner").fill(questions)
    sheet = _Sheet(openpyxl, book, "Notes")
    sheet.cells.column_dimensions["A"].width = 120
    for row, note in enumerate(notes, 1):
        sheet.put(row, 1, note, "label")
    book.save(path)


class _Sheet:
    def __init__(self, openpyxl: Any, book: Any, title: str) -> None:
        self._openpyxl, self.cells = openpyxl, book.create_sheet(title)
        styles = openpyxl.styles
        self._rule = styles.Side("thin", _RULE)
        centred = styles.Alignment("center", "bottom", wrap_text=True)
        band = styles.PatternFill("solid", fgColor=_BAND)
        self._styles: dict[str, dict[str, object]] = {
            "title": {"font": styles.Font(bold=True, size=12, color=_INK)},
            "head": {
                "font": styles.Font(bold=True, color=_INK),
                "alignment": centred,
                "fill": band,
            },
            "subhead": {
                "font": styles.Font(size=9, color=_GREY),
                "alignment": styles.Alignment("right"),
                "fill": band,
            },
            "label": {"alignment": styles.Alignment(vertical="top", wrap_text=True)},
            "figure": {"font": styles.Font(bold=True, color=_INK)},
            "aside": {"font": styles.Font(color=_GREY)},
        }
        self.cells.sheet_view.showGridLines = False
        self.cells.sheet_properties.pageSetUpPr = openpyxl.worksheet.properties.PageSetupProperties(
            fitToPage=True
        )
        self.cells.page_setup.fitToHeight = 0

    def put(self, row: int, column: int, value: str | float, style: str, form: str = "@") -> Any:
        cell = self.cells.cell(row, column)
        if isinstance(value, str):
            cell.value = _ILLEGAL.sub(" ", value)[:32_767]
            cell.data_type = "s"
        elif np.isfinite(value):
            cell.value = float(value)
        cell.number_format = form
        for name, setting in self._styles[style].items():
            setattr(cell, name, setting)
        return cell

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
        if width > 7:
            self.cells.page_setup.orientation = "landscape"
            self.cells.page_setup.fitToWidth = -(-(width - 1) // 18)
        row = top = 1
        for panels in questions:
            end = self._table(row, panels)
            if end - top > _LINES_ON_A_PAGE and row > top:
                self.cells.row_breaks.append(self._openpyxl.worksheet.pagebreak.Break(row - 1))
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
            cell = self.put(first + k, 1, line.label, "aside" if line.is_base else "label")
            cell.border = self._border(line, False)
        return first + len(lines)

    def _across(self, row: int, column: int, count: int, text: str) -> None:
        self.put(row, column, text, "head").border = self._openpyxl.styles.Border(left=self._rule)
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
                cell = self.put(row + i, column + j, value, style, forms[line.form])
                cell.border = self._border(line, not j)

    def _border(self, line: Line, left: bool) -> object:
        top = line.is_base and line.label == "Base"
        return self._openpyxl.styles.Border(
            left=self._rule if left else None, top=self._rule if top else None
        )
