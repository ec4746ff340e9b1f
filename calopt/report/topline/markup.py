"""A topline and its banner tables as parts of the HTML report."""

from __future__ import annotations

import html
from collections.abc import Iterable, Iterator, Sequence

from calopt.report import elements
from calopt.report.topline.panels import HEADS, Panel
from calopt.tables.display import decimals_for, in_decimals

# So many columns of a banner fit across a printed page.
_ACROSS = 4


def parts(questions: Sequence[Sequence[Panel]], notes: Sequence[str]) -> dict[str, Iterable[str]]:
    """`questions` has the panels of each; first, that of all rows."""
    found: dict[str, Iterable[str]] = {
        "Topline": [elements.items(notes), *_tables(questions, False)]
    }
    return found | ({"Banner tables": _tables(questions, True)} if questions[0][1:] else {})


def _tables(questions: Sequence[Sequence[Panel]], banner: bool) -> Iterator[str]:
    for whole, *every in questions:
        others = [x for x in every if x.banner and x.banner.name != whole.question.name]
        yield elements.heading(whole.question.title) * bool(others or not banner)
        for panel in others if banner else [whole]:
            for start in range(0, len(panel.columns), _ACROSS):
                yield _table(panel, slice(start, start + _ACROSS), decimals_for(whole.figures[:2]))


def _table(panel: Panel, chosen: slice, decimals: int) -> str:
    headings, corner = panel.headings[chosen], panel.banner.title if panel.banner else ""
    top = "".join(f'<th colspan="{len(HEADS)}">{html.escape(x)}</th>' for x in headings)
    second = "".join(f'<th class="number">{head}</th>' for head in HEADS) * len(headings)
    rows = [
        f'<thead><tr><th rowspan="2">{html.escape(corner)}</th>{top}</tr><tr>{second}</tr></thead>'
    ]
    for line in panel.lines():
        values, kinds = line.values[chosen], ["main", "aside", "aside"] * len(headings)
        texts = in_decimals(values, decimals if line.form == "mean" else 0)
        texts = in_decimals(100 * values, 1, "%") if line.form == "share" else texts
        cells = "".join(
            f'<td class="number {x}">{y}</td>' for x, y in zip(kinds, texts.flat, strict=True)
        )
        style = ' class="base"' * line.is_base
        rows.append(f"<tr{style}><td>{html.escape(line.label)}</td>{cells}</tr>")
    return f'<div class="scroll"><table class="panel">{"".join(rows)}</table></div>'
