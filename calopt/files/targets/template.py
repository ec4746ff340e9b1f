"""A targets file made from the levels of a sample or a population."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calopt.design.design import Design
from calopt.errors import InputError
from calopt.files import formats
from calopt.files.table import FileTable
from calopt.files.targets.vocabulary import CROSS, FORMULA, split_cross
from calopt.guesses import warn
from calopt.tables.labels import spelt
from calopt.tables.level_sets import recoded
from calopt.targets.margin import Margin
from calopt.targets.tabulation import standard_errors
from calopt.targets.targets import Targets, margins_of
from calopt.wording import plural, quote, some

# A numeric column with so few values may well hold codes.
_FEW = 20
_WEIGHTS = re.compile(r"(?i)weight|wgt|wght|gewicht|poids|pond|peso|wt\d*$|^[dw]$")
# What a spreadsheet takes for a date, or for a number without its zeros.
_RETYPED = re.compile(r"\d\d?[-/]\d\d?|0\d+|\d+\.\d*0|\d+[eE]\d+|\d{16,}")


@dataclass(frozen=True)
class Listing:
    """What `calopt targets` is asked for.

    Attributes:
        design: The keywords of `Design`, if the file is a weighted sample.
        errors: Whether to give its sampling errors.
        quantiles: The orders for each column.
    """

    variables: Sequence[str]
    categorical: Sequence[str] = ()
    population: bool = False
    percent: bool = False
    design: Mapping[str, Any] = field(default_factory=dict)
    errors: bool = False
    levels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    sds: Sequence[str] = ()
    quantiles: Mapping[str, Sequence[float]] = field(default_factory=dict)

    @property
    def keys(self) -> list[tuple[str, ...]]:
        return [split_cross(variable) for variable in self.variables]


def template(
    table: FileTable, asked: Listing, numeric: Sequence[Hashable], labels: Sequence[Hashable]
) -> pd.DataFrame:
    """A row for each target, with its figure if the file stands for the population.

    `numeric` and `labels` are the columns of its design.
    """
    names, keys = [name for key in asked.keys for name in key], asked.keys
    coded = {table.column(name).name for name in asked.categorical}
    amounts = [x for x in names if table.column(x).name not in coded and table.looks_numeric(x)]
    data = table.frame([*amounts, *asked.sds, *asked.quantiles, *numeric], [*names, *labels])
    cut = {table.column(name).name for name in asked.levels}
    if few := [
        x for x in amounts if table.numbers(x).nunique() <= _FEW and table.column(x).name not in cut
    ]:
        warn(f"{some(few)} counted as amounts. If the numbers are codes, pass `categorical`.")
    filled = asked.population or bool(asked.design)
    if not filled and (asked.errors or asked.sds or asked.quantiles):
        raise InputError(
            "Those figures need the file to be the `population`, or to have `weights`."
        )
    if filled:
        rows = _figures(table, data, asked)
    else:  # a sample may have gaps
        for name, own in asked.levels.items():
            data[table.column(name).name] = recoded(data, name, own)
        used = ([table.column(name).name for name in key] for key in keys)
        margins = (margins_of(Targets.of(data[key].dropna(), tuple(key)))[0] for key in used)
        rows = [_rows(margin, False, asked.percent) for margin in margins]
    every = pd.concat(rows).fillna({"level": ""})
    order = ["variable", "level", "of", "total", "percent", "share", "published_se", "note"]
    return every[[name for name in order if name in every]].reset_index(drop=True)


def _figures(table: FileTable, data: pd.DataFrame, asked: Listing) -> list[pd.DataFrame]:
    weighted = any(asked.design.get(x) for x in ("weights", "probabilities", "fpc"))
    if not weighted:
        likely = [x for x in table.names if _WEIGHTS.search(x)]
        hint = f', as in weights="{likely[0]}"' if likely else " as `weights`"
        warn(
            f"The {plural(len(data), 'row')} of {table.path.name} were counted unweighted. If it is a "
            f"sample with weights, name their column{hint}."
        )
    # As means, the figures of amounts do not share the error of the size.
    means = bool(asked.errors or asked.sds or asked.quantiles or (weighted and asked.percent))
    source = Design(data, **asked.design) if asked.design or asked.errors else data
    keys: list[Hashable] = [key if key[1:] else key[0] for key in asked.keys]
    more: dict[str, Any] = {
        "levels": asked.levels,
        "sds": list(asked.sds),
        "quantiles": asked.quantiles,
    }
    size, *margins = margins_of(Targets.of(source, keys, population=True, **more))
    rows = []
    for margin in [size] * (means and not asked.percent) + margins:
        if relative := (means and not margin.variables and margin is not size):
            rows.append(_statistic(margin, float(size.low[0])))
        else:
            rows.append(_rows(margin, True, asked.percent))
        if asked.errors and not margin.statistic:
            shares = "percent" in rows[-1]
            errors = standard_errors(margin, size if shares or relative else None)
            rows[-1]["published_se"] = errors * (100 if shares else 1)
    if asked.errors and (asked.sds or asked.quantiles):
        warn("Standard deviations and quantiles are written without their errors.")
    return rows


def _statistic(margin: Margin, size: float) -> pd.DataFrame:
    level, value, statistic = "(mean)", margin.low[0] / size, margin.statistic
    if statistic is not None and statistic.kind == "sd":
        level, value = "(sd)", np.sqrt(value)
    elif statistic is not None:
        level, value = f"(quantile {value:.12g})", statistic.at
    return pd.DataFrame({"variable": [str(margin.amount)], "level": level, "share": value})


def _rows(margin: Margin, filled: bool, percent: bool) -> pd.DataFrame:
    levels = [[spelt(label) for label in level] for level in margin.levels]
    if len(margin.variables) > 1 and any(CROSS in label for level in levels for label in level):
        raise InputError(
            f"A level of {quote(margin.name)} holds {CROSS}. Recode it, or use a cross-table."
        )
    variable = CROSS.join(map(str, margin.variables)) or margin.name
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
