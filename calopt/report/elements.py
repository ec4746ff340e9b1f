"""The pieces of an HTML report, and its style."""

from __future__ import annotations

import base64
import html
import io
import threading
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from calopt.extras import need
from calopt.tables.display import aligned, as_text, holds_figures
from calopt.wording import plural

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A longer table is folded away on the screen; and past the second number, cut.
_OPEN_ROWS, _MOST_ROWS = 60, 5000

# Matplotlib's settings and the filters of warnings are global: one thread at a time borrows them.
_DRAWING = threading.Lock()

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2128; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d8dce1; font-size: 1.25rem; }
h3 { margin: 1.5rem 0 .4rem; font-size: 1rem; }
p, li, h3 { overflow-wrap: anywhere; }
img { max-width: 100%; }
nav a { margin-right: 1rem; color: #1f5fa8; white-space: nowrap; display: inline-block; }
.figures { display: flex; flex-wrap: wrap; gap: .6rem; margin: .8rem 0; }
.figures div { flex: 1; background: #f2f5f9; border-radius: 6px; padding: .6rem .9rem;
  white-space: nowrap; }
.figures b { display: block; font-size: 1.3rem; }
.scroll { overflow-x: auto; margin: .5rem 0; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .6rem; border-bottom: 1px solid #e8eaed; text-align: left; vertical-align: top; }
.number { text-align: right; white-space: nowrap; }
.number i { visibility: hidden; font-style: normal; }
.hash { font-family: ui-monospace, monospace; font-size: 11px; overflow-wrap: anywhere; }
.attention, .failure { background: #fdf6ec; border-left: 4px solid #d9730d; padding: .6rem 1rem; }
ul.attention { padding-left: 2rem; }
.calm { background: #eef7f0; border-left: 4px solid #2e8540; padding: .6rem 1rem; }
.failure { white-space: pre-wrap; }
.panel th[colspan] { text-align: center; background: #f2f5f9; border-left: 2px solid #fff; }
.panel td:first-child { width: 13rem; }
.panel th.number, .panel .aside, .panel .base td { color: #667085; font-weight: normal; }
.panel th.number { font-size: 11px; }
.panel td.number, .panel th.number { padding: .2rem .35rem; }
.panel .main { font-weight: 600; border-left: 1px solid #e8eaed; }
summary { cursor: pointer; color: #1f5fa8; }
@page { margin: 15mm; }
@media print {
  body { font-size: 10pt; margin: 0; max-width: none; padding: 0; print-color-adjust: exact; }
  table { font-size: 8.5pt; }
  nav, summary { display: none; }
  details::details-content { content-visibility: visible; }
  .scroll { overflow: visible; }
  h2, h3 { break-after: avoid; }
  tr, img, .figures, .panel, .whole { break-inside: avoid; }
  .panel td:first-child { width: 9rem; }
}
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def document(title: str, parts: Mapping[str, Iterable[str]]) -> str:
    """The page, with a heading and a link for each part."""
    headings = [html.escape(heading) for heading in parts]
    links = "".join(f'<a href="#part{k}">{x}</a>' for k, x in enumerate(headings))
    pairs = enumerate(zip(headings, parts.values(), strict=True))
    body = (f'<h2 id="part{k}">{x}</h2>\n' + "\n".join(own) for k, (x, own) in pairs)
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(title)}</title>\n<style>{_STYLE}</style>\n<h1>{html.escape(title)}</h1>\n"
        + f"<nav>{links}</nav>\n" * (len(parts) > 3)
        + "\n".join(body)
        + "\n</html>\n"
    )


def heading(text: str) -> str:
    return f"<h3>{html.escape(text)}</h3>"


def paragraph(*lines: str, kind: str = "") -> str:
    style = f' class="{kind}"' * bool(kind)
    return f"<p{style}>{'<br>'.join(map(html.escape, lines))}</p>" * bool(lines)


def items(lines: Sequence[str], kind: str = "") -> str:
    style = f' class="{kind}"' * bool(kind)
    return f"<ul{style}>{''.join(f'<li>{html.escape(x)}</li>' for x in lines)}</ul>" * bool(lines)


def cards(figures: Mapping[str, str]) -> str:
    each = (f"<div>{html.escape(name)}<b>{html.escape(x)}</b></div>" for name, x in figures.items())
    return f'<div class="figures">{"".join(each)}</div>'


def picture(figure: Figure, subject: str) -> str:
    image = io.BytesIO()
    # As text, a label is drawn by the browser, which has fonts for scripts that Matplotlib lacks.
    settings = need("matplotlib", "A plot").rc_context({"svg.fonttype": "none"})
    with _DRAWING, settings, warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing from|Matplotlib currently does not support"
        )
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    data = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="Plot of the {subject}" src="data:image/svg+xml;base64,{data}">'


def table(rows: pd.DataFrame) -> str:
    shown = rows.iloc[:_MOST_ROWS].astype(object)
    texts, heads, cells = as_text(shown.where(shown.notna(), None)), [], []
    for k, name in enumerate(rows.columns):
        own, style = texts.iloc[:, k].tolist(), ' class="hash"' * (name == "SHA-256")
        if holds_figures(rows.iloc[:, k]):
            style, own = ' class="number"', list(map(_padded, own, aligned(own)))
        else:
            own = list(map(html.escape, own))
        heads.append(f"<th{style * (name != 'SHA-256')}>{html.escape(str(name))}</th>")
        cells.append([f"<td{style}>{text}</td>" for text in own])
    body = "\n".join(f"<tr>{''.join(row)}</tr>" for row in zip(*cells, strict=True))
    kind = "scroll" + " whole" * (len(rows) < 25)
    text = (
        f'<div class="{kind}"><table><thead><tr>{"".join(heads)}</tr></thead>\n{body}</table></div>'
    )
    if len(rows) <= _OPEN_ROWS:
        return text
    count = plural(len(rows), "row")
    summary = f"All {count}" if len(rows) <= _MOST_ROWS else f"The first {_MOST_ROWS:,} of {count}"
    cut = paragraph(f"… and {len(rows) - _MOST_ROWS:,} more.") * (len(rows) > _MOST_ROWS)
    return f"<details><summary>{summary}</summary>{text}{cut}</details>"


def _padded(text: str, wider: str) -> str:
    """With unseen digits in place of the spaces, and a point for the first of them if it has none."""
    count = len(wider) - len(text)
    filling = "0" * count if "." in text else "." + "0" * (count - 1)
    return html.escape(text) + f"<i>{filling}</i>" * bool(count)
