"""The steps of a job: the files and columns that each needs, and the call that it makes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Generic, TypeVar

import pandas as pd

from calopt.calibration.calibrate import calibrate
from calopt.calibration.result import Calibration
from calopt.design.design import Design
from calopt.design.supplied_replicates import matching
from calopt.errors import InputError
from calopt.files import formats
from calopt.files.targets.reading import BothTargets, columns_used, read_both
from calopt.files.targets.vocabulary import split_cross
from calopt.jobs import schema
from calopt.jobs.notation import (
    columns_in,
    crossed,
    entropy_of,
    in_either_reading,
    labels_by_column,
    number_or_column,
)
from calopt.models.weight_volunteers import weight_volunteers
from calopt.response.nonresponse import adjust_nonresponse
from calopt.response.second_phase import second_phase
from calopt.tables.bands import band_of
from calopt.tables.level_sets import pieces_of
from calopt.targets.targets import margins_of

S = TypeVar("S", bound=schema.Section)

# The sample's columns; or None while they are not known, and every reading of a name must serve.
Known = Collection[Hashable] | None

BOUNDS = ("ratio_bounds", "weight_bounds", "mean_bounds")


@dataclass
class Roles:
    """The columns to read, by how.

    Attributes:
        either: As numbers if they look like amounts, unless they are among the `labels`.
        amounts: The same even then.
        answers: Yes or no. Under value labels such as "Interviewed", the codes tell which.
    """

    numeric: list[Hashable] = field(default_factory=list)
    labels: list[Hashable] = field(default_factory=list)
    either: list[Hashable] = field(default_factory=list)
    amounts: list[Hashable] = field(default_factory=list)
    answers: list[Hashable] = field(default_factory=list)

    def __add__(self, other: Roles) -> Roles:
        return Roles(
            *(x + y for x, y in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def groups_in(given: Sequence[str], known: Known) -> list[Hashable]:
    return [*(in_either_reading(given) if known is None else columns_in(given, known))]


def described(design: schema.DesignSection, known: Collection[Hashable]) -> dict[str, Any]:
    """The keywords of `Design` for a sample with these columns."""
    given = {
        key: x for key, x in design.given().items() if key in schema.DesignSection.model_fields
    }
    for key in {"strata", "clusters"} & set(given):
        given[key] = [own if own[1:] else own[0] for own in crossed(given[key], known)]
    if "collapse_within" in given:
        given["collapse_within"] = columns_in(given["collapse_within"], known)
    if "balance" in given:
        given["balance"] = _with_totals(given["balance"])
    if "fpc" in given:
        given["fpc"] = [None if x.lower() == "none" and x not in known else x for x in given["fpc"]]
    return given


def _with_totals(given: Sequence[str]) -> dict[str, float | None]:
    """Columns, each of which may have its total after `=`."""
    found: dict[str, float | None] = {}
    for text in given:
        name, _, figure = text.rpartition("=")
        total = number_or_column(figure) if name else None
        found |= {name: total} if isinstance(total, int | float) else {text: None}
    return found


def roles_in_design(design: schema.DesignSection, known: Known) -> Roles:
    counts = design.fpc if known is None else described(design, known).get("fpc", [])
    numeric = [x for x in (design.weights, design.probabilities, *counts) if x]
    labels = groups_in([*design.strata, *design.clusters, *design.collapse_within], known)
    return Roles([*numeric], labels, [*_with_totals(design.balance), *design.spread])


@dataclass(eq=False)
class Stage(ABC, Generic[S]):
    """A step of a job whose files are in `folder`."""

    given: S
    job: schema.Job
    folder: Path

    @property
    def inputs(self) -> dict[str, schema.InputFile]:
        return {key: x for key, x in self.given if isinstance(x, schema.InputFile)}

    def keywords(self, *others: str) -> dict[str, Any]:
        """Its keys as Python has them, but for its files and these others."""
        given = self.given.given("kind", *self.inputs, *others)
        for key in (x for x in BOUNDS if isinstance(given.get(x), list)):
            given[key] = tuple(number_or_column(str(side)) for side in given[key])
        return given | ({"entropy": entropy_of(given["entropy"])} if "entropy" in given else {})

    def roles(self, known: Known) -> Roles:
        pairs = (x for key, x in self.keywords().items() if key in BOUNDS and isinstance(x, tuple))
        return Roles([side for pair in pairs for side in pair if isinstance(side, str)])

    @abstractmethod
    def apply(self, design: Design, known: Collection[Hashable]) -> Design:
        """The design after it."""


class Responding(Stage[schema.NonresponseStep]):
    def roles(self, known: Known) -> Roles:
        given = self.given
        return Roles(
            labels=[*given.categorical, *groups_in(given.clusters, known)],
            either=[part for key in given.variables for part in split_cross(key)],
            answers=[*filter(None, [given.responded, given.eligible])],
        )

    def apply(self, design: Design, known: Collection[Hashable]) -> Design:
        keys, given = [split_cross(key) for key in self.given.variables], self.keywords("variables")
        given["clusters"] = columns_in(self.given.clusters, known) or None
        return adjust_nonresponse(design, variables=keys, **given)


class Subsampling(Stage[schema.SecondPhaseStep]):
    def roles(self, known: Known) -> Roles:
        given = self.given
        numeric: list[Hashable] = (
            [given.probabilities] if isinstance(given.probabilities, str) else []
        )
        return Roles(
            numeric, groups_in([*given.strata, *given.clusters], known), answers=[given.selected]
        )

    def apply(self, design: Design, known: Collection[Hashable]) -> Design:
        given = self.keywords()
        given |= {
            key: columns_in(given[key], known) for key in ("strata", "clusters") if key in given
        }
        return second_phase(design, **given)


class Trimming(Stage[schema.TrimStep]):
    def apply(self, design: Design, known: Collection[Hashable]) -> Design:
        if not isinstance(design, Calibration) and self.given.best_effort is not None:
            raise InputError("`best_effort` is for trimming a calibration. Leave it out.")
        return design.trim(**self.keywords())


class Rounding(Stage[schema.RoundedStep]):
    def apply(self, design: Design, known: Collection[Hashable]) -> Design:
        if not isinstance(design, Calibration):
            raise InputError(
                "Whole weights keep the targets of a calibration. Put this step after one."
            )
        return design.rounded(**self.keywords())


class Replicating(Stage[schema.ReplicateStep]):
    def _supplied(self, known: Collection[Hashable]) -> list[str]:
        """The sample's columns of replicate weights."""
        if not isinstance(given := self.given.weights, str):
            return given or []
        design = self.job.design
        own = {x.strip().casefold() for x in (design.weights, design.probabilities) if x}
        return matching(given, [name for name in known if str(name).strip().casefold() not in own])

    def roles(self, known: Known) -> Roles:
        return Roles([] if known is None else [*self._supplied(known)])

    def apply(self, design: Design, known: Collection[Hashable]) -> Design:
        return design.replicate(weights=self._supplied(known) or None, **self.keywords("weights"))


T = TypeVar("T", bound=schema.CalibrateStep | schema.VolunteersStep)


@dataclass(eq=False)
class WithTargets(Stage[T]):
    """Attributes:
    accounts: How each table of its targets was understood.
    """

    accounts: list[str] = field(default_factory=list)

    @cached_property
    def targets(self) -> BothTargets:
        if (given := self.given.targets) is None:
            return BothTargets(None, None)
        by = in_either_reading(getattr(self.given, "by", []))
        found = (self.folder / given.file, given.dialect, given.variable, given.column)
        return read_both(*found, self.accounts, by)

    def roles(self, known: Known) -> Roles:
        given, targets = (
            self.given,
            self.targets if known is None else self.targets.on_columns(list(known)),
        )
        numeric, labels = columns_used(*targets)
        margins = [margin for each in targets if each for margin in margins_of(each)]
        cells = (zip(m.variables, x, strict=True) for m in margins for x in m.levels[:2000])
        pairs = {pair for own in (*cells, *(m.among for m in margins)) for pair in own}
        banded = [name for name, level in pairs if any(map(band_of, pieces_of(level)))]
        if given.missing_levels:  # an amount may have words that stand for gaps
            labels, banded, numeric = [*labels, *numeric], [*banded, *numeric], []
        numeric += filter(None, [given.scale])
        labels += groups_in(given.same_within, known)
        return super().roles(known) + Roles(numeric, labels, amounts=banded)

    def options_on(self, known: Collection[Hashable]) -> dict[str, Any]:
        """The keywords of its call for a sample with these columns, in which "a*b" is two of them."""
        given = self.keywords()
        given |= {
            key: columns_in(given[key], known) for key in ("by", "same_within") if key in given
        }
        if isinstance(listed := given.get("missing_levels"), list):
            numeric, labels = columns_used(*self.targets.on_columns(list(known)))
            used = [x for x in (*numeric, *labels) if x not in given.get("by", ())]
            given["missing_levels"] = labels_by_column(listed, known, used)
        if self.targets.households:
            given["household_targets"] = self.targets.households
        return given


class Calibrating(WithTargets[schema.CalibrateStep]):
    def roles(self, known: Known) -> Roles:
        instruments = [part for key in self.given.instruments for part in split_cross(key)]
        return super().roles(known) + Roles([], groups_in(self.given.by, known), [*instruments])

    @cached_property
    def _frame(self) -> pd.DataFrame | None:
        if (given := self.given.frame) is None:
            return None
        design = self.job.design
        numeric = [x for x in (design.weights, design.probabilities, self.given.scale) if x]
        table = formats.read(self.folder / given.file, given.dialect, numeric)
        return table.frame(numeric, columns_in(self.given.by, table.names))

    def options_on(self, known: Collection[Hashable]) -> dict[str, Any]:
        given = super().options_on(known) | {"frame": self._frame}
        if self.given.instruments:
            given["instruments"] = [
                x if x[1:] else x[0] for x in crossed(self.given.instruments, known)
            ]
        return given

    def apply(self, design: Design, known: Collection[Hashable]) -> Design:
        return calibrate(design, self.targets.persons, **self.options_on(known))


class Volunteering(WithTargets[schema.VolunteersStep]):
    @property
    def _models(self) -> list[list[str]]:
        given = self.given.propensity
        return [own for own in given if isinstance(own, list)] or [
            [x for x in given if isinstance(x, str)]
        ]

    @property
    def _names(self) -> list[str]:
        keys = [*self.given.variables, *(key for own in self._models for key in own)]
        return list(dict.fromkeys(part for key in keys for part in split_cross(key)))

    def roles(self, known: Known) -> Roles:
        return super().roles(known) + Roles([], [*self.given.categorical], [*self._names])

    def apply(self, design: Design, known: Collection[Hashable]) -> Design:
        def keys(given: Sequence[str]) -> list[Hashable]:
            return [own if own[1:] else own[0] for own in map(split_cross, given)]

        data, given = design.data, self.options_on(known)
        given["targets"] = self.targets.persons
        given["variables"] = keys(self.given.variables) or None
        given["propensity"] = [keys(own) for own in self._models if own] or None
        amounts = {str(name).casefold() for name, column in data.items() if column.dtype == float}
        numeric = [name for name in self._names if name.casefold() in amounts]
        for key, file in ((key, x) for key, x in self.inputs.items() if key != "targets"):
            table = formats.read(self.folder / file.file, file.dialect, self._names)
            own = (
                roles_in_design(file, table.names)
                if isinstance(file, schema.Reference)
                else Roles()
            )
            given[key] = table.frame([*numeric, *own.numeric], [*self._names, *own.labels])
            if isinstance(file, schema.Reference):
                given[key] = Design(given[key], **described(file, table.names))
        return weight_volunteers(data, **given)


STAGES: dict[type[schema.Section], type[Stage[Any]]] = {
    schema.NonresponseStep: Responding,
    schema.SecondPhaseStep: Subsampling,
    schema.CalibrateStep: Calibrating,
    schema.TrimStep: Trimming,
    schema.RoundedStep: Rounding,
    schema.ReplicateStep: Replicating,
    schema.VolunteersStep: Volunteering,
}
