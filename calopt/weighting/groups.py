"""Separate calibrations by group: the rows, targets and options of each."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from calopt.convex.arrays import Ints, for_rows
from calopt.errors import CaloptError, ConvergenceError, InfeasibleError, InputError
from calopt.tables import columns
from calopt.tables.columns import Groups
from calopt.tables.labels import match_groups
from calopt.weighting.households import Households
from calopt.weighting.margin import Margin
from calopt.weighting.methods import Start
from calopt.weighting.options import Options
from calopt.weighting.pooling import check_merge
from calopt.weighting.targets import Targets, as_targets
from calopt.wording import quote, some


@dataclass(frozen=True, eq=False)
class Group:
    """One group's calibration problem. Without `by`, all rows form one group with no labels."""

    labels: dict[Hashable, Hashable]
    rows: Ints | None
    start: Start
    margins: list[Margin]
    options: Options

    @property
    def name(self) -> str:
        return ", ".join(f"{name} = {quote(label)}" for name, label in self.labels.items())

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with the group's labels as its first columns."""
        labels = pd.DataFrame(
            {name: [x] * len(table) for name, x in self.labels.items()}, index=table.index
        )
        return pd.concat([labels, table], axis=1) if self.labels else table


def split(start: Start, targets: object, options: Options) -> list[Group]:
    """The problem of each group."""
    sources = [(targets, False), (options.household_targets, True)]
    sources = [(given, homes) for given, homes in sources if given is not None] or sources[:1]
    if options.by is None:
        margins = [m for given, homes in sources for m in _margins(given, homes)]
        check_merge(options.merge, margins)
        return [Group({}, None, start, margins, options)]
    live = start.weights != 0
    groups = Groups.of(start.data, options.by, "by", None if live.all() else live)
    if options.same_within is not None:
        homes = Households.of(start.data, options.same_within, start.weights)
        if (split_up := homes.differing(groups.codes)).any():
            raise InputError(
                f"The rows of {homes.name(split_up)} lie in several groups of `by`, and cannot share "
                "a weight. Use one calibration, with the groups in its cross-tables."
            )
    index = _Index(columns.as_list(options.by), groups)
    margins_of: list[list[Margin]] = [[] for _ in range(len(groups))]
    for given, of_homes in sources:
        for k, margin in index.margins(given, of_homes):
            margins_of[k].append(margin)
    check_merge(options.merge, [margin for margins in margins_of for margin in margins])
    frames, totals = index.frames(options.frame), index.totals(options.debias_total)
    first = (
        {} if start.phase is None or options.method != "gec" else index.positions(start.phase.data)
    )
    result = []
    for k, rows in enumerate(groups.members()):
        own = replace(options, by=None, frame=frames.get(k), debias_total=totals.get(k))
        part = replace(
            start,
            data=start.data.iloc[rows],
            weights=start.weights[rows],
            outer=for_rows(start.outer, rows),
            first_rows=first.get(k),
        )
        labels = groups.labels.iloc[k : k + 1].to_dict("records")[0]
        result.append(Group(labels, rows, part, margins_of[k], _for_rows(own, start.data, rows)))
    return result


def _margins(given: Any, households: bool) -> list[Margin]:
    return [replace(m, households=True) if households else m for m in as_targets(given)._margins]


def _for_rows(options: Options, data: pd.DataFrame, rows: Ints) -> Options:
    """The options, with any that hold a value for each row cut to the group."""

    def cut(value: Any, role: str) -> Any:
        whole = isinstance(value, list | np.ndarray | pd.Series)
        return columns.series(data, value, role).iloc[rows] if whole else value

    changes = {"scale": cut(options.scale, "scale")}
    for name in ("ratio_bounds", "weight_bounds"):
        if isinstance(pair := getattr(options, name), tuple | list):
            changes[name] = tuple(cut(side, name) for side in pair)
    return replace(options, **changes)


class _Index:
    """Finds the sample's group for labels that come from elsewhere."""

    def __init__(self, names: list[Hashable], groups: Groups) -> None:
        self.names, self.groups = names, groups

    def margins(self, given: Any, households: bool) -> Iterator[tuple[int, Margin]]:
        """Each margin with its group."""
        if (
            isinstance(given, Mapping)
            and given
            and all(isinstance(x, Targets) for x in given.values())
        ):
            pairs = [(key, m) for key, own in given.items() for m in _margins(own, households)]
        else:
            pairs = []
            for margin in _margins(given, households):
                if all(name in margin.variables for name in self.names):
                    pairs += self._by_level(margin)
                elif margin.shares and not set(self.names) & set(margin.variables):
                    yield from ((k, margin) for k in range(len(self.groups)))
                else:
                    raise InputError(
                        f"With by={quote(tuple(self.names))}, the targets for {quote(margin.name)} "
                        "must be given for each group: as a cross-table with those columns, or in a "
                        "mapping from each group to its own Targets."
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

    def _by_level(self, margin: Margin) -> list[tuple[Hashable, Margin]]:
        outer = [margin.variables.index(name) for name in self.names]
        inner = [k for k in range(len(margin.variables)) if k not in outer]
        if margin.shares and not inner:
            raise InputError(
                f"Shares of {quote(margin.name)} tie the groups together. Give their counts."
            )
        cells: dict[tuple[Hashable, ...], list[int]] = {}
        for cell, level in enumerate(margin.levels):
            cells.setdefault(tuple(level[k] for k in outer), []).append(cell)
        return [
            (key if len(key) > 1 else key[0], margin.part(np.array(own), inner))
            for key, own in cells.items()
        ]

    def positions(self, frame: pd.DataFrame) -> dict[int, Ints]:
        """The rows of another frame that belong to each group."""
        groups = Groups.of(frame, self.names, "by, in the frame or first phase")
        return dict(zip(match_groups(self.groups, groups.keys()), groups.members(), strict=True))

    def frames(self, frame: pd.DataFrame | None) -> dict[int, pd.DataFrame]:
        if frame is None:
            return {}
        return {
            k: frame.iloc[rows]
            for k, rows in self.positions(columns.as_frame(frame, "frame")).items()
        }

    def totals(self, given: Any) -> dict[int, float]:
        if isinstance(given, Real):
            raise InputError("With `by`, `debias_total` must map each group to its total.")
        given = {} if given is None else dict(given.items())
        return dict(zip(match_groups(self.groups, list(given)), given.values(), strict=True))


def failure_of(failed: Sequence[tuple[Group, CaloptError]], count: int) -> CaloptError:
    """One error for all the groups that failed, of the kind that should be put right first."""
    if not failed[0][0].labels:
        return failed[0][1]
    names = "; ".join(group.name for group, _ in failed)
    details = [f"{group.name}: {error}" for group, error in failed[:10]]
    message = "\n\n".join(
        [f"Calibration failed in {len(failed)} of {count} groups: {names}.", *details]
    )

    def table(field: str) -> pd.DataFrame | None:
        found = [(group, getattr(error, field, None)) for group, error in failed]
        frames = [group.labelled(frame) for group, frame in found if frame is not None]
        return pd.concat(frames, ignore_index=True) if frames else None

    if any(isinstance(error, InputError) for _, error in failed):
        return InputError(message)
    if any(isinstance(error, InfeasibleError) for _, error in failed):
        return InfeasibleError(message, table("conflict"), table("misses"), table("least_change"))
    return ConvergenceError(message, table("misses"))
