"""Job files: a whole weighting, described in TOML."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_args

import pydantic
from pydantic import BeforeValidator, Field
from pydantic_core import ErrorDetails

from calopt.errors import InputError
from calopt.files.dialect import Dialect
from calopt.files.formats import documents
from calopt.wording import quote, some, suggest

VERSION = 2


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _spelt(value: object) -> object:
    """Labels may be written as numbers."""
    given = [value] if type(value) in (int, float) else value
    return (
        [str(x) if type(x) in (int, float) else x for x in given]
        if isinstance(given, list)
        else given
    )


Columns = Annotated[list[str], BeforeValidator(_listed)]
Labels = Annotated[list[str], BeforeValidator(lambda x: _spelt(_listed(x)))]
Statistic = Literal[
    "mean", "total", "proportion", "ratio", "quantile", "variance", "gini", "poverty_rate", "share_ratio",
    "crosstab",
]  # fmt: skip
_WITH_EFFECTS = (None, "mean", "total", "proportion", "ratio", "crosstab")
TwoEnds = Annotated[list[float | str], Field(min_length=2, max_length=2)]


class Section(pydantic.BaseModel):
    """A key that is left out takes the default of the function that it is passed to."""

    model_config = pydantic.ConfigDict(extra="forbid", strict=True, frozen=True)

    def given(self, *others: str) -> dict[str, Any]:
        """The keys that have a value, but for these others."""
        return {
            key: value for key, value in self if value not in (None, [], {}) and key not in others
        }


S = TypeVar("S", bound=Section)


class InputFile(Section):
    """A file to read. A plain name is short for `{file = name}`."""

    file: str
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None

    @property
    def dialect(self) -> Dialect:
        return Dialect(self.encoding, self.delimiter, self.decimal, self.sheet)


class TargetsFile(InputFile):
    variable: str | None = None
    column: str | None = None


_NAMED = BeforeValidator(lambda x: {"file": x} if isinstance(x, str) else x)
File = Annotated[InputFile, _NAMED]


class DesignSection(Section):
    weights: str | None = None
    probabilities: str | None = None
    strata: Columns = []
    clusters: Columns = []
    fpc: Columns = []
    sampling: str | None = None
    lonely: str | None = None
    collapse_within: Columns = []
    survey: str | None = None
    balance: Columns = []
    spread: Columns = []

    @pydantic.model_validator(mode="after")
    def _complete(self) -> DesignSection:
        if self.survey is not None and not self.clusters:
            raise ValueError("`survey` needs the column that tells units apart as `clusters`")
        return self


class Nonresponse(Section):
    responded: str
    variables: Columns = []
    categorical: Columns = []
    method: str | None = None
    eligible: str | None = None
    clusters: Columns = []


class Solving(Section):
    """The keys that a calibration shares with the weighting of volunteers."""

    frame: File | None = None
    entropy: str | None = None
    method: str | None = None
    scale: str | None = None
    ratio_bounds: TwoEnds | Literal["auto"] | None = None
    weight_bounds: TwoEnds | None = None
    mean_bounds: TwoEnds | None = None
    sum_to: float | Literal["n"] | None = None
    sd_tolerance: float | dict[str, float] | None = None
    same_within: Columns = []
    merge: int | dict[str, int | list[Labels]] | None = None
    missing: str | None = None
    missing_levels: Labels | dict[str, Labels] = []
    best_effort: bool | None = None
    rescale: bool | float | None = None
    linearization: str | None = None
    solver: str | None = None
    solver_options: dict[str, Any] | None = None
    tol: float | None = None
    max_iter: int | None = None


class CalibrationSection(Solving):
    targets: Annotated[TargetsFile, _NAMED]
    debias_total: float | dict[str, float] | None = None
    unequal_weights: str | None = None
    by: Columns = []
    stage: int | None = None
    instruments: Columns = []


class Replicates(Section):
    method: str | None = None
    weights: str | list[str] | None = None
    multipliers: float | list[float] | None = None
    df: int | None = None
    factors: bool | None = None
    centre: str | None = None
    count: int | None = None
    seed: int | None = None
    fay: float | None = None
    on_failure: str | None = None


class NonresponseStep(Nonresponse):
    kind: Literal["nonresponse"]


class SecondPhaseStep(Section):
    kind: Literal["second_phase"]
    selected: str
    strata: Columns = []
    probabilities: str | float | None = None
    clusters: Columns = []


class CalibrateStep(CalibrationSection):
    kind: Literal["calibrate"]


class TrimStep(Section):
    kind: Literal["trim"]
    weight_bounds: TwoEnds | None = None
    ratio_bounds: TwoEnds | None = None
    mean_bounds: TwoEnds | None = None
    keep_targets: bool | None = None
    best_effort: bool | None = None


class RoundedStep(Section):
    kind: Literal["rounded"]
    seed: int | None = None


class ReplicateStep(Replicates):
    kind: Literal["replicate", "replicates"]


class Reference(InputFile, DesignSection):
    """A probability sample, with its design."""


class VolunteersStep(Solving):
    kind: Literal["volunteers"]
    variables: Columns = []
    reference: Annotated[Reference, _NAMED] | None = None
    targets: Annotated[TargetsFile, _NAMED] | None = None
    propensity: Columns | list[list[str]] = []
    likelihood: str | None = None
    categorical: Columns = []


AnyStep = (
    NonresponseStep
    | SecondPhaseStep
    | CalibrateStep
    | TrimStep
    | RoundedStep
    | ReplicateStep
    | VolunteersStep
)
KINDS: dict[str, type[Section]] = {
    kind: model
    for model in get_args(AnyStep)
    for kind in get_args(model.model_fields["kind"].annotation)
}


class Tables(Section):
    questions: Columns = []
    banner: Columns = []
    multiple: Columns = []
    levels: dict[str, Labels] = {}
    confidence: float | None = None


class Wanted(Section):
    """An estimate. Without a `statistic`, the mean of numbers or the proportions of labels."""

    outcome: str
    statistic: Statistic | None = None
    over: str | None = None
    q: list[float] | float | None = None
    by: Columns = []
    missing: str | None = None
    confidence: float | None = None
    change_from: str | None = None
    design_effect: Literal["usual", "with_replacement"] | None = None

    @property
    def columns(self) -> list[str]:
        return [self.outcome, *filter(None, [self.over])]

    def statistic_for(self, numeric: bool) -> str:
        return self.statistic or ("mean" if numeric else "proportion")

    @pydantic.model_validator(mode="after")
    def _complete(self) -> Wanted:
        if (self.over is None) == (self.statistic in ("ratio", "crosstab")):
            raise ValueError('`over` and the statistic "ratio" or "crosstab" go together')
        if self.q is not None and self.statistic != "quantile":
            raise ValueError('`q` goes with the statistic "quantile"')
        if self.design_effect and self.change_from:
            raise ValueError("A change has no design effect. Give `change_from` or `design_effect`")
        if self.design_effect and self.statistic not in _WITH_EFFECTS:
            raise ValueError(
                "Only a total, mean, proportion, ratio or crosstab has a `design_effect`"
            )
        return self


class Comparison(Section):
    entropies: Columns = []
    importance: list[float] | float | None = None
    outcome: str | None = None
    statistic: str | None = None


class Output(Section):
    weights: str | None = None
    weight_name: str = "weight"
    replicates: bool = False
    steps: bool = False
    tables: str | None = None
    estimates: str | None = None
    report: str | None = None
    diagnosis: str | None = None
    record: str | None = None


class Job(Section):
    """Version 1 has sections for its steps, and version 2 lists them."""

    version: int
    sample: File
    design: DesignSection = DesignSection()
    nonresponse: Nonresponse | None = None
    calibration: CalibrationSection | None = None
    replicates: Replicates | None = None
    steps: list[Annotated[AnyStep, Field(discriminator="kind")]] = []
    estimates: list[Wanted] = []
    comparison: Comparison | None = None
    tables: Tables | None = None
    output: Output = Output()

    @property
    def plan(self) -> list[AnyStep]:
        """Its steps. This is the migration from version 1."""
        found: list[AnyStep] = list(self.steps)
        if self.nonresponse:
            found.append(NonresponseStep(kind="nonresponse", **dict(self.nonresponse)))
        if self.calibration:
            found.append(CalibrateStep(kind="calibrate", **dict(self.calibration)))
        if self.replicates:
            found.append(ReplicateStep(kind="replicate", **dict(self.replicates)))
        return found

    @pydantic.model_validator(mode="after")
    def _complete(self) -> Job:
        kinds, output = [type(step) for step in self.plan], self.output
        faults = {
            "[[steps]] need version = 2": self.version == 1 and self.steps,
            "calibration is missing": self.version == 1 and not self.calibration,
            'With [[steps]], give [nonresponse] and [calibration] as steps too: kind = "nonresponse" '
            'and "calibrate"': self.steps and (self.nonresponse or self.calibration),
            "A job has one set of replicates. Keep one such step": kinds.count(ReplicateStep) > 1,
            "Volunteers are the first step, and have no [design]": VolunteersStep in kinds[1:]
            or (VolunteersStep in kinds and self.design.given()),
            "output.replicates needs [replicates], or such a step, and output.weights": output.replicates
            and not (ReplicateStep in kinds and output.weights),
            "Volunteers have no design weights for supplied replicates to vary. Make new ones, without "
            "`weights`": VolunteersStep in kinds
            and any(isinstance(step, ReplicateStep) and step.weights for step in self.plan),
            "output.steps needs output.weights": output.steps and not output.weights,
            "output.estimates needs [[estimates]]": output.estimates and not self.estimates,
            "output.tables needs [tables], which may be empty": output.tables and not self.tables,
            "[comparison] needs a calibration": self.comparison and CalibrateStep not in kinds,
        }
        if fault := next((text for text, found in faults.items() if found), None):
            raise ValueError(fault)
        return self


def load(path: Path) -> Job:
    """The job in a file, or an error that lists every mistake in it."""
    content = documents.load(path)
    version = content.get("version") if isinstance(content, dict) else None
    if version not in range(1, VERSION + 1):
        newer = isinstance(version, int) and version > VERSION
        advice = (
            "It needs a newer calopt." if newer else f"Start it with the line: version = {VERSION}"
        )
        raise InputError(f"{path.name} is not a job of version 1 or {VERSION}. {advice}")
    return validated(Job, content, path.name)


def validated(model: type[S], content: object, name: str) -> S:
    """The section that the content describes."""
    try:
        return model.model_validate(content)
    except pydantic.ValidationError as error:
        problems = dict(_explain(model, each) for each in reversed(error.errors()))
        lines = "".join(f"\n- {text}" for text in reversed(problems.values()))
        raise InputError(f"{name} cannot be used:{lines}") from None


def _explain(model: type[Section] | None, error: ErrorDetails) -> tuple[str, str]:
    """The key at fault, and what is wrong with it."""
    keys: list[str] = []
    for key in error["loc"]:
        if keys == ["steps"] and isinstance(key, int):
            keys = [f"steps[{key + 1}]"]
        elif keys[:1] == keys[-1:] != [] and keys[0].startswith("steps[") and key in KINDS:
            model = KINDS[str(key)]
        elif model is not None and isinstance(key, str):
            keys.append(key)
            known = list(model.model_fields)
            model = _section(model.model_fields[key].annotation) if key in known else None
    place = ".".join(keys)
    if error["type"] == "extra_forbidden":
        hint = suggest(keys[-1], known) or f" The keys there are {some(known, 30)}."
        return place, f"There is no key {place}.{hint}"
    if error["type"].startswith("union_tag"):
        kind, known = error.get("ctx", {}).get("tag", ""), [x for x in KINDS if x != "replicates"]
        return place, f"{place} needs one of the kinds {some(known, 9)}.{suggest(kind, known)}"
    if error["type"] == "missing":
        return place, f"{place} is missing."
    if error["type"] == "value_error":
        return place, f"{error['ctx']['error']}."
    return place, f"{place} is {quote(error['input'])[:60]}. {error['msg']}."


def _section(annotation: object) -> type[Section] | None:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation
    return next(filter(None, map(_section, get_args(annotation))), None)
