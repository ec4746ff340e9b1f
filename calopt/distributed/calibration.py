"""The calibration of a Dask DataFrame, and its totals and means."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import fields, replace
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from calopt.calibration.calibrate import calibrated
from calopt.calibration.posing.group_targets import without_groups
from calopt.calibration.posing.groups import Group
from calopt.calibration.posing.methods import Start
from calopt.calibration.posing.options import Options
from calopt.calibration.posing.problem import Problem
from calopt.calibration.result import Calibration
from calopt.calibration.solved_group import (
    Projection,
    SolvedGroup,
    design_flexibility,
    fitted_flexibility,
)
from calopt.convex.arrays import Floats, Table, divide
from calopt.design.description import Description, weightless
from calopt.design.state import Partitioned, unsupported
from calopt.distributed.partitions import (
    add_each,
    design_weights,
    distinct_labels,
    map_reduce,
    named_by,
    narrowed,
    no_rows,
)
from calopt.distributed.solver import PartitionedFit, PartitionedSolver, pose_partition
from calopt.distributed.variance import variance_of_sum
from calopt.errors import InputError
from calopt.estimation.covariance import Covariance
from calopt.estimation.estimate import Estimate
from calopt.estimation.state import EstimateState
from calopt.estimation.statistic import Gradient, Statistic, numbered
from calopt.tables import Lazy, Names, columns
from calopt.targets.fitting import for_sample, needs_labels, on_columns
from calopt.targets.margin import Margin, Matrix
from calopt.targets.targets import GivenTargets
from calopt.variance import Weights
from calopt.variance.extents import ONE_UNIT
from calopt.variance.linearization import Linearization
from calopt.wording import check_number, number, plural

_DESCRIBED = ("weights", "probabilities", "strata", "clusters", "fpc")
_OPTIONS = (
    "entropy", "method", "debias_total", "scale", "ratio_bounds", "weight_bounds", "rescale",
    "linearization", "solver", "tol", "max_iter",
)  # fmt: skip


@calibrated.register(Partitioned)
def _on_partitions(held: Partitioned, targets: GivenTargets, options: Options) -> Calibration:
    if held.calibrated:
        raise unsupported("A second calibration")
    description, empty = held.description, no_rows(held.data)
    _check_description(description)
    margins = [on_columns(m, list(empty.columns)) for m in without_groups(targets, False).margins]
    labels = distinct_labels(
        held.data, [x for m in margins if needs_labels(m) for x in m.variables]
    )
    margins = [for_sample(m, labels if needs_labels(m) else empty) for m in margins]
    weighting = named_by(description, "weights", "probabilities")
    names = [*weighting, *_columns(margins, options)]
    rows, parts = narrowed(held.data, names), narrowed(held.data, weighting).to_delayed()

    def weight_and_count(frame: pd.DataFrame) -> Floats:
        d = design_weights(description, frame)
        return np.array([d.sum(), np.count_nonzero(d)])

    whole, count = map_reduce(weight_and_count, parts).tolist()
    if not whole:
        raise InputError("The data has no row with a weight above zero.")
    start = Start(empty, np.array([whole]), description, whole=whole)
    group = Group({}, None, start, margins, options)
    solved = SolvedGroup.of(group, partial(PartitionedSolver.of, rows.to_delayed()))
    return PartitionedCalibration(held, solved, rows, int(count))


class PartitionedCalibration(Calibration):
    """What `calibrate` gives for a Dask DataFrame. What needs the rows in memory raises."""

    def __init__(self, held: Partitioned, solved: SolvedGroup, rows: Lazy, count: int) -> None:
        """`rows` has just the columns that the calibration reads."""
        super().__init__(replace(held, calibrated=True), [solved], None)
        assert isinstance(solved.fit, PartitionedFit)
        self._design, self._weigher = held, solved.fit.weigher
        self._rows, self._count = rows, count
        # Now, while the workers still have the partitions.
        self._notes, _ = tuple(dict.fromkeys(solved.notes)), self.diagnostics

    @property
    def weights(self) -> Lazy:
        """A lazy Series on the index of the data."""
        return self._rows.map_partitions(self._weigher.column, meta=("weight", float))

    def with_weights(self, name: str = "weight") -> Lazy:
        """A lazy frame. Each partition gets the weights of its own rows, so no index is matched."""
        rows: Lazy = self._design.data
        meta = no_rows(rows).assign(**{self._new_column(name): 1.0})
        return rows.map_partitions(partial(self._weigher.beside, name), meta=meta)

    @property
    def notes(self) -> tuple[str, ...]:
        return self._notes

    def total(
        self, y: Names, *, by: Names | None = None, missing: str = "raise", confidence: float = 0.95
    ) -> Estimate:
        """The population total of one numeric column."""
        return self._estimate("total", y, by, missing, confidence)

    def mean(
        self, y: Names, *, by: Names | None = None, missing: str = "raise", confidence: float = 0.95
    ) -> Estimate:
        """Its mean."""
        return self._estimate("mean", y, by, missing, confidence)

    def _estimate(
        self, kind: str, y: Names, by: Names | None, missing: str, confidence: float
    ) -> Estimate:
        """As `SolvedGroup.pull_back`, in one pass for the regression and one for its residuals."""
        if by is not None or missing != "raise":
            raise unsupported("`missing`" if by is None else "`by`")
        if isinstance(y, list | tuple):
            raise unsupported("A list of columns")
        [solved], data, names = self._solved, self._design.data, [y, *self._rows.columns]
        fit, fitted = solved.fit, solved.group.options.exact
        weigher = self._weigher

        def read(frame: pd.DataFrame) -> tuple[Problem, Floats, Floats] | None:
            if (problem := pose_partition(weigher.group, frame)) is None:
                return None
            values = columns.numbers(frame, y, "the estimate", problem.weights > 0)
            return problem, weigher.weights(problem), values

        def moments(frame: pd.DataFrame) -> tuple[float, Floats, Floats, Table] | None:
            """Σwy; and X′Hy, X′h and X′HX for the regression."""
            if (found := read(frame)) is None:
                return None
            problem, w, values = found
            rows, matrix = problem.rows, problem.rows.matrix
            if fitted:
                h = fitted_flexibility(rows, divide(w, rows.base))
            else:
                h = design_flexibility(rows, problem.weights)
            return float(w @ values), matrix.totals(h * values), matrix.totals(h), matrix.gram(h)

        def influence(frame: pd.DataFrame) -> Floats:
            if (found := read(frame)) is None:
                return np.zeros(len(frame))
            problem, w, values = found
            residuals = (values - centre) / divisor - problem.rows.matrix.dot(coefficients)
            return np.asarray(w * residuals + problem.weights * slope)

        parts = narrowed(data, names).to_delayed()
        total, by_y, by_one, gram = map_reduce(moments, parts, add_each)
        centre, divisor = (total / fit.total, fit.total) if kind == "mean" else (0.0, 1.0)
        regression = Projection.of(fit, fit.weights, gram=gram)
        coefficients = regression.factor.solve((by_y - centre * by_one) / divisor)
        left = 0.0 if fitted else (total - centre * fit.total) / divisor - fit.totals @ coefficients
        slope = sum(solved.by_size(each, coefficients, left) for each in solved.problem.followers)
        found = variance_of_sum(data, self._design.description, influence, names)
        known = _Known(f"{kind} of {y}", total / divisor, found.variance, self._count)
        blank = found.one_unit and kind == "mean"
        notes = [*[ONE_UNIT] * blank, *self.notes]
        notes += [weightless(found.weightless)] * bool(found.weightless)
        return Estimate(EstimateState.of(known, None, found.df, confidence, blank, notes, known))

    def _heading(self) -> list[str]:
        partitions = plural(self._rows.npartitions, "partition")
        total = number(self._solved[0].fit.total)
        rows = plural(self._count, "row")
        return [f"Calibration: {rows} in {partitions}", f"Weights sum to {total}"]


class _Known(Statistic, Covariance):
    """One estimate whose variance was summed over partitions. It has no steps to go back through."""

    def __init__(self, title: str, value: float, variance: Floats, count: int) -> None:
        self.title, self.labels, self.counts, self.steps = title, numbered(1), np.array([count]), ()
        self._value, self._variance = value, variance

    def value(self, weights: Weights) -> Floats:
        return np.array([self._value])

    def among(self, chosen: slice) -> Floats:
        return self._variance

    def simple_variance(self, replacement: bool) -> Floats:
        raise unsupported("`design_effect`")

    def gradient(self) -> Gradient:
        raise unsupported("A function of estimates")

    def linearization(self, chosen: slice = slice(None)) -> Linearization:
        raise unsupported("`influence`")


def _refuse_others(record: Description | Options, supported: Sequence[str]) -> None:
    """Raise if another option than these is away from its default."""
    for field in fields(record):
        value = getattr(record, field.name)
        usual = value is field.default or (isinstance(value, str) and value == field.default)
        if field.name not in supported and not usual:
            raise unsupported(f"`{field.name}`")


def _check_description(given: Description) -> None:
    """Raise unless it is of one stage, with its columns by name."""
    _refuse_others(given, [*_DESCRIBED, "sampling"])
    for name in _DESCRIBED:
        value = getattr(given, name)
        if isinstance(value, list) and len(value) > 1:
            raise unsupported(f"More than one stage in `{name}`")
        if not all(isinstance(x, str | tuple) for x in columns.as_list(value)):
            raise unsupported(f"Anything but a column's name in `{name}`")
    if given.sampling not in (None, "poisson") or (
        given.sampling and (given.clusters or given.fpc)
    ):
        raise unsupported("Any `sampling` but Poisson sampling of rows")
    if given.weights is None is given.probabilities and (given.fpc or given.sampling):
        raise unsupported("`fpc` or `sampling` without `weights`")


def _columns(margins: Sequence[Margin], options: Options) -> list[Hashable]:
    """The columns that the targets and options name, once it is sure that they can be honoured."""
    _refuse_others(options, _OPTIONS)
    if options.linearization == "robust":
        raise unsupported('linearization="robust"')
    if options.method == "gec":
        check_number("debias_total", options.debias_total, -np.inf)
    if options.solver not in ("auto", "newton"):
        raise unsupported("Another `solver` than Newton")
    if isinstance(options.ratio_bounds, str):
        raise unsupported('ratio_bounds="auto"')
    if any(m.se.any() or m.source is not None or m.errors is not None for m in margins):
        raise unsupported("A `Near` or estimated target")
    if any(m.yields.any() or isinstance(m.amount, Matrix) for m in margins):
        raise unsupported("A matrix of targets, or a target with a tolerance or an importance,")
    if any(m.is_derived for m in margins):
        raise unsupported("A target for a subgroup, an option, a standard deviation or a quantile")
    pairs = (options.ratio_bounds, options.weight_bounds)
    sides = (side for pair in pairs if isinstance(pair, tuple | list) for side in pair)
    given = [options.scale, *sides]
    if not all(isinstance(x, str | Real | None) for x in given):
        raise unsupported("Anything but a number or a column's name, in `scale` and the bounds,")
    names = [name for margin in margins for name in margin.columns]
    return names + [x for x in given if isinstance(x, str)]
