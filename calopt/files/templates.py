"""A targets file made from a sample's levels, to fill in, or from a population's figures."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from calopt.errors import InputError
from calopt.files import formats
from calopt.files.table import Dialect
from calopt.files.target_layouts import CROSS, split_cross
from calopt.tables.labels import spelt
from calopt.targets.margin import Margin
from calopt.targets.targets import Targets, margins_of
from calopt.wording import plural, quote, some

_log = logging.getLogger(__name__)

# A numeric column with so few values may well hold codes.
_FEW = 20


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
        _log.warning(
            "%s counted as amounts. If the numbers are codes, pass `categorical`.", some(few)
        )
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
