"""From a job to its design, weights, estimates and tables."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from calopt.design.design import Design, design_state
from calopt.errors import CaloptError, InputError
from calopt.estimation.derive import change
from calopt.estimation.estimate import Estimate, estimate_state
from calopt.files import formats
from calopt.files.output import check_new_columns, joined
from calopt.files.table import FileTable
from calopt.guesses import listening
from calopt.jobs.notation import columns_in, entropy_of
from calopt.jobs.schema import Job, Wanted, load
from calopt.jobs.steps import (
    STAGES,
    Calibrating,
    Known,
    Replicating,
    Roles,
    Stage,
    WithTargets,
    described,
    roles_in_design,
)
from calopt.progress import tracked
from calopt.report.topline.tables import Topline, tabulated
from calopt.studies.compare import ENTROPIES, compare
from calopt.tables.columns import same_name
from calopt.targets.targets import margins_of


class Pipeline:
    """A job whose files are in `folder`. Each stage runs when it is first needed."""

    def __init__(self, job: Job, folder: Path = Path(), by_flags: bool = False) -> None:
        self.job, self.folder, self.by_flags = job, folder, by_flags
        self.stages: list[Stage[Any]] = [STAGES[type(x)](x, job, folder) for x in job.plan]
        # The pairs of ratio bounds that a comparison goes through.
        self.bounds: Sequence[tuple[float | str | None, ...]] = ()
        # Whether the design is to hold every column of the sample, and not just those that the job uses.
        self.whole = False
        self._designs: dict[Stage[Any], Design] = {}

    def path(self, name: str) -> Path:
        return self.folder / name

    @property
    def inputs(self) -> dict[str, Path]:
        """Its files by their keys, of which a second "targets" is "targets 2"."""
        found, seen = {"sample": self.path(self.job.sample.file)}, Counter[str]()
        for key, file in (pair for stage in self.stages for pair in stage.inputs.items()):
            seen[key] += 1
            found[key + f" {seen[key]}" * (seen[key] > 1)] = self.path(file.file)
        return found

    @property
    def calibration(self) -> Calibrating:
        """Its last."""
        return next(x for x in reversed(self.stages) if isinstance(x, Calibrating))

    def roles_on(self, known: Known) -> Roles:
        """The columns that the weighting reads."""
        sides = Roles([side for pair in self.bounds for side in pair if isinstance(side, str)])
        own = (stage.roles(known) for stage in self.stages)
        return sum(own, Roles()) + roles_in_design(self.job.design, known) + sides

    def roles_in_estimates(self, known: Collection[Hashable]) -> Roles:
        """The columns that the estimates read."""
        roles = Roles()
        for wanted in self.job.estimates:
            roles.labels += columns_in(wanted.by, known)
            if wanted.statistic in ("proportion", "crosstab"):
                roles.labels += wanted.columns
            elif wanted.statistic not in (None, "total"):
                roles.numeric += wanted.columns
            roles.either.append(wanted.outcome)
        return roles

    @cached_property
    def table(self) -> FileTable:
        roles = self.roles_on(None)
        return formats.read(
            self.inputs["sample"], self.job.sample.dialect, roles.numeric + roles.labels
        )

    def _columns(self, given: Sequence[str]) -> list[str]:
        return columns_in(given, self.table.names)

    def settled(self, roles: Roles) -> tuple[list[Hashable], list[Hashable]]:
        """The columns to read as numbers, and as labels."""
        table, numeric, labels = self.table, list(roles.numeric), list(roles.labels)
        either = list(roles.either)
        for name in roles.answers:
            (numeric if table.column(name).cells().dtype.kind in "fi" else either).append(name)
        coded = {table.column(name).name for name in labels}
        for each in either:
            amount = table.column(each).name not in coded and table.looks_numeric(each)
            (numeric if amount else labels).append(each)
        return numeric + [name for name in roles.amounts if table.looks_numeric(name)], labels

    @cached_property
    def _roles(self) -> tuple[list[Hashable], list[Hashable]]:
        roles = self.roles_on(self.table.names) + self.roles_in_estimates(self.table.names)
        if self.job.comparison and self.job.comparison.outcome:
            roles.numeric.append(self.job.comparison.outcome)
        return self.settled(roles)

    @cached_property
    def data(self) -> pd.DataFrame:
        numeric, labels = self._roles
        if not self.whole:
            return self.table.frame(numeric, labels)
        # The design's labels stay so, as their order decides the replicates.
        stages, known = (x for x in self.stages if isinstance(x, WithTargets)), self.table.names
        targets = (own for stage in stages for own in stage.targets.on_columns(known) if own)
        margins = [margin for own in targets for margin in margins_of(own)]
        loose = {self.table.column(x).name for m in margins for x in m.variables if not m.selects}
        loose -= {
            self.table.column(x).name
            for x in roles_in_design(self.job.design, self.table.names).labels
        }
        loose -= {
            self.table.column(x).name
            for w in self.job.estimates
            for x in (w.outcome, *self._columns(w.by))
        }
        loose = {x for x in loose if self.table.converting(self.table.column(x)).keeps_digits}
        labels = [name for name in labels if self.table.column(name).name not in loose]
        every = self._every_column(numeric, labels)
        for name, column in self.table.frame(numeric, labels).items():  # as the command has them
            every[name] = column
        return every

    def _every_column(self, numeric: list[Hashable], labels: list[Hashable]) -> pd.DataFrame:
        """The others are what they look like, or labels if that is in doubt."""
        table, doubtful = self.table, []
        with listening("none"):
            try:
                return table.whole(numeric, labels)
            except InputError:
                for stored in table.columns:
                    try:
                        table.meaning(stored, (), ())
                    except InputError:
                        doubtful.append(stored.name)
        return table.whole(numeric, [*labels, *doubtful])

    def _in_order(self) -> list[Stage[Any]]:
        """Supplied replicates are of the design weights, and so come first."""
        return sorted(
            self.stages, key=lambda x: not (isinstance(x, Replicating) and x.given.weights)
        )

    @cached_property
    def _drawn(self) -> Design:
        return Design(self.data, **described(self.job.design, self.table.names))

    def before(self, last: Stage[Any] | None) -> Design:
        """The design that a stage starts from; for None, the final one."""
        design, stages = self._drawn, self._in_order()
        for stage in tracked(stages[: stages.index(last) if last else None], "Steps"):
            if stage not in self._designs:
                with self._naming(stage):
                    self._designs[stage] = stage.apply(design, self.table.names)
            design = self._designs[stage]
        return design

    @contextlib.contextmanager
    def _naming(self, stage: Stage[Any]) -> Iterator[None]:
        try:
            yield
        except CaloptError as error:
            if self.job.steps[1:] and not self.by_flags:
                error.args = (f"Step {self.stages.index(stage) + 1} ({stage.given.kind}): {error}",)
            raise

    @cached_property
    def weighted(self) -> Design:
        return self.before(None)

    @property
    def weighted_by_step(self) -> dict[int, tuple[str, Design]]:
        """By their numbers, the kind and the result of the steps that change weights."""
        self.before(None)
        own = enumerate(self.stages, 1)
        return {
            k: (x.given.kind, self._designs[x]) for k, x in own if not isinstance(x, Replicating)
        }

    @cached_property
    def estimates(self) -> list[Estimate]:
        return [self.estimate(wanted) for wanted in tracked(self.job.estimates, "Estimates")]

    def estimate(self, wanted: Wanted) -> Estimate:
        name = self.table.column(wanted.outcome).name
        numeric = name in {self.table.column(x).name for x in self._roles[0]}
        estimate = estimate_of(self.weighted, wanted, numeric, self.table.names)
        if wanted.change_from:
            statistic = wanted.statistic_for(numeric)
            same = wanted.model_copy(update={"change_from": None, "statistic": statistic})
            return change(estimate, self.earlier[wanted.change_from].estimate(same))
        return estimate

    @cached_property
    def tables(self) -> Topline | None:
        if (wanted := self.job.tables) is None:
            return None
        state, given = design_state(self.weighted), wanted.given()
        lists = [x for x in self.table.names if any(same_name(x, y) for y in wanted.multiple)]
        data = self._every_column([], [*lists]).loc[state.data.index]
        return tabulated(state, data, **given)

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
        """Any comparison, for its last calibration; over several methods or bounds if given."""
        if (wanted := self.job.comparison) is None:
            return None
        stage = self.calibration
        options = stage.options_on(self.table.names)
        options.pop("entropy", None)
        for key, values in (("method", methods), ("ratio_bounds", self.bounds)):
            if values:
                options[key] = list(values) if len(values) > 1 else values[0]
        entropies = [entropy_of(text) for text in wanted.entropies or ENTROPIES]
        options |= {**wanted.given("entropies"), "entropies": entropies}
        return compare(self.before(stage), stage.targets.persons, **options)

    def weighted_table(self) -> tuple[FileTable, list[str]]:
        """The sample with its weights, and the columns of it that were read as numbers."""
        check_new_columns(self.table.path, self.table.names, added := self.added)
        return joined(added, self.table), [self.table.column(name).name for name in self._roles[0]]

    @property
    def added(self) -> pd.DataFrame:
        """The columns of weights for every row of the sample; zero for a row that a step has dropped."""
        output, name = self.job.output, self.job.output.weight_name
        parts = [self.weighted.weights.to_frame(name)]
        for k, (_, design) in self.weighted_by_step.items() if output.steps else ():
            parts.append(design.weights.to_frame(f"{name}_step_{k}"))
        if output.replicates:
            parts.append(self.weighted.replicate_weights.add_prefix(f"{name}_"))
        whole = [part.reindex(self.table.rows, fill_value=0.0) for part in parts]
        for part in whole:
            part.attrs = {}
        return pd.concat(whole, axis=1)


def estimate_of(
    design: Design, wanted: Wanted, numeric: bool, known: Collection[Hashable]
) -> Estimate:
    """That of one design, whose sample has these columns. `numeric` is about the outcome."""
    given = wanted.given("outcome", "over", "statistic", "change_from", "design_effect")
    given["by"] = columns_in(wanted.by, known) or None
    estimate: Estimate = getattr(design, wanted.statistic_for(numeric))(*wanted.columns, **given)
    if not wanted.design_effect:
        return estimate
    state = estimate_state(estimate)
    effects = state.design_effects(wanted.design_effect == "with_replacement")
    return type(estimate)(replace(state, effects=effects))
