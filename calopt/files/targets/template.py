"""A targets file made from the levels of a sample or a population."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from calopt.errors import InputError
from calopt.files import formats
from calopt.files.dialect import Dialect
from calopt.files.targets.vocabulary import CROSS, FORMULA, split_cross
from calopt.guesses import warn
from calopt.tables.labels import spelt
from calopt.targets.margin import Margin
from calopt.targets.targets import Targets, margins_of
from calopt.wording import plural, quote, some

# A numeric column with so few values may well hold codes.
_FEW = 20
# What a spreadsheet takes for a date, or for a number without its zeros.
_RETYPED = re.compile(r"\d\d?[-/]\d\d?|0\d+|\d+\.\d*0|\d+[eE]\d+|\d{16,}")


def template(
    file: Path,
    dialect: Dialect,
    variables: Sequence[str],
    categorical: Sequence[str],
    population: bool,
    percent: bool,
) -> pd.DataFrame:
    """A row for each target. With `population`, the file is that, and gives their values."""
    keys = [split_cross(variable) for variable in variables]
    names = [name for key in keys for name in key]
    table = formats.read(file, dialect, names)
    coded = {table.column(name).name for name in categorical}
    amounts = [x for x in names if table.column(x).name not in coded and table.looks_numeric(x)]
    data = table.frame(amounts, names)
    if few := [x for x in amounts if table.numbers(x).nunique() <= _FEW]:
        warn(f"{some(few)} counted as amounts. If the numbers are codes, pass `categorical`.")
    if population:
        margins = margins_of(Targets.of(data, keys))
    else:  # a sample may have gaps
        used = ([table.column(name).name for name in key] for key in keys)
        margins = tuple(margins_of(Targets.of(data[key].dropna(), tuple(key)))[0] for key in used)
    rows = pd.concat([_rows(margin, population, percent) for margin in margins])
    order = ["variable", "level", "of", "total", "percent", "note"]
    return rows[[name for name in order if name in rows]].reset_index(drop=True)


def _rows(margin: Margin, filled: bool, percent: bool) -> pd.DataFrame:
    levels = [[spelt(label) for label in level] for level in margin.levels]
    if len(margin.variables) > 1 and any(CROSS in label for level in levels for label in level):
        raise InputError(
            f"A level of {quote(margin.name)} holds {CROSS}. Recode it, or use a cross-table."
        )
    variable = CROSS.join(map(str, margin.variables)) or margin.amount
    rows = pd.DataFrame({"variable": variable, "level": [CROSS.join(level) for level in levels]})
    if margin.variables and margin.amount is not None:
        rows["of"] = str(margin.amount)
    shares = percent and margin.amount is None
    values = 100 * margin.low / margin.low.sum() if shares else margin.low
    rows["percent" if shares else "total"] = values if filled else np.nan
    if not filled and margin.amount is None:
        rows["note"] = [f"{plural(int(count), 'row')} in the sample" for count in margin.low]
    return rows


def kept_as_text(rows: pd.DataFrame, out: Path) -> pd.DataFrame:
    """For a text file that a spreadsheet will open: an apostrophe before what would be a formula."""
    if not formats.is_text(formats.ending_of(out)):
        return rows

    def guarded(label: object) -> object:
        return f"'{label}" if isinstance(label, str) and FORMULA.match(label) else label

    if retyped := [x for x in rows["level"].unique() if _RETYPED.fullmatch(x)]:
        warn(
            f"A spreadsheet would take {some(retyped)} for dates or numbers. For one, write .xlsx."
        )
    return rows.assign(
        **{x: rows[x].map(guarded) for x in ("variable", "level", "of") if x in rows}
    )
