"""Targets fitted to a sample: under its names and labels, and without the rows that are totals."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from calopt.convex.arrays import Mask
from calopt.errors import InputError
from calopt.guesses import warn
from calopt.tables import columns
from calopt.tables.cells import absent_labels, sums_among
from calopt.tables.labels import match_column
from calopt.tables.sums import ROUNDING, absent_sums, names_a_sum
from calopt.targets.margin import OF_THE_SIZE, Margin, Matrix
from calopt.wording import number, quote, some


def for_sample(margin: Margin, data: pd.DataFrame) -> Margin:
    """Less each level such as "Total" that adds up the others, unless the sample has it."""
    if isinstance(margin.amount, Matrix):
        return margin
    if margin.selects or margin.has_free:
        kept = _with_fitting_labels(on_columns(margin, list(data.columns)), data)
        kept = kept if margin.published is None else _with_blanks(kept, data)
        sums = np.zeros(len(kept.low), dtype=bool)
    elif margin.published is None:
        kept, sums = margin, sums_among(margin.levels, margin.low, margin.variables, data)
    else:
        kept = _with_fitting_labels(on_columns(margin, list(data.columns)), data)
        sums = _published_sums(kept, data)
    notes = list(kept.notes)
    if margin.names:
        notes += columns.on_other_names(quote(margin.name), margin.names, margin.columns, data)
    if np.count_nonzero(sums):
        dropped = some([kept.labels[k] for k in np.flatnonzero(sums)], 20)
        note = f"In {quote(kept.name)}, {dropped} was taken for the sum of other levels"
        if margin.published is not None:
            note += " or for no level, as those of the sample make up the whole" * int(
                sums.sum() > 1
            )
            warn(f"{note}.")
        notes.append(f"{note}.")
        if kept.errors is not None and kept.errors[sums].any():
            notes.append(f"The `published_se` of {dropped} is not used. {OF_THE_SIZE}")
        kept = kept.part(np.flatnonzero(~sums), list(range(len(kept.variables))))
    if not notes and margin.published is None:
        return margin
    return replace(kept, notes=tuple(notes), names=frozenset(), published=None)


def _with_blanks(margin: Margin, data: pd.DataFrame) -> Margin:
    """A sheet's levels without a figure are free; or, if the sample has none such, no levels."""
    if margin.selects or any(columns.spelling(data, x) is None for x in margin.variables):
        return margin
    absent = np.asarray(absent_labels(margin.levels, margin.variables, data)[0].any(axis=1))
    notes = list(margin.notes)
    for cells, fate in ((~absent, "is left free"), (absent, "no rows, and is not used")):
        if labels := [margin.labels[k] for k in np.flatnonzero(cells & margin.free)]:
            notes.append(f"In {quote(margin.name)}, {some(labels)} has no figure and {fate}.")
    kept = margin.part(np.flatnonzero(~(absent & margin.free)), list(range(len(margin.variables))))
    return replace(kept, notes=tuple(notes))


def needs_labels(margin: Margin) -> bool:
    """Whether `for_sample` needs the sample's labels, and not only its columns."""
    if margin.published is not None or margin.variables[1:]:
        return bool(margin.variables)
    return any(isinstance(x, str) and names_a_sum(x) for x in margin.labels)


def on_columns(margin: Margin, known: Sequence[Hashable]) -> Margin:
    """Targets from a sheet, under the sample's names, and less the labels that it can do without."""
    if margin.published is None or not margin.variables:
        return margin
    others, notes = margin.published.other_names * (len(margin.variables) == 1), list(margin.notes)
    found = [columns.headed([name, *others], known) for name in margin.variables]
    kept = [k for k, name in enumerate(found) if name is not None]
    if not kept or len({tuple(x[k] for k in kept) for x in margin.levels}) < len(margin.levels):
        if kept:
            k = found.index(None)
            warn(
                f"The targets differ by {quote(margin.variables[k])}, which the sample lacks. To read "
                f'some of their rows, give column="{margin.levels[-1][k]}" or the like.'
            )
        kept = list(range(len(found)))
    names = [
        old if new is None or columns.same_name(old, new) else new
        for old, new in zip(margin.variables, found, strict=True)
    ]
    for k, (old, new) in enumerate(zip(margin.variables, names, strict=True)):
        if k not in kept:
            warn(f"The targets' column {quote(old)} is not used: the sample has none such.")
        elif old != new:
            notes.append(f"The targets for {quote(old)} were taken for the column {quote(new)}.")
    renamed = replace(margin, variables=tuple(names), notes=tuple(notes))
    return renamed if len(kept) == len(names) else renamed.part(np.arange(len(margin.low)), kept)


def _with_fitting_labels(margin: Margin, data: pd.DataFrame) -> Margin:
    """Of a table with both codes and labels, those that the sample has. They must not disagree."""
    others = list(margin.published.other_labels) if margin.published else []
    if not others or (name := columns.spelling(data, margin.variables[0])) is None:
        return margin
    sampled = columns.find(data, name, "a target").dropna().unique().tolist()
    first, second = (match_column(data, name, sampled, own) for own in (margin.labels, others))
    coded = any(
        str(label).isdecimal() for label in margin.labels
    )  # else its labels say what is meant
    for k in np.flatnonzero((first != second) & (first >= 0) & (second >= 0) & coded)[:1]:
        raise InputError(
            f"The targets of {quote(name)} have {quote(margin.labels[first[k]])} beside "
            f"{quote(others[first[k]])}, but in the sample these are different levels. Correct the "
            "codes, or remove them."
        )
    if (first >= 0).all() or (second < 0).any():
        return margin
    note = f"The levels of {quote(name)} were taken from the column with {some(others, 3)}."
    return replace(margin, levels=tuple((x,) for x in others), notes=(*margin.notes, note))


def _published_sums(margin: Margin, data: pd.DataFrame) -> Mask:
    """The totals and subtotals of a sheet, under any name that is no level in the sample."""
    none, values = np.zeros(len(margin.levels), dtype=bool), margin.low
    if not margin.variables or any(columns.spelling(data, x) is None for x in margin.variables):
        return none
    whole = margin.shares and abs(values.sum() - 1) <= ROUNDING
    if whole or (values != margin.high).any():
        return none
    absent, strangers = absent_labels(margin.levels, margin.variables, data)
    if strangers or not absent.any():
        return none
    if margin.published and margin.published.total:  # a level that this counts is no subtotal
        lacking, total = np.asarray(absent.any(axis=1)), margin.published.total * values.sum()
        return lacking if np.isclose(values[~lacking].sum(), total, 1e-9, 0) else none
    sums = absent_sums(margin.levels, values, absent, 1.0 if margin.shares else None)
    for k, axis in zip(*np.nonzero(absent & ~sums[:, None]), strict=True):
        if values[k] and names_a_sum(str(margin.levels[k][axis])):
            raise InputError(
                f"In {quote(margin.name)}, {quote(margin.labels[k])} is no level of the sample, and its "
                f"{number(values[k])} does not add up the other targets. Correct the figures, or "
                "remove that row."
            )
    return sums
