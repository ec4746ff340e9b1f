"""The targets of each group of `by`, however they were given, and the sizes of the groups."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from calopt.calibration.posing.options import Options
from calopt.convex.arrays import Floats, Ints
from calopt.convex.matrix import ConstraintMatrix
from calopt.convex.solvers.backend import Backend
from calopt.errors import InputError
from calopt.tables import Groups, columns, keyed
from calopt.tables.labels import match_groups
from calopt.targets.agreement import agree
from calopt.targets.encoding.given_matrix import in_groups, on_rows_of
from calopt.targets.fitting import for_sample
from calopt.targets.margin import POPULATION, Margin, Matrix
from calopt.targets.published_errors import as_estimates
from calopt.targets.sources import Source
from calopt.targets.tabulation import with_source
from calopt.targets.targets import GivenTargets, Targets, margins_of
from calopt.variance import Step
from calopt.wording import quote, some


@dataclass(frozen=True, eq=False)
class Given:
    """Margins that were given together.

    Attributes:
        key: The label of their group, unless they are `common` to all.
        owner: The first group that has these very figures, whose errors they share.
    """

    margins: Sequence[Margin]
    households: bool
    common: bool = True
    key: Hashable = None
    owner: Hashable = None

    def fitted(self, data: pd.DataFrame, by: Sequence[Hashable] = ()) -> list[Margin]:
        """Under the sample's names, with a source for published errors."""
        margins = [for_sample(margin, data) for margin in self.margins]
        groups = [x for m in margins for x in m.variables if by and columns.spelling(data, x) in by]
        margins = as_estimates(margins, groups, self.owner)
        return [replace(m, households=True) if self.households else m for m in margins]


def without_groups(given: GivenTargets, households: bool) -> Given:
    """Those of a calibration without `by`."""
    margins = margins_of(given)
    for margin in (m for m in margins if m.group):
        (name, label), *_ = margin.group
        way = f'by="{name}"; or read those of one, with column="{label}"'
        way = (
            way
            if name
            else f'the column of those groups as `by`; or read one, with sheet="{label}"'
        )
        raise InputError(
            f"The targets of {quote(margin.name)} are given for each {quote(name) if name else 'sheet'}. "
            f"Pass {way}."
        )
    return Given(margins, households)


def group_of(margin: Margin, groups: Groups) -> Hashable:
    """The label of the group that a file gives it for, if any."""
    names = list(groups.labels)
    if not margin.group:
        crossed = any(columns.headed([x], names) is not None for x in margin.variables)
        if margin.sheet is None or crossed or names[1:]:
            return None
        return margin.sheet if match_groups(groups, [margin.sheet])[0] >= 0 else None
    labels = {names[0] if x is None else columns.headed([x], names): y for x, y in margin.group}
    if set(labels) != set(names):
        headings = [name or "sheet" for name, _ in margin.group]
        raise InputError(
            f"The targets of {quote(margin.name)} are given for each {some(headings)}, and the groups "
            f"are those of {some(names)}. Give the targets a column with the name of each of those."
        )
    return tuple(labels[name] for name in names) if names[1:] else labels[names[0]]


@dataclass(frozen=True, eq=False)
class GroupTargets:
    """Finds the sample's group for targets that come from elsewhere."""

    groups: Groups
    before: Step
    options: Options

    @property
    def names(self) -> list[Hashable]:
        return list(self.groups.labels)

    def sorted_out(self, given: GivenTargets, households: bool, data: pd.DataFrame) -> list[Given]:
        """A set for each group that has its own, and one for the rest."""
        if self._is_by_group(given, data):
            named = list(keyed.entries(given, "targets", self.names).items())
            first = {id(own): key for key, own in reversed(named)}
            return [
                Given(margins_of(own), households, False, key, first[id(own)]) for key, own in named
            ]
        common, own = list[Margin](), dict[Hashable, list[Margin]]()
        shares: dict[Hashable, float] = {}
        for margin in margins_of(given):
            key = group_of(margin, self.groups)
            if key is not None and margin.shares and self._is_its_size(margin.firm()):
                margin = margin.firm()
            if key is not None and margin.shares and self._is_its_size(margin):
                shares[key] = float(margin.low[0])
            else:
                (common if key is None else own.setdefault(key, [])).append(
                    replace(margin, group=())
                )
        common += [Margin.read(tuple(self.names), None, shares, True)] if shares else []
        found = [Given(margins, households, False, key, key) for key, margins in own.items()]
        return [Given(common, households)] * bool(common) + found

    def _is_its_size(self, margin: Margin) -> bool:
        """Whether a group's own target is for the population, or for the column that names the group."""
        named = str(margin.name).lower() == POPULATION or columns.headed([margin.name], self.names)
        return bool(named) and len(margin.low) == 1 and margin.exact and margin.errors is None

    def _is_by_group(self, given: object, data: pd.DataFrame) -> bool:
        """Whether the targets are a mapping from groups, and not from columns."""
        if not isinstance(given, Mapping | pd.Series) or not len(given):
            return False
        keys, values = zip(*given.items(), strict=True)
        if any(isinstance(own, Targets) for own in values):
            return True
        names = (name for key in keys for name in columns.as_list(key))
        return (
            all(isinstance(own, Mapping | pd.Series) for own in values)
            and all(len(columns.as_list(key)) == len(self.names) for key in keys)
            and any(columns.spelling(data, name) is None for name in names)
            and max(match_groups(self.groups, keys)) >= 0
        )

    def margins(
        self, given: Given, data: pd.DataFrame, unit: Floats
    ) -> Iterator[tuple[int, Margin]]:
        """Each margin with its group. `unit` is what each row adds to the size that they count."""
        pairs: list[tuple[Hashable, Margin]] = []
        if matrices := [m for m in given.margins if isinstance(m.amount, Matrix)]:
            for margin in replace(given, margins=matrices).fitted(data):
                yield from self._of_matrix(margin, given, data)
            given = replace(given, margins=[m for m in given.margins if m not in matrices])
        if not given.common:
            pairs = [(given.key, margin) for margin in given.fitted(data)]
        for margin in (
            self._with_sizes(given.fitted(data, self.names), data, unit) if given.common else ()
        ):
            if len(outer := self._outer(margin, data)) == len(self.names):
                pairs += self._by_level(margin, outer)
            elif margin.shares and not outer:
                yield from ((k, margin) for k in range(len(self.groups)))
            else:
                raise InputError(
                    f"With groups of {some(self.names)}, the targets for {quote(margin.name)} "
                    "must be given for each group: as a cross-table with those columns, or in a "
                    "mapping from each group to its own targets."
                    + " Or add the shares of the groups."
                    * (margin.name == POPULATION)
                )
        places = match_groups(self.groups, [key for key, _ in pairs])
        unsampled = [
            key for (key, m), k in zip(pairs, places, strict=True) if k < 0 and (m.low > 0).any()
        ]
        if unsampled:
            raise InputError(
                f"There are targets but no sample rows for {some(list(dict.fromkeys(unsampled)), 20)} "
                f"of {some(self.names)}. Merge those groups with others, or drop their targets."
            )
        yield from ((k, margin) for (_, margin), k in zip(pairs, places, strict=True) if k >= 0)

    def _of_matrix(
        self, margin: Margin, given: Given, data: pd.DataFrame
    ) -> Iterator[tuple[int, Margin]]:
        """A group's own matrix has the rows of that group, or all."""
        matrix = margin.amount
        assert isinstance(matrix, Matrix)
        if given.common:
            codes = np.where(self.before.weights != 0, self.groups.codes, -1)
            yield from in_groups(
                replace(margin, amount=on_rows_of(matrix, data)), codes, self._members
            )
        elif (k := int(match_groups(self.groups, [given.key])[0])) < 0:
            raise InputError(
                f"There are targets but no sample rows for {quote(given.key)} of {some(self.names)}. "
                "Merge that group with another, or drop its targets."
            )
        elif matrix.table.shape[0] == len(data):
            table = on_rows_of(matrix, data).table[self._members[k]]
            yield k, replace(margin, amount=Matrix(table, matrix.names))
        else:
            yield k, margin

    @cached_property
    def _members(self) -> list[Ints]:
        return list(self.groups.members())

    def _outer(self, margin: Margin, data: pd.DataFrame) -> list[int]:
        own = [columns.spelling(data, name) for name in margin.variables]
        return [own.index(name) for name in self.names if name in own]

    def _with_sizes(self, margins: list[Margin], data: pd.DataFrame, unit: Floats) -> list[Margin]:
        """With the shares of the groups as counts: of the population, or of the input weights' sum."""

        def is_size(m: Margin) -> bool:
            crossed = len(self._outer(m, data)) == len(m.variables) == len(self.names)
            return crossed and m.amount is None and not m.is_derived

        margins = [m.firm() if is_size(m) else m for m in margins]  # each is a population size
        counted = [m for m in margins if m.amount is None and not m.is_derived]
        sizes = list(filter(is_size, margins))
        whole = [m for m in counted if not m.variables]
        for margin in sizes:
            self._check_sizes(margin, data)
        if not sizes or not (whole or any(m.shares for m in sizes)):
            return margins
        rules = (self.options.rescale, self.options.tol or Backend.tol)
        total, given = float(self.before.weights @ unit), [*whole, *sizes]
        if all(m.shares for m in given):
            source = Source([self.before], [ConstraintMatrix.of([unit])])
            given += with_source([Margin.read((), None, total)], source)
        agreed = agree(sorted(given, key=lambda m: m.shares), total, *rules)
        counts = [replace(m, shares=False, notes=()) for m in agreed.margins if m.variables]
        counts[0] = replace(counts[0], notes=tuple(agreed.notes))
        return [*counts, *(m for m in margins if m not in (*whole, *sizes))]

    def _check_sizes(self, margin: Margin, data: pd.DataFrame) -> None:
        if margin.shares and not margin.exact:
            raise InputError(
                f"The shares of {quote(margin.name)} are the sizes of the groups, and must all be plain "
                "numbers. Or give their counts."
            )
        keys = [key for key, _ in self._by_level(margin, self._outer(margin, data))]
        lacking = sorted(set(range(len(self.groups))) - set(match_groups(self.groups, keys)))
        if lacking and margin.shares:
            own = self.groups.keys()
            raise InputError(
                f"The shares of {quote(margin.name)} leave out {some([own[k] for k in lacking])}. "
                "Give every group its share, under its label in the sample."
            )

    @staticmethod
    def _by_level(margin: Margin, outer: list[int]) -> list[tuple[Hashable, Margin]]:
        inner = [k for k in range(len(margin.variables)) if k not in outer]
        cells: dict[tuple[Hashable, ...], list[int]] = {}
        for cell, level in enumerate(margin.levels):
            cells.setdefault(tuple(level[k] for k in outer), []).append(cell)
        parts = ((key, margin.part(np.array(own), inner)) for key, own in cells.items())
        return [(key if len(key) > 1 else key[0], own) for key, own in parts if not own.free.all()]
