"""Targets whose columns are made from the sample's: of spreads, quantiles, options and subgroups.

Each becomes the total of one numeric column. For a standard deviation that is (x − m)², and for a
quantile the indicator of x ≤ q. A share or mean p in a subgroup of unknown size asks that the total of
x − p over the subgroup be zero.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from calopt.convex.arrays import Floats, Mask
from calopt.errors import InputError
from calopt.tables import columns
from calopt.tables.bands import as_written
from calopt.tables.level_sets import LevelSets
from calopt.tables.selections import chosen, is_selection
from calopt.targets.agreement import agree
from calopt.targets.encoding.coding import Coder
from calopt.targets.margin import Among, Derived, Margin, among_in_words
from calopt.wording import number, plural, quote, some


def with_derived(
    margins: Sequence[Margin], coder: Coder, rescale: bool | float, tol: float
) -> list[Margin]:
    """The margins, with one for each cell of those that are derived."""
    out: list[Margin] = []
    subgroups: dict[Among, Mask] = {}
    for margin in margins:
        if not margin.is_derived:
            out.append(margin)
            continue
        if margin.among and margin.among not in subgroups:
            subgroups[margin.among] = _subgroup(margin.among, coder)
        own = replace(coder, live=subgroups.get(margin.among, coder.live), notes=[], spreads=[])
        found = list(_measured(margin, margins, own))
        if margin.among:
            found = [x for each in found for x in _in_subgroup(each, own, rescale, tol)]
        where = f"Among {among_in_words(margin.among)}: " * bool(margin.among)
        coder.notes.extend(where + note for note in own.notes)
        out += found
    return out


def _subgroup(among: Among, coder: Coder) -> Mask:
    live = np.ones(len(coder.data), dtype=bool) if coder.live is None else coder.live
    rows, words = live, among_in_words(among)
    for name, level in among:
        axis = LevelSets.of(coder.data, name, [level], live)
        own = chosen(coder.data, name, level, live) == 1 if is_selection(level) else axis.rows()
        if axis.others.any() or not (rows := rows & own).any():
            raise InputError(
                f"No row is among {words}. {quote(name)} has "
                f"{some(axis.found.labels[axis.counts > 0].tolist(), 8)}; name some of those."
            )
        if not is_selection(level):
            axis.refuse_misfits()
            coder.notes.extend([*axis.notes(), *axis.on_idle_pieces()])
            if gaps := int(np.sum(live & ~own & (axis.found.codes < 0))):
                count = plural(gaps, "row")
                coder.notes.append(
                    f"{quote(name)} is missing in {count}, not counted among {words}."
                )
    return rows


def _measured(margin: Margin, margins: Sequence[Margin], coder: Coder) -> Iterator[Margin]:
    """The margins of a statistic or of options, over all rows; or else the margin itself."""
    if (statistic := margin.statistic) is not None:
        name, label = margin.amount, margin.labels[0]
        x = coder.numbers(name)
        if statistic.kind == "sd":
            mean = _mean_of(margin, margins) if statistic.at is None else statistic.at
            words = f"the squares of {quote(name)} about {number(mean)}"
            derived = Derived(name, label, "sd", words, (x - mean) ** 2, x)
        else:
            assert statistic.at is not None
            words = f"the count of {quote(name)} up to {number(statistic.at)}"
            below = np.where(np.isnan(x), np.nan, as_written(x, statistic.at) <= statistic.at)
            derived = Derived(name, label, "share", words, below)
            if margin.importance is None:
                _refuse_one_side(derived, coder.live, "at or below that", "above that")
        yield replace(margin, amount=derived, statistic=None)
    elif margin.selects:
        if margin.variables[1:] or margin.amount or not all(map(is_selection, margin.labels)):
            raise InputError(
                f"The targets of {quote(margin.name)} mix options with other levels or variables. Give "
                "the options on their own; for those of a subgroup, use `among`."
            )
        for k in np.flatnonzero(~margin.free):
            name, label = margin.name, margin.labels[k]
            words, values = (
                f"{quote(name)} = {quote(label)}",
                chosen(coder.data, name, label, coder.live),
            )
            derived = Derived(name, label, "share", words, values)
            if margin.shares and margin.low[k] > 1:
                raise InputError(f"The share of {words} is above 1. Divide percentages by 100.")
            if margin.low[k] > 0 and np.isinf(margin.importances[k]):
                _refuse_one_side(derived, coder.live, "with that option")
            yield _cell(margin, int(k), derived)
    else:
        yield margin


def _cell(margin: Margin, k: int, derived: Derived) -> Margin:
    own = margin.part(np.array([k]), [])
    return replace(own, amount=derived, notes=margin.notes * (k == int(np.argmin(margin.free))))


def _refuse_one_side(derived: Derived, live: Mask | None, *sides: str) -> None:
    values = derived.values if live is None else derived.values[live]
    for value, side in zip((1, 0), sides, strict=False):
        if not (values == value).any():
            raise InputError(
                f"There is a target for {derived.words}, but no sample row {side}. Correct the target, "
                "or leave it out."
            )


def _mean_of(spread: Margin, margins: Sequence[Margin]) -> float:
    """The target mean, or the middle of its interval."""
    alike = [m for m in margins if m.among == spread.among and m.statistic is None]
    counts = (m for m in alike if replace(m, among=()).fixes_size)
    size = next((float(m.low.sum()) for m in counts), math.nan)
    for margin in (m for m in alike if m.amount is not None):
        middle = float((margin.low + margin.high).sum()) / 2 / (1 if margin.shares else size)
        if columns.same_name(margin.amount, spread.amount) and math.isfinite(middle):
            return middle
    raise InputError(
        f"The standard deviation of {quote(spread.amount)} is about its target mean. Give that too: as "
        "a share, or as a total with the population size."
    )


def _in_subgroup(
    margin: Margin, coder: Coder, rescale: bool | float, tol: float
) -> Iterator[Margin]:
    """A margin for each of its cells. The live rows of `coder` are the subgroup."""
    among, scope, plain = among_in_words(margin.among), coder.live, replace(margin, among=())
    assert scope is not None
    if margin.shares and (margin.se.any() or margin.source is not None):
        raise InputError(
            f"The shares or means of {quote(margin.name)} among {among} can have no standard error. "
            "Give them as plain numbers or intervals, or give counts."
        )
    try:
        if margin.shares:
            agreed = agree([plain], 1.0, rescale, tol)
            plain = replace(agreed.margins[-1], notes=())
            coder.notes.extend(agreed.notes)
        plain, part = coder.code(plain, 1.0 if margin.shares else None)
    except InputError as error:
        raise InputError(f"Among {among}: {error}") from error
    table = part[:, None] if isinstance(part, np.ndarray) else part.dot(np.eye(part.shape[1]))
    inner = plain.amount if isinstance(plain.amount, Derived) else None
    kind = inner.kind if inner else "share" if plain.amount is None else "mean"
    for k in np.flatnonzero(~plain.free):
        values, label = np.where(scope, table[:, k], 0), plain.labels[k]
        words = (
            inner.words if inner else quote(plain.name) + f" = {quote(label)}" * (label is not None)
        )
        needed = plain.low[k] > 0 and np.isinf(plain.importances[k])
        if kind == "share" and needed and not (values >= 1).any():
            raise InputError(
                f"Among {among}, {words} has a target but no sample rows. Correct the spelling of the "
                "level, or join it to another as 'a|b'."
            )
        name, raw = f"{plain.name} among {among}", inner.raw if inner else None
        derived = Derived(name, label, kind, f"{words} among {among}", values, raw, scope)
        own = _cell(plain, int(k), derived if margin.shares else replace(derived, kind="total"))
        yield from _centred(own.widened(), derived) if margin.shares else [own]


def _centred(margin: Margin, derived: Derived) -> Iterator[Margin]:
    """An exact share is one target, and an interval one for each end."""
    low, high = float(margin.low[0]), float(margin.high[0])
    sides = [(low, 0, 0)] if low == high else [(low, 0, math.inf), (high, -math.inf, 0)]
    for centre, least, most in (side for side in sides if math.isfinite(side[0])):
        values: Floats = np.where(np.asarray(derived.scope), derived.values - centre, 0)
        words = f"the excess of {derived.words} over {number(centre)} a unit"
        amount = replace(derived, values=values, words=words, centre=centre)
        low_end, high_end = np.array([[least], [most]], float)
        aims = None if margin.aims is None else margin.aims - centre
        yield replace(margin, amount=amount, low=low_end, high=high_end, aims=aims)
