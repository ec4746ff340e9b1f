"""The domains and levels of an estimate, numbered alike in every partition."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Mask
from calopt.design.description import Description
from calopt.distributed.partitions import (
    design_weights,
    map_reduce,
    named_by,
    narrowed,
    no_rows,
    plain_draw,
    stacked,
)
from calopt.errors import InputError
from calopt.estimation.descriptive.sums import Domains, SumsOf
from calopt.tables import Categories, Groups, Lazy, columns
from calopt.wording import check_choice

# More levels than this are no categories.
_MOST_LEVELS = 100_000


@dataclass(frozen=True, eq=False)
class Numbering:
    """Those of the whole sample.

    Attributes:
        labels: A row for each domain.
        levels: Those of each column that is counted by level.
    """

    labels: pd.DataFrame
    levels: Mapping[Hashable, pd.Index]
    missing: str

    @classmethod
    def of(
        cls, data: Lazy, description: Description, asked: SumsOf, by: list[Hashable], missing: str
    ) -> Numbering:
        """It takes a pass, if there are any."""
        check_choice("missing", missing, ["raise", "omit"])
        empty = no_rows(data)
        found = [columns.find(empty, name, "the estimate") for name in asked.names]
        counted = [x.name for x in found if asked.by_level(x)]
        if not (by or counted):
            return cls(pd.DataFrame(index=[0]), {}, missing)
        parts = narrowed(data, [*named_by(description, "weights", "probabilities"), *by, *counted])
        measure = partial(_distinct, description, by, counted, missing)
        labels, *values = map_reduce(measure, parts.to_delayed(), _together)
        if by and not len(labels):
            raise InputError("No row has a value for by.")
        levels = {
            column.name: Categories.of(column, sort=True).labels
            for column in (own.iloc[:, 0] for own in values)
            if asked.by_level(column) and not Domains.is_indicator(column, column)
        }
        return cls(Groups.of(labels, by, "by").labels if by else labels, levels, missing)

    @cached_property
    def _positions(self) -> dict[tuple[Hashable, ...], int]:
        return {key: k for k, key in enumerate(self.labels.itertuples(index=False, name=None))}

    def domains(self, frame: pd.DataFrame, d: Floats, weights: Floats) -> Domains:
        """Those of a partition with these design weights and final weights."""
        by, live = list(self.labels), None if d.all() else d != 0
        groups = Groups(np.zeros(len(frame), dtype=np.intp), self.labels, live)
        if by and (own := _own_domains(frame, by, d != 0, self.missing)) is not None:
            keys = own.labels.itertuples(index=False, name=None)
            places = np.array([self._positions[key] for key in keys])
            groups = Groups(places[own.codes], self.labels, own.included)
        elif by:
            groups = Groups(groups.codes, self.labels, np.zeros(len(frame), dtype=bool))
        data = frame.copy(deep=False)
        for name, levels in self.levels.items():
            found = Categories.of(frame[name])
            codes = np.append(levels.get_indexer(found.labels), -1)[found.codes]
            data[name] = pd.Categorical.from_codes(codes, levels)
        return Domains(data, plain_draw(data, weights), groups, live, self.missing)


def _own_domains(
    frame: pd.DataFrame, by: Sequence[Hashable], live: Mask, missing: str
) -> Groups | None:
    """None if no row of this partition is in any."""
    known = [columns.find(frame, name, "by").notna().to_numpy() for name in by if missing == "omit"]
    if not np.all([live, *known], axis=0).any():
        return None
    return Domains(frame, plain_draw(frame, live.astype(float)), by, live, missing).groups


def _distinct(
    description: Description,
    by: list[Hashable],
    counted: list[Hashable],
    missing: str,
    frame: pd.DataFrame,
) -> list[pd.DataFrame] | None:
    """The labels of its domains, and then the values of each column."""
    if not len(frame):
        return None
    own = _own_domains(frame, by, design_weights(description, frame) != 0, missing)
    none = frame[[columns.find(frame, name, "by").name for name in by]][:0]
    labels = own.labels if own else none if by else pd.DataFrame(index=[0])
    return [labels, *(frame[[name]].dropna().drop_duplicates() for name in counted)]


def _together(first: list[pd.DataFrame], second: list[pd.DataFrame]) -> list[pd.DataFrame]:
    pairs = zip(first, second, strict=True)
    found = [stacked(pair).drop_duplicates() if pair[0].shape[1] else pair[0] for pair in pairs]
    for own in (x for x in found if len(x) > _MOST_LEVELS):
        raise InputError(
            f"The estimate would have more than {_MOST_LEVELS:,} domains or levels of "
            f"{', '.join(map(str, own))}. Cut that column into classes first."
        )
    return found
