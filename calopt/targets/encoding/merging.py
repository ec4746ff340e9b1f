"""Merging levels of a margin, when the caller asks for it."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from calopt.convex.arrays import Ints, divide, sum_by
from calopt.convex.matrix import Coded
from calopt.errors import InputError
from calopt.tables.columns import is_name
from calopt.tables.labels import match
from calopt.targets.margin import Margin
from calopt.wording import check_count, plural, quote, some

Merge: TypeAlias = int | Mapping[Any, int | Sequence[Sequence[Hashable]]]


def check_merge(merge: Merge | None, margins: Sequence[Margin]) -> None:
    """Raise if the rule names a variable that has no levels to merge."""
    names = [margin.name for margin in margins if margin.variables]
    if not isinstance(merge, Mapping | None):
        check_count("merge", merge)
    if isinstance(merge, Mapping) and (unknown := [key for key in merge if key not in names]):
        raise InputError(
            f"`merge` names {some(unknown)}, but the targets with levels are {some(names)}."
        )


def pool(margin: Margin, counts: Ints, merge: Merge) -> tuple[Margin, Ints, list[str]]:
    """The margin with some levels merged, the new place of each old level, and a note on each."""
    rule = merge.get(margin.name) if isinstance(merge, Mapping) else merge
    place = np.arange(len(counts))
    if rule is None:
        return margin, place, []
    if isinstance(rule, list | tuple):
        leaders = _as_listed(margin, rule)
    else:
        leaders = _thin_into_neighbours(margin, counts, check_count("merge", rule))
    _, place = np.unique(leaders, return_inverse=True)
    groups: list[list[int]] = [[] for _ in range(place.max() + 1)]
    for old, new in enumerate(place):
        groups[new].append(old)
    labels = margin.labels
    notes = [
        f"The levels {some([labels[k] for k in group], 20)} of {quote(margin.name)} were merged "
        f"({plural(int(counts[group].sum()), 'row')})."
        for group in groups
        if len(group) > 1
    ]
    low, high, variance = (
        sum_by(place, x, len(groups)) for x in (margin.low, margin.high, margin.se**2)
    )
    if ((variance > 0) & (low < high)).any():
        raise InputError(f"A Near target of {quote(margin.name)} cannot be merged with a Between.")
    levels = tuple(
        tuple(_joined(parts) for parts in zip(*(margin.levels[k] for k in group), strict=True))
        for group in groups
    )
    loadings = margin.loadings
    if loadings is not None:
        loadings = sparse.csr_array(Coded(place, len(groups)).to_sparse().T @ loadings)
    merged = replace(
        margin, levels=levels, low=low, high=high, se=np.sqrt(variance), loadings=loadings
    )
    if margin.yields.any():
        # The tolerances add up, and the sum of several targets yields as soon as one of them does.
        relaxed, importance = ~np.isnan(margin.tolerances), np.full(len(groups), np.inf)
        slack = np.where(relaxed, margin.tolerances * np.abs(margin.middles), 0)
        tolerance = divide(sum_by(place, slack, len(groups)), np.abs(merged.middles))
        tolerance[np.bincount(place, relaxed) == 0] = np.nan
        np.minimum.at(importance, place, margin.importances)
        mixed = (low < high) & ~np.isnan(tolerance)
        if (mixed | ((variance > 0) & np.isfinite(importance))).any():
            raise InputError(
                f"A relaxed target of {quote(margin.name)} cannot be merged with a Between or a Near."
            )
        return merged.with_terms(tolerance, importance), place, notes
    return replace(merged, tolerance=None, importance=None), place, notes


def _joined(labels: Sequence[Hashable]) -> Hashable:
    distinct = list(dict.fromkeys(labels))
    return distinct[0] if len(distinct) == 1 else " + ".join(map(str, distinct))


def _as_listed(margin: Margin, groups: Sequence[Sequence[Hashable]]) -> Ints:
    leaders, taken = np.arange(len(margin.levels)), set[int]()
    for group in groups:
        if not isinstance(group, list | tuple) or not group or not all(map(is_name, group)):
            raise InputError('`merge` takes lists of levels, as in {"age": [["65-74", "75+"]]}.')
        places = match(margin.name, group, margin.labels)
        if (places < 0).any() or taken & set(places):
            raise InputError(
                f"`merge` lists {some(group)} for {quote(margin.name)}. Each must be one of its "
                f"levels ({some(margin.labels, 8)}), and in one list only."
            )
        taken |= set(places)
        leaders[places] = places.min()
    return leaders


def _thin_into_neighbours(margin: Margin, counts: Ints, least: int) -> Ints:
    """Merge the thinnest level with the level listed before or after it, until none is thin.

    In a cross-table the neighbour that shares more labels is taken; otherwise the one with fewer
    rows. A level that is free, or whose count must be zero, is left alone.
    """
    leaders, rows = np.arange(len(counts)), counts.astype(int).tolist()
    open_ = ~margin.free & ((margin.amount is not None) | (margin.high != 0))
    order = np.flatnonzero(open_).tolist()
    runs = np.cumsum(margin.free)  # no two levels merge across a free one
    after = {first: then for first, then in itertools.pairwise(order) if runs[first] == runs[then]}
    before = {second: first for first, second in after.items()}
    queue = [(rows[k], k) for k in order if rows[k] < least]
    heapq.heapify(queue)
    while queue:
        count, k = heapq.heappop(queue)
        neighbours = [side[k] for side in (before, after) if k in side]
        if leaders[k] != k or count != rows[k] or not neighbours:
            continue
        differences = [
            sum(a != b for a, b in zip(margin.levels[k], margin.levels[j], strict=True))
            for j in neighbours
        ]
        other = min(zip(differences, [rows[j] for j in neighbours], neighbours, strict=True))[2]
        first, second = sorted((k, other))
        leaders[leaders == second] = first
        rows[first] += rows[second]
        del after[first], before[second]
        if second in after:
            after[first] = after.pop(second)
            before[after[first]] = first
        if rows[first] < least:
            heapq.heappush(queue, (rows[first], first))
    return leaders
