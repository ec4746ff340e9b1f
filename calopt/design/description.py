"""From the arguments of `Design` to checked weights and a variance estimator."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calopt.convex.arrays import Floats, Ints, PerRow, divide
from calopt.design import auxiliaries
from calopt.errors import InputError
from calopt.tables import Column, Groups, Names, columns, keyed
from calopt.variance.lonely import LONELY
from calopt.variance.sampling import Sampling, Stage, StratumName, joint_form
from calopt.variance.steps import Survey
from calopt.wording import check_choice, number, plural, quote

HAJEK = "The variance is Hájek's approximation, which needs no joint probabilities."

_TO_CROSS = 'To cross columns within one stage, give them as strata=("a", "b").'
_LATER_STRATA = (
    "The strata after the first are those of later stages, and have no effect without `fpc`. "
    + _TO_CROSS
)


@dataclass(frozen=True, eq=False)
class Description:
    """The arguments of `Design`, as given; or, from `draw`, the weights of `everyone` in the frame."""

    weights: Column | None = None
    probabilities: Column | None = None
    strata: Names | None = None
    clusters: Names | None = None
    fpc: Column | list[Column] | None = None
    sampling: str | None = None
    joint: ArrayLike | pd.DataFrame | None = None
    lonely: str = "raise"
    collapse_within: Names | None = None
    survey: Hashable = None
    balance: Names | Mapping[Any, float | None] | None = None
    spread: Names | None = None
    everyone: pd.Series[float] | None = None

    def read(self, data: pd.DataFrame) -> tuple[Floats, Sampling]:
        """The design weights and the variance estimator."""
        check_choice("sampling", self.sampling, [None, "poisson", "hajek", "ht", "syg"])
        check_choice("lonely", self.lonely, LONELY)
        stages = self._stages(data)
        if columns.as_list(self.collapse_within):
            stages = self._in_blocks(data, stages)
        weights = self.read_weights(data)
        if self.joint is not None or self.sampling in ("ht", "syg"):
            weights, stages[0] = self._with_joint(data, stages, weights)
        elif self.sampling is not None:
            if weights is None:
                raise InputError(f'sampling="{self.sampling}" needs `probabilities` or `weights`.')
            pi = self._unit_probabilities(data, stages, weights)
            stages[0] = replace(stages[0], probabilities=pi, independent=self.sampling == "poisson")
        elif weights is None:
            weights = _weights_from_counts(stages, len(data))
        notes = [HAJEK] * (self.sampling == "hajek")
        if self._is_balanced or columns.as_list(self.spread):
            stages[0], notes = self._guided(data, stages[0], weights)
        if any(x is not None for x in _by_stage(self.strata)[1:]) and not np.any(
            stages[0].probabilities
        ):
            notes.append(_LATER_STRATA)
        if not weights.all() and (
            count := len(stages[0].strata) - len(np.unique(stages[0].row_units[weights > 0]))
        ):
            notes.append(weightless(count))
        return weights, Sampling(stages, self.lonely, notes)

    def read_weights(self, data: pd.DataFrame, whole: bool = True) -> Floats | None:
        """Those that `weights` or `probabilities` give. All may be zero unless the frame is `whole`."""
        if self.everyone is not None:
            known = self.everyone
            if not known.index.equals(data.index):
                if not (known.index.is_unique and data.index.isin(known.index).all()):
                    raise InputError("It is not the frame that the sample was drawn from.")
                known = known.loc[data.index]
            return np.asarray(known, dtype=float)
        if self.probabilities is not None:
            if self.weights is not None:
                raise InputError("Give `weights` or `probabilities`, not both.")
            pi = columns.numbers(data, self.probabilities, "probabilities")
            subject = columns.name_of(self.probabilities, "probabilities")
            advice = "Correct them, or pass weights as `weights`."
            columns.require(data, (pi > 0) & (pi <= 1), f"{subject} is outside (0, 1]", advice)
            return 1 / pi
        if self.weights is None:
            return None
        weights = columns.numbers(data, self.weights, "weights")
        subject = columns.name_of(self.weights, "weights")
        if (least := weights.min()) < 0:
            advice = "Correct them; a weight of zero keeps a row out of the estimates."
            columns.require(data, weights >= 0, f"{subject} is negative", advice)
        if whole and least == 0 and not weights.any():
            raise InputError(f"{subject} is zero in every row.")
        return weights

    def _stages(self, data: pd.DataFrame) -> list[Stage]:
        strata, clusters, fpc = (_by_stage(x) for x in (self.strata, self.clusters, self.fpc))
        count = max(len(strata), len(clusters), len(fpc), 1)
        if len(clusters) < count - 1:
            raise InputError(
                f"Lists for `strata` and `fpc` go by stage, so these describe {count} stages; "
                "`clusters` must then name the units of every stage but the last. " + _TO_CROSS
            )
        stages: list[Stage] = []
        outer: list[Hashable] = []
        for k in range(count):
            outer = outer + columns.as_list(strata[k] if k < len(strata) else None)
            inner = columns.as_list(clusters[k] if k < len(clusters) else None)
            if k and stages[-1].units is None:
                raise InputError(
                    f"`clusters` names no units for stage {k}, yet stage {k + 1} follows."
                )
            stages.append(_stage(data, outer, inner, fpc[k] if k < len(fpc) else None))
            outer = outer + inner
        return stages

    @property
    def _is_balanced(self) -> bool:
        given = self.balance
        return bool(
            len(given) if isinstance(given, Mapping | pd.Series) else columns.as_list(given)
        )

    def _guided(self, data: pd.DataFrame, stage: Stage, weights: Floats) -> tuple[Stage, list[str]]:
        """The first stage, if it was balanced or spread; and the note on its variance."""
        both = self._is_balanced and columns.as_list(self.spread)
        if both or stage.independent or stage.form is not None:
            raise InputError(
                'Give one of `balance` and `spread`, without `joint` or sampling="poisson".'
            )
        live = None if weights.all() else weights > 0
        if columns.as_list(self.spread):
            points = auxiliaries.points_of(data, self.spread, stage.units, live)
            return auxiliaries.spread_out(stage, points), [auxiliaries.SPREAD]
        assert self.balance is not None
        return auxiliaries.described_as_balanced(data, stage, weights, self.balance)

    def _in_blocks(self, data: pd.DataFrame, stages: list[Stage]) -> list[Stage]:
        if self.lonely != "collapse":
            raise InputError('`collapse_within` goes with lonely="collapse".')
        codes = Groups.of(data, self.collapse_within, "collapse_within").codes
        strata = [stage.strata[stage.row_units] for stage in stages]
        blocks = [codes[columns.any_row(x, int(x.max()) + 1)] for x in strata]
        advice = "Name columns whose groups hold whole strata."
        columns.require(
            data, blocks[0][strata[0]] == codes, "A stratum spans several blocks", advice
        )
        return [replace(stage, blocks=own) for stage, own in zip(stages, blocks, strict=True)]

    def read_survey(self, data: pd.DataFrame) -> Survey | None:
        """The name of the survey, with the labels of the first-stage units."""
        if self.survey is None:
            return None
        if not isinstance(self.survey, str | Integral):
            raise InputError(
                f'`survey` must be a name such as "panel", not {quote(self.survey):.60}.'
            )
        strata, clusters = self._first_columns()
        if clusters:
            rows = Groups.of(data, strata + clusters, "clusters").labels.itertuples(False, None)
            return Survey(self.survey, [(x[: len(strata)], x[len(strata) :]) for x in rows], False)
        advice = "Name the column that tells units apart as `clusters`."
        problem = "`survey` matches rows by the index, whose label is repeated"
        columns.require(data, ~data.index.duplicated(), problem, advice)
        units = [((), x if isinstance(x, tuple) else (x,)) for x in data.index]
        return Survey(self.survey, units, not any(data.index.names))

    def _first_columns(self) -> tuple[list[Hashable], list[Hashable]]:
        """Those of the first stage's strata and clusters."""
        strata, clusters = ((_by_stage(x) or [None])[0] for x in (self.strata, self.clusters))
        return columns.as_list(strata), columns.as_list(clusters)

    def _first_stage_weights(self, stages: list[Stage], weights: Floats, option: str) -> Floats:
        """The part of the weights that the first stage accounts for."""
        later = [np.all(stage.probabilities) for stage in stages[1:]]
        if np.any(stages[0].probabilities) or not all(later):
            raise InputError(
                f"With {option}, the probabilities hold the correction of the first stage. Leave out "
                '`fpc` or, for several stages, name only the later counts, as in fpc=[None, "size"].'
            )
        return weights / _weights_from_counts(stages[1:], len(weights))

    def reciprocals(self, data: pd.DataFrame, weights: Floats) -> Floats:
        """The inclusion probabilities that `sampling` reads from these weights."""
        problem = "reads 1/weight as the inclusion probability, but the weight is below 1"
        good = (weights == 0) | (weights >= 1 - 1e-9)
        advice = "Use the weights before any rescaling."
        columns.require(data, good, f'sampling="{self.sampling}" {problem}', advice)
        return np.where(weights > 1 + 1e-9, divide(1.0, weights), weights > 0)

    def _unit_probabilities(
        self, data: pd.DataFrame, stages: list[Stage], weights: Floats
    ) -> Floats:
        option, stage = f'sampling="{self.sampling}"', stages[0]
        pi = self.reciprocals(data, self._first_stage_weights(stages, weights, option))
        if stage.units is None:
            return pi
        by_unit = np.zeros(len(stage.strata))
        np.maximum.at(by_unit, stage.units, pi)
        columns.require(
            data,
            (pi == 0) | np.isclose(pi, by_unit[stage.units], rtol=1e-6, atol=0),
            f"{option} draws whole clusters, but the weight differs from others of its cluster",
            "Leave out `sampling` to treat the clusters as drawn with replacement.",
        )
        return by_unit

    def _unit_labels(self, data: pd.DataFrame) -> tuple[keyed.Aliases, list[Hashable]]:
        """What the first-stage units answer to, and the names of the parts of those labels."""
        strata, clusters = self._first_columns()
        if not clusters:
            return [[label] for label in data.index], list(data.index.names)
        groups = Groups.of(data, strata + clusters, "clusters")
        rows = groups.labels.itertuples(index=False, name=None)
        short = (row[-1] if len(clusters) == 1 else row[-len(clusters) :] for row in rows)
        return list(zip(groups.keys(), short, strict=True)), list(groups.labels)

    def _with_joint(
        self, data: pd.DataFrame, stages: list[Stage], weights: Floats | None
    ) -> tuple[Floats, Stage]:
        if self.joint is None or self.sampling in ("poisson", "hajek"):
            raise InputError(
                '`joint` goes with sampling="ht" (the default) or "syg", and they with it.'
            )
        joint = _read_joint(self.joint, *self._unit_labels(data))
        form = joint_form(joint, self.sampling == "syg")
        stage = replace(stages[0], probabilities=joint.diagonal(), form=form)
        implied = _weights_from_counts([stage, *stages[1:]], len(data))
        self._first_stage_weights(stages, implied, "`joint`")
        if weights is not None:
            columns.require(
                data,
                (weights == 0) | np.isclose(weights, implied, rtol=1e-6, atol=0),
                "The diagonal of `joint` disagrees with the weights",
                "Label it with the index of the data or with the clusters; or, without labels, "
                "follow the rows of the data or the sorted clusters.",
            )
        return (implied if weights is None else weights), stage


def _by_stage(spec: object) -> list[Hashable]:
    return [] if spec is None else list(spec) if isinstance(spec, list) else [spec]


def _read_joint(given: object, units: keyed.Aliases, axes: list[Hashable]) -> Floats:
    joint = keyed.square(given, units, "joint", "sampled units", axes)
    ceiling = np.minimum.outer(joint.diagonal(), np.minimum(joint.diagonal(), 1)) * (1 + 1e-8)
    good = (joint > 0) & (joint <= ceiling) & np.isclose(joint, joint.T, rtol=1e-8, atol=0)
    if not good.all():
        i, j = np.argwhere(~good)[0]
        raise InputError(
            f"`joint` has {number(joint[i, j])} at [{i}, {j}]. It must be symmetric, with each "
            "entry above 0 and no larger than the two inclusion probabilities on its diagonal."
        )
    return joint


def _stage(
    data: pd.DataFrame, outer: list[Hashable], inner: list[Hashable], fpc: Column | None
) -> Stage:
    """The stage whose strata are the groups of `outer`, and whose units `inner` tells apart."""
    row_strata: Ints = np.zeros(len(data), dtype=np.intp)
    sizes, describe = np.array([float(len(data))]), StratumName()
    if outer:
        groups = Groups.of(data, outer, "strata or clusters")
        row_strata, describe = groups.codes, StratumName(groups.labels)
    units, strata = None, row_strata
    if inner:
        groups = Groups.of(data, outer + inner, "clusters")
        units, strata = groups.codes, row_strata[columns.any_row(groups.codes, len(groups))]
    if outer or inner:
        sizes = np.bincount(strata).astype(float)
    fractions: PerRow = 0.0
    if fpc is not None:
        counts = population_counts(data, fpc)
        fractions = sampled_fractions(fpc, counts, row_strata, sizes, describe)[strata]
    return Stage(units, strata, len(sizes), fractions, describe)


def population_counts(data: pd.DataFrame, fpc: Column) -> Floats:
    """The value of `fpc` in each row."""
    subject = columns.name_of(fpc, "fpc")
    values = columns.to_floats(columns.series(data, fpc, "fpc"), subject)
    advice = "Give the number of units in the population, or infinity for no correction."
    columns.require(data, ~np.isnan(values), f"{subject} is missing", advice)
    return values


def sampled_fractions(
    fpc: Column, values: Floats, strata: Ints, sizes: Floats, describe: Callable[[int], str]
) -> Floats:
    """n/N for each stratum, from its n and from N or n/N in rows of these strata."""
    subject, counts = columns.name_of(fpc, "fpc"), values[columns.any_row(strata, len(sizes))]
    if (varies := values != counts[strata]).any():
        raise InputError(
            f"{subject} varies within {describe(int(strata[varies][0]))}. It must be the number "
            "of units in the population of the stratum; check `strata` and `clusters`."
        )
    if counts.min() >= 0 and counts.min() < 1 >= counts.max():  # no population is that small
        return counts
    if (short := counts < sizes * (1 - 1e-9)).any():
        h = int(np.flatnonzero(short)[0])
        raise InputError(
            f"{subject} is {number(counts[h])} for {describe(h)}, which has {sizes[h]:,.0f} sampled "
            "units. It must be the number of units in the population, or in every stratum the "
            "sampled fraction."
        )
    return np.where(counts > sizes * (1 + 1e-9), sizes / counts, 1)


def _weights_from_counts(stages: list[Stage], rows: int) -> Floats:
    """N/n over the stages that have population counts; 1 if none has."""
    weights = np.ones(rows)
    for stage in stages:
        if np.any(stage.probabilities):
            if not np.all(stage.probabilities):
                raise InputError(
                    "An `fpc` that is infinite or zero implies no weight. Give `weights`."
                )
            weights /= stage.by_row(stage.probabilities)
    return weights


def weightless(count: int) -> str:
    """The note on so many sampled units without any weight."""
    return (
        f"In {plural(count, 'sampled unit')} every weight is zero. For the variance such units "
        "still count as sampled, and as outside every domain."
    )
