"""Plain targets given a tolerance and an importance."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats
from calopt.errors import InputError
from calopt.tables import columns, keyed
from calopt.tables.cells import cells_of, is_table
from calopt.tables.labels import canonical, match
from calopt.targets.margin import POPULATION, Margin
from calopt.wording import plural, quote, some, suggest


def relaxed(margins: Sequence[Margin], tolerance: object, importance: object) -> list[Margin]:
    """See `Targets.relaxed`."""
    tolerances = _for_each(margins, tolerance, "tolerance", 0.0)
    importances = _for_each(margins, importance, "importance", 1.0)
    out = []
    for margin, width, cost in zip(margins, tolerances, importances, strict=True):
        plain = (margin.low == margin.high) & (margin.se == 0) & ~margin.yields
        if plain.any() and not _is_size(margin):
            margin = margin.with_terms(
                np.where(plain, width, margin.tolerances), np.where(plain, cost, margin.importances)
            )
        out.append(margin)
    return out


def reweighed(margin: Margin, factor: float) -> Margin:
    """With every importance multiplied."""
    if margin.importance is None:
        return margin
    return replace(
        margin, importance=margin.importance * np.where(np.isinf(margin.importance), 1, factor)
    )


def _is_size(margin: Margin) -> bool:
    return margin.name == POPULATION and not margin.among


def _for_each(margins: Sequence[Margin], given: object, option: str, usual: float) -> list[Floats]:
    """The number for each cell of each margin."""
    counts = [len(margin.low) for margin in margins]
    if isinstance(given, Mapping | pd.Series):
        values = _by_name(margins, keyed.entries(given, option), option, usual)
    elif np.ndim(np.asarray(given, dtype=object)):
        values = _in_order(margins, _numbers(given, option), option, usual)
    else:
        values = np.full(sum(counts), _numbers(given, option))
    return np.split(values, np.cumsum(counts)[:-1])


def _numbers(given: object, option: str) -> Floats:
    cells = np.asarray(given, dtype=object)
    for x in cells.flat:
        number = isinstance(x, Real) and not isinstance(x, bool)
        if not (number and 0 <= x and (x < math.inf or option == "importance")):  # noqa: SIM300
            raise InputError(f"Each `{option}` must be a number of zero or more, not {quote(x)}.")
        if option == "tolerance" and x > 1:
            raise InputError(
                f"A `tolerance` is a share of its target. For {x:g}%, give {x / 100:g}."
            )
    return cells.astype(float)


def _in_order(margins: Sequence[Margin], values: Floats, option: str, usual: float) -> Floats:
    """The size of the population may have its place in the list, or be left out."""
    sizes = np.repeat([_is_size(m) for m in margins], [len(m.low) for m in margins])
    if values.shape == sizes.shape:
        return values
    if values.shape != (count := int((~sizes).sum()),):
        raise InputError(
            f"`{option}` has the shape {values.shape}, for {plural(count, 'target')}. Give a number "
            "for each in the order in which they print, or a mapping from variables to numbers."
        )
    out = np.full(len(sizes), usual)
    out[~sizes] = values
    return out


def _by_name(
    margins: Sequence[Margin], given: Mapping[Hashable, object], option: str, usual: float
) -> Floats:
    names = [name for margin in margins for name in margin.owners]
    places: dict[Hashable, list[int]] = {}
    for place, name in enumerate(names):
        places.setdefault(_key(name), []).append(place)
    levels, out = [x for m in margins for x in m.labels], np.full(len(names), usual)
    for name, value in given.items():
        if (own := places.get(_key(name))) is None:
            known = list(dict.fromkeys(names))
            raise InputError(
                f"`{option}` names {quote(name)}, but the targets are {some(known, 12)}."
                f"{suggest(name, known[:1000])}"
            )
        if name == POPULATION:
            raise InputError(
                f"`{option}` names {POPULATION}, which stays exact. To let it be missed, give the "
                "population as Between(low, high, importance)."
            )
        if not is_table(value):
            out[own] = _numbers(value, option)
            continue
        cells = cells_of(value, tuple(columns.as_list(name))[-_depth(levels[own[0]]) :], None)[0]
        labels = [level if level[1:] else level[0] for level, _ in cells]
        found = match(name, [levels[k] for k in own], labels)
        if unknown := sorted(set(range(len(labels))) - set(found.tolist())):
            raise InputError(
                f"`{option}` has {some([labels[k] for k in unknown])} for {quote(name)}, whose targets "
                f"are for {some([levels[k] for k in own], 8)}."
            )
        out[own] = np.append(_numbers([x for _, x in cells], option), usual)[found]
    return out


def _depth(level: Hashable) -> int:
    return len(level) if isinstance(level, tuple) else 1


def _key(name: Hashable) -> Hashable:
    return tuple(map(canonical, name)) if isinstance(name, tuple) else canonical(name)
