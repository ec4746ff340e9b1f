"""A targets file made from the levels of a sample or a population."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calopt.calibration.posing.missing_levels import as_amounts, blanked
from calopt.convex.arrays import Mask
from calopt.design.design import Design, design_state
from calopt.design.state import DesignState
from calopt.errors import InputError
from calopt.files import formats
from calopt.files.table import FileTable
from calopt.files.targets.vocabulary import CROSS, FORMULA, split_cross
from calopt.guesses import warn
from calopt.models.row_steps import Rows
from calopt.tables.columns import Groups, find, require, same_name
from calopt.tables.gap_codes import GapCodes
from calopt.tables.labels import spelt
from calopt.tables.level_sets import MISSING, is_word, pieces_of
from calopt.tables.selections import is_selection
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
        by: The columns of groups that each get their own figures.
        missing_levels: Labels that count as missing, as `calibrate` takes them.
        omit: Whether each figure is of the rows that have a value.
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
    by: Sequence[str] = ()
    missing_levels: Sequence[str] | Mapping[Hashable, Sequence[str]] = ()
    omit: bool = False

    @property
    def keys(self) -> list[tuple[str, ...]]:
        return [split_cross(variable) for variable in self.variables]


def template(
    table: FileTable, asked: Listing, numeric: Sequence[Hashable], labels: Sequence[Hashable]
) -> pd.DataFrame:
    """A row for each target, with its figure if the file stands for the population.

    `numeric` and `labels` are the columns of its design.
    """
    data = _read(table, asked, numeric, labels)
    if asked.population or asked.design:
        rows = _of_population(table, data, asked)
    elif asked.errors or asked.sds or asked.quantiles or asked.omit:
        raise InputError(
            "Those figures need the file to be the `population`, or to have `weights`."
        )
    else:
        rows = _to_fill_in(table, data, asked)
    every = pd.concat(rows).fillna(dict.fromkeys(["level", *asked.by], ""))
    order = ["variable", "level", "of", "total", "percent", "share", "published_se", "note"]
    return every[[name for name in (*asked.by, *order) if name in every]].reset_index(drop=True)


def _read(
    table: FileTable, asked: Listing, numeric: Sequence[Hashable], labels: Sequence[Hashable]
) -> pd.DataFrame:
    names = [table.column(x).name for x in (*sum(asked.keys, ()), *asked.sds, *asked.quantiles)]
    options = [x for x, own in asked.levels.items() if any(map(is_selection, own))]
    coded = {table.column(name).name for name in (*asked.categorical, *options, *asked.by)}
    amounts = [x for x in names if x not in coded and table.looks_numeric(x)]
    data = table.frame([*amounts, *numeric], [*names, *labels, *asked.by])
    given = asked.missing_levels
    wanted = given if isinstance(given, Mapping) else dict.fromkeys(names * bool(given), given)
    data, notes, gaps = blanked(data, {x: own for x, own in wanted.items() if x in data}, {})
    for name in (x for x in gaps if x not in (*coded, *amounts)):  # the words hid its numbers
        data[name] = as_amounts(data[name])
    cut = {table.column(name).name for name in asked.levels}
    amounts = [x for x in dict.fromkeys(names) if data[x].dtype == float and x not in cut]
    if few := [x for x in amounts if data[x].nunique() <= _FEW]:
        notes.append(
            f"{some(few)} counted as amounts. If the numbers are codes, pass `categorical`."
        )
    for name in amounts if asked.population or asked.design else ():
        (codes := GapCodes.of(data, name, data[name].to_numpy())).refuse(name)
        notes += codes.notes(name, "the column")
    for note in notes:
        warn(note)
    return data


def _groups(data: pd.DataFrame, asked: Listing) -> Iterator[tuple[dict[str, str], Mask]]:
    groups = Groups.of(data, list(asked.by), "by")
    for k in range(len(groups)):
        yield dict(zip(asked.by, map(spelt, groups.labels.iloc[k]), strict=True)), groups.codes == k


def _to_fill_in(table: FileTable, data: pd.DataFrame, asked: Listing) -> list[pd.DataFrame]:
    """A sample may have gaps."""
    rows, everyone = [], np.ones(len(data), dtype=bool)
    sizes = [(dict[str, str](), everyone, [tuple(asked.by)])] * bool(asked.by)
    for group, own, keys in [*sizes, *((*pair, asked.keys) for pair in _groups(data, asked))]:
        for key in keys:
            levels = {x: y for x, y in asked.levels.items() if any(same_name(x, z) for z in key)}
            names = [table.column(name).name for name in key]
            known = data.loc[own, names].dropna(subset=_without_gaps(data, key, levels))
            if len(known):
                margins = margins_of(Targets.of(known, key if key[1:] else key[0], levels=levels))
                rows += [_rows(margin, None, asked.percent).assign(**group) for margin in margins]
    return rows


def _without_gaps(
    data: pd.DataFrame, key: Sequence[str], levels: Mapping[str, Sequence[str]]
) -> list[Hashable]:
    """The columns of a key in which a blank is neither a level nor an answer."""
    whole = [
        name
        for name, own in levels.items()
        if any(is_selection(x) or is_word(piece, MISSING) for x in own for piece in pieces_of(x))
    ]
    return [find(data, x, "a target").name for x in key if not any(same_name(x, y) for y in whole)]


def _of_population(table: FileTable, data: pd.DataFrame, asked: Listing) -> list[pd.DataFrame]:
    weighted = any(asked.design.get(x) for x in ("weights", "probabilities", "fpc"))
    if not weighted:
        likely = [x for x in table.names if _WEIGHTS.search(x)]
        hint = f', as in weights="{likely[0]}"' if likely else " as `weights`"
        warn(
            f"The {plural(len(data), 'row')} of {table.path.name} were counted unweighted. If it is a "
            f"sample with weights, name their column{hint}."
        )
    if asked.errors and (asked.sds or asked.quantiles):
        warn("Standard deviations and quantiles are written without their errors.")
    # As shares and means, figures do not hold the error of the size, nor the rows that lack a value.
    means = (
        asked.errors
        or asked.omit
        or bool(asked.sds or asked.quantiles)
        or (weighted and asked.percent)
    )
    tally = _Tally(design_state(Design(data, **asked.design)), asked, means)
    everyone, rows = np.ones(len(data), dtype=bool), []
    if means and not asked.percent:
        rows += tally.rows(everyone, ())
    rows += tally.rows(everyone, tuple(asked.by)) if asked.by else []
    more = [
        (x,)
        for x in (*asked.sds, *asked.quantiles)
        if not any(same_name(x, CROSS.join(y)) for y in asked.keys)
    ]
    for group, own in _groups(data, asked):
        for key in [*asked.keys, *dict.fromkeys(more)]:
            rows += [x.assign(**group) for x in tally.rows(own, key, key in asked.keys)]
    return rows


@dataclass(frozen=True, eq=False)
class _Tally:
    """Attributes:
    means: Whether amounts are given as those.
    """

    design: DesignState
    asked: Listing
    means: bool

    def rows(self, chosen: Mask, key: tuple[str, ...], plain: bool = True) -> list[pd.DataFrame]:
        """Those of one key in some rows; unless it is `plain`, only its statistics."""
        asked, data = self.asked, self.design.data

        def own(given: Mapping[str, Any]) -> dict[str, Any]:
            return {x: y for x, y in given.items() if any(same_name(x, name) for name in key)}

        for name in _without_gaps(data, key, levels := own(asked.levels)):
            advice = f"Pass omit_missing=True, or give it `levels` with {MISSING} among them."
            known = data[name].notna().to_numpy()
            require(data, known | ~chosen | asked.omit, f"Column {quote(name)} is missing", advice)
            chosen = chosen & known
        step, found = self.design.step, []
        if not chosen.all():  # a domain, in which the others count as zero
            step = Rows((step, np.arange(len(data)), chosen.astype(float)))
        more: dict[str, Any] = {
            "sds": list(own(dict.fromkeys(asked.sds))),
            "quantiles": own(asked.quantiles),
        }
        keys, more = [key if key[1:] else key[0]] if key and plain else [], {} if key[1:] else more
        source = Design(replace(self.design, step=step))
        size, *margins = margins_of(
            Targets.of(source, keys, population=True, levels=levels, **more)
        )
        for note in size.notes:
            warn(note)
        for margin in margins if key else [size]:
            if relative := (self.means and not margin.variables and margin is not size):
                found.append(_statistic(margin, float(size.low[0])))
            else:
                shares = (asked.percent or asked.errors or asked.omit) and margin is not size
                found.append(_rows(margin, float(size.low[0]), shares))
            if asked.errors and not margin.statistic:
                percent = "percent" in found[-1]
                errors = standard_errors(margin, size if percent or relative else None)
                found[-1]["published_se"] = errors * (100 if percent else 1)
        return found


def _statistic(margin: Margin, size: float) -> pd.DataFrame:
    level, value, statistic = "(mean)", margin.low[0] / size, margin.statistic
    if statistic is not None and statistic.kind == "sd":
        level, value = "(sd)", np.sqrt(value)
    elif statistic is not None:
        level, value = f"(quantile {value:.12g})", statistic.at
    return pd.DataFrame({"variable": [str(margin.amount)], "level": level, "share": value})


def _rows(margin: Margin, size: float | None, percent: bool) -> pd.DataFrame:
    """Without the size of the population, its figures are blank."""
    for note in margin.notes:
        warn(note)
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
    values = np.nan if size is None else 100 * margin.low / size if shares else margin.low
    rows["percent" if shares else "total"] = values
    if size is None and margin.amount is None:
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
    return rows.assign(**{str(x): rows[x].map(guarded) for x in rows if rows[x].dtype.kind != "f"})
