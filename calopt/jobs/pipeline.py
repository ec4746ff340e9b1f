"""From a job to its design, weights and estimates."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from calopt.calibration.calibrate import calibrate
from calopt.calibration.result import Calibration
from calopt.design.design import Design
from calopt.design.supplied_replicates import matching
from calopt.estimation.derive import change
from calopt.estimation.estimate import Estimate, estimate_state
from calopt.files import formats
from calopt.files.output import check_new_columns, joined
from calopt.files.table import FileTable
from calopt.files.targets.reading import BothTargets, columns_used, read_both
from calopt.files.targets.vocabulary import split_cross
from calopt.jobs.notation import (
    columns_in,
    crossed,
    entropy_of,
    in_either_reading,
    number_or_column,
)
from calopt.jobs.schema import InputFile, Job, Wanted, load
from calopt.response.nonresponse import adjust_nonresponse
from calopt.studies.compare import ENTROPIES, compare


class Pipeline:
    """A job whose files are in `folder`. Each stage runs when it is first needed."""

    def __init__(self, job: Job, folder: Path = Path()) -> None:
        self.job, self.folder = job, folder
        # The pairs of ratio bounds that a comparison goes through.
        self.bounds: Sequence[tuple[float | str | None, ...]] = ()
        # How each table of targets was understood.
        self.accounts: list[str] = []

    def path(self, name: str) -> Path:
        return self.folder / name

    @property
    def inputs(self) -> dict[str, Path]:
        sources = {"sample": self.job.sample, **dict(self.job.calibration)}
        return {key: self.path(x.file) for key, x in sources.items() if isinstance(x, InputFile)}

    @cached_property
    def targets(self) -> BothTargets:
        given = self.job.calibration.targets
        return read_both(
            self.inputs["targets"], given.dialect, given.variable, given.column, self.accounts
        )

    @cached_property
    def options(self) -> dict[str, Any]:
        """The keywords of `calibrate`."""
        given = self.job.calibration
        options: dict[str, Any] = given.given("targets") | {
            "household_targets": self.targets.households
        }
        options["entropy"] = entropy_of(given.entropy or "kl")
        for key in ("ratio_bounds", "weight_bounds"):
            if isinstance(options.get(key), list):
                options[key] = tuple(number_or_column(str(side)) for side in options[key])
        if given.frame is not None:
            table = formats.read(self.inputs["frame"], given.frame.dialect, self._in_frame)
            groups = columns_in(given.by, table.names)
            options["frame"] = table.frame(self._in_frame, groups)
        return options

    @property
    def _in_frame(self) -> list[str]:
        design = self.job.design
        return [x for x in (design.weights, design.probabilities, self.job.calibration.scale) if x]

    def options_on(self, known: Collection[Hashable]) -> dict[str, Any]:
        """The same for a sample with these columns, in which "a*b" is two of them."""
        given = {key: self.options[key] for key in ("by", "same_within") if key in self.options}
        return self.options | {key: columns_in(own, known) for key, own in given.items()}

    def described(self, known: Collection[Hashable]) -> dict[str, Any]:
        """The keywords of `Design` for such a sample."""
        given = self.job.design.given()
        for key in {"strata", "clusters"} & set(given):
            given[key] = [own if own[1:] else own[0] for own in crossed(given[key], known)]
        if "collapse_within" in given:
            given["collapse_within"] = columns_in(given["collapse_within"], known)
        if "fpc" in given:
            given["fpc"] = [
                None if x.lower() == "none" and x not in known else x for x in given["fpc"]
            ]
        return given

    def roles_on(self, known: Collection[Hashable] | None) -> tuple[list[Hashable], list[Hashable]]:
        """The columns that the weighting reads as numbers, and as labels; or may, if none is known."""
        design, weighting, response = self.job.design, self.job.calibration, self.job.nonresponse
        numeric, labels = columns_used(
            *(self.targets if known is None else self.targets.on_columns(list(known)))
        )
        pairs = [self.options.get(key) for key in ("ratio_bounds", "weight_bounds")]
        sides = [
            side for pair in [*pairs, *self.bounds] if isinstance(pair, tuple) for side in pair
        ]
        counts = design.fpc if known is None else self.described(known).get("fpc", [])
        numeric += [*self._in_frame, *(x for x in (*counts, *sides) if isinstance(x, str))]
        groups = [*design.strata, *design.clusters, *weighting.same_within, *weighting.by]
        groups += design.collapse_within
        if response is not None:
            labels += response.categorical
            groups += response.clusters
        labels += in_either_reading(groups) if known is None else columns_in(groups, known)
        return numeric, labels

    @cached_property
    def table(self) -> FileTable:
        numeric, labels = self.roles_on(None)
        return formats.read(self.inputs["sample"], self.job.sample.dialect, [*numeric, *labels])

    def _columns(self, given: Sequence[str]) -> list[str]:
        return columns_in(given, self.table.names)

    @cached_property
    def data(self) -> pd.DataFrame:
        table, (numeric, labels) = self.table, self.roles_on(self.table.names)
        either: list[Hashable] = []
        if (response := self.job.nonresponse) is not None:
            either += [part for key in response.variables for part in split_cross(key)]
            for name in filter(None, [response.responded, response.eligible]):
                # Under value labels such as "Interviewed", the codes tell yes from no.
                stored = table.column(name).cells().dtype.kind in "fi"
                (numeric if stored else either).append(name)
        for wanted in self.job.estimates:
            labels += self._columns(wanted.by)
            names = [wanted.outcome, *filter(None, [wanted.over])]
            if wanted.statistic in ("proportion", "crosstab"):
                labels += names
            elif wanted.statistic not in (None, "total"):
                numeric += names
            either.append(wanted.outcome)
        if self.job.comparison and self.job.comparison.outcome:
            numeric.append(self.job.comparison.outcome)
        settled = {table.column(name).name for name in labels}
        for each in either:
            amount = table.column(each).name not in settled and table.looks_numeric(each)
            (numeric if amount else labels).append(each)
        return table.frame([*numeric, *self._supplied], labels)

    @cached_property
    def _supplied(self) -> list[str]:
        """The sample's columns of replicate weights."""
        given, design = self.job.replicates and self.job.replicates.weights, self.job.design
        if not isinstance(given, str):
            return given or []
        own = {self.table.column(x).name for x in (design.weights, design.probabilities) if x}
        return matching(given, [name for name in self.table.names if name not in own])

    @cached_property
    def design(self) -> Design:
        """The design that the calibration starts from."""
        design = Design(self.data, **self.described(self.data.columns))
        if self.job.replicates and self._supplied:
            design = design.replicate(
                weights=self._supplied, **self.job.replicates.given("weights")
            )
        response = self.job.nonresponse
        if response is None:
            return design
        keys = [split_cross(key) for key in response.variables]
        given = response.given("variables")
        given["clusters"] = self._columns(response.clusters) or None
        return adjust_nonresponse(design, variables=keys, **given)

    @cached_property
    def weighted(self) -> Calibration:
        result = calibrate(self.design, self.targets.persons, **self.options_on(self.data.columns))
        if self.job.replicates is None or self._supplied:
            return result
        return result.replicate(**self.job.replicates.given())

    @cached_property
    def estimates(self) -> list[Estimate]:
        return [self.estimate(wanted) for wanted in self.job.estimates]

    def estimate(self, wanted: Wanted) -> Estimate:
        numeric = self.data[self.table.column(wanted.outcome).name].dtype == float
        statistic = wanted.statistic or ("mean" if numeric else "proportion")
        estimator = getattr(self.weighted, statistic)
        names = [wanted.outcome, *filter(None, [wanted.over])]
        given = wanted.given("outcome", "over", "statistic", "change_from", "design_effect") | {
            "by": self._columns(wanted.by) or None
        }
        estimate: Estimate = estimator(*names, **given)
        if wanted.design_effect:
            state = estimate_state(estimate)
            effects = state.design_effects(wanted.design_effect == "with_replacement")
            return type(estimate)(replace(state, effects=effects))
        if wanted.change_from:
            same = wanted.model_copy(update={"change_from": None, "statistic": statistic})
            return change(estimate, self.earlier[wanted.change_from].estimate(same))
        return estimate

    @cached_property
    def earlier(self) -> dict[str, Pipeline]:
        """The jobs that changes are measured from, each with just those estimates."""
        found = {}
        for name in dict.fromkeys(filter(None, (x.change_from for x in self.job.estimates))):
            own = {"estimates": [x for x in self.job.estimates if x.change_from == name]}
            job = load(self.path(name)).model_copy(update=own | {"comparison": None})
            found[name] = Pipeline(job, self.path(name).parent)
        return found

    @property
    def all_inputs(self) -> dict[str, Path]:
        """Its own, and those jobs with theirs."""
        found = self.inputs
        for name, other in self.earlier.items():
            found |= {name: self.path(name)} | {f"{name}: {k}": x for k, x in other.inputs.items()}
        return found

    def compare(self, methods: Sequence[str] = ()) -> pd.DataFrame | None:
        """The job's comparison, if it has one; over several methods or bounds if given."""
        if (wanted := self.job.comparison) is None:
            return None
        options = self.options_on(self.data.columns)
        del options["entropy"]
        for key, values in (("method", methods), ("ratio_bounds", self.bounds)):
            if values:
                options[key] = list(values) if len(values) > 1 else values[0]
        entropies = [entropy_of(text) for text in wanted.entropies or ENTROPIES]
        options |= {**wanted.given("entropies"), "entropies": entropies}
        return compare(self.design, self.targets.persons, **options)

    def weighted_table(self) -> tuple[FileTable, list[str]]:
        """The sample with its weights, and the columns of it that were read as numbers."""
        check_new_columns(self.table.path, self.table.names, added := self.added)
        amounts = [str(name) for name, column in self.data.items() if column.dtype == float]
        return joined(added, self.table), amounts

    @property
    def added(self) -> pd.DataFrame:
        """The columns of weights for every row of the sample; zero for a nonrespondent."""
        name = self.job.output.weight_name
        added = self.weighted.weights.to_frame(name)
        if self.job.output.replicates:
            added = added.join(self.weighted.replicate_weights.add_prefix(f"{name}_"))
        return added.reindex(self.table.rows, fill_value=0.0)
