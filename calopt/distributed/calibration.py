"""Calibration of a Dask DataFrame. Only arrays of the targets' size leave the workers."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from calopt.calibration.posing.methods import DEBIASING, debiased_population
from calopt.calibration.posing.options import Options
from calopt.calibration.result import Diagnostics
from calopt.calibration.solving.false_success import CAUSE, size_notes
from calopt.convex.arrays import Floats
from calopt.convex.matrix.factor import Factor
from calopt.convex.program import Program, Solution
from calopt.convex.reductions import recentre
from calopt.convex.solvers.backend import Backend, Settings
from calopt.convex.solvers.newton import descend
from calopt.distributed import partition
from calopt.distributed.dual import PartitionedDual, add_each
from calopt.distributed.variance import (
    PartitionedDesign,
    PartitionedEstimate,
    map_reduce,
    refuse,
    unsupported,
)
from calopt.errors import ConvergenceError, InfeasibleError, InputError
from calopt.estimation.estimate import Estimate
from calopt.extras import need
from calopt.tables.display import Printable
from calopt.targets.agreement import agree
from calopt.targets.constraints import Constraints
from calopt.targets.margin import Margin
from calopt.targets.targets import as_targets
from calopt.wording import check_number, number, plural, some

_SUPPORTED = (
    "entropy",
    "method",
    "debias_total",
    "scale",
    "ratio_bounds",
    "weight_bounds",
    "rescale",
    "linearization",
    "solver",
    "tol",
    "max_iter",
)

# A column whose pivot is smaller than this depends on the others.
_DEPENDENT = 1e-11


class PartitionedCalibration(Printable):
    """What `calibrate` gives for a Dask DataFrame.

    Attributes:
        weights: A lazy Series on the index of the data.
        margins: As for a `Calibration`, like `diagnostics` and `notes`.
    """

    def __init__(self, design: PartitionedDesign, targets: Any, options: Options) -> None:
        margins = as_targets(targets)._margins
        # Without a pass over the rows, only a cross-table's sums can be told from levels.
        margins = tuple(m.for_sample(design.data._meta) if m.variables[1:] else m for m in margins)
        names = [*design.names("weights", "probabilities"), *_columns(margins, options)]
        self._design, tol, frames = design, options.tol or Backend.tol, design.partitions(names)
        recipe = partition.Recipe(design.description, margins, options)
        weight_sum = map_reduce(
            recipe.weight_sum, design.partitions(design.names("weights", "probabilities"))
        )
        if not weight_sum:
            raise InputError("The data has no row with a weight above zero.")
        agreed = agree(margins, weight_sum, options.rescale, tol)
        if options.method == "gec":
            debiased_population(None, margins, None, options.debias_total)
            total = check_number("debias_total", options.debias_total, -np.inf)
            agreed.margins.append(Margin.read((), DEBIASING, total))
        recipe = replace(recipe, margins=tuple(agreed.margins))
        self._recipe, self._names = recipe, names
        dask = need("dask", "A Dask DataFrame")
        self._pieces = dask.persist(*map(dask.delayed(recipe.piece), frames))
        before, absolute, self._count = map_reduce(partition.before, self._pieces, merge=add_each)
        row = next(filter(None, (map_reduce(recipe.first_row, [frame]) for frame in frames)))
        self._constraints = Constraints.measured(
            recipe.margins, row.matrix, before, absolute, agreed.growth or 1
        )
        self._constraints.refuse_empty(merging=False)
        self._follows = (
            agreed.follows_weights
            * self._constraints.flags([m.shares for m in recipe.margins])
            / weight_sum
        )
        self.notes = (
            *agreed.notes,
            *sorted(map_reduce(partition.notes, self._pieces, operator.or_)),
        )

        program, shift, offset = replace(row, sizes=self._constraints.sizes), 0 * before, None
        if options.method == "ds" and options.scale is None and not np.ndim(row.offset):
            program, shift = recentre(replace(program, base=np.array([weight_sum])))
            offset = float(program.offset)
        self._solver = partition.Solver(
            program.sizes, offset, 0 * before, options.linearization == "fitted"
        )
        found = descend(
            PartitionedDual(program, tol, self._reduce), Settings(tol, options.max_iter)
        )
        self._solver = replace(self._solver, multipliers=found.multipliers)
        self._verify(program, found, tol)
        if agreed.growth is None:
            self._check_size(absolute, weight_sum, tol)
        if count := self.diagnostics.negative:
            self.notes += (f"The weight is negative in {plural(count, 'row')}.",)
        shift[-1] += options.method == "gec"
        self.margins: pd.DataFrame = self._constraints.labels.assign(
            target=np.where(self._binds, self._aims, np.nan),
            before=before,
            after=self._totals,
            multiplier=found.multipliers + shift,
        )

        self.weights = design.narrowed(names).map_partitions(
            partial(self._solver.weights, recipe), meta=("weight", float)
        )

    def _reduce(
        self, measure: Callable[[Program], Any], merge: Callable[[Any, Any], Any] = operator.add
    ) -> Any:
        return map_reduce(partial(self._solver.measure, measure), self._pieces, merge=merge)

    def _verify(self, program: Program, found: Solution, tol: float) -> None:
        """Measure the final weights against the targets, and raise if they miss one."""
        totals, sums = map_reduce(partial(self._solver.check, tol), self._pieces, merge=add_each)
        multipliers, errors = found.multipliers, program.errors(totals, found.multipliers)
        free = np.clip(totals, program.low, program.high)
        self._aims = np.where(
            multipliers > 0, program.low, np.where(multipliers < 0, program.high, free)
        )
        self._totals, self._binds = totals, program.exact | (multipliers != 0)
        if errors.max() > tol or found.certificate is not None:
            raise self._failure(found, free, errors, tol)
        total, squares, lower, upper, negative, stiffness = sums
        self._size = abs(float(total))
        gap = abs(float(multipliers @ (totals - self._aims))) / (stiffness or 1)
        self.diagnostics = Diagnostics(
            "newton", found.iterations, float(errors.max()), float(gap), float(total**2 / (squares or 1)),
            int(lower), int(upper), int(negative), found.history,
        )  # fmt: skip

    def _check_size(self, absolute: Floats, weight_sum: float, tol: float) -> None:
        """Raise if the totals are near their targets only because the weights are near zero."""
        old, kept = self._constraints, self._size / weight_sum
        sizes = Constraints.measured(old.margins, old.matrix, old.before, absolute, kept).sizes
        misses = self._totals - np.clip(self._totals, old.joined("low"), old.joined("high"))
        if kept < 0.1 and (kept < 1e-9 or np.abs(misses / sizes).max() > math.sqrt(tol)):
            raise InfeasibleError(f"{CAUSE} Add it to the targets, or change them.")
        self.notes += tuple(size_notes(kept))

    def _failure(self, found: Solution, targets: Floats, errors: Floats, tol: float) -> Exception:
        table = self._constraints.labels.assign(target=targets, reached=self._totals, error=errors)
        misses = table[errors > tol].sort_values("error", ascending=False)
        worst = some([self._constraints.describe(k) for k in misses.index], 3, quoted=False)
        advice = "For a full diagnosis, calibrate a part of the data in pandas to the same shares."
        if found.certificate is None:
            return ConvergenceError(
                f"The solver newton did not converge ({found.status}), and nothing proves the targets "
                f"impossible. The worst misses: {worst}. {advice}",
                misses.reset_index(drop=True),
            )
        conflict = table.assign(certificate=found.certificate)[found.certificate != 0]
        return InfeasibleError(
            f"No weights can meet these targets and bounds. The worst misses: {worst}. "
            f"Widen the bounds or change the targets. {advice}",
            conflict.drop(columns=["reached", "error"]).reset_index(drop=True),
            misses.reset_index(drop=True),
        )

    def total(self, y: Hashable, *, confidence: float = 0.95, **others: Any) -> Estimate:
        """The population total of a numeric column."""
        return self._estimate("total", y, confidence, others)

    def mean(self, y: Hashable, *, confidence: float = 0.95, **others: Any) -> Estimate:
        """Its mean."""
        return self._estimate("mean", y, confidence, others)

    def _estimate(
        self, kind: str, y: Hashable, confidence: float, others: dict[str, Any]
    ) -> Estimate:
        if others or isinstance(y, list | tuple):
            raise unsupported(f"`{next(iter(others))}`" if others else "A list of columns")
        names = [y, *self._names]
        (total, size), by_y, by_one, gram = map_reduce(
            partial(self._solver.moments, self._recipe, y),
            self._design.partitions(names),
            merge=add_each,
        )
        centre, divisor = (total / size, size) if kind == "mean" else (0.0, 1.0)
        coefficients = Factor(gram, _DEPENDENT, self._binds).solve(
            (by_y - centre * by_one) / divisor
        )
        slope = float(self._totals * self._follows @ coefficients)
        if not self._solver.fitted:  # as in `Part.pull_back`
            slope += (
                (total - centre * size) / divisor - self._totals @ coefficients
            ) * self._follows.max()
        line = partition.Residual(y, centre, divisor, coefficients, slope)
        variance, df = self._design.variance(
            partial(self._solver.influence, self._recipe, line), names
        )
        return PartitionedEstimate(
            f"{kind} of {y}", total / divisor, variance, self._count, df, confidence, self.notes
        )

    def _summary(self) -> tuple[list[str], pd.DataFrame]:
        found = self.diagnostics
        return [
            f"Calibration: {plural(self._count, 'row')} in {plural(len(self._pieces), 'partition')}; "
            f"effective size {number(found.effective_size, 4)}",
            f"Largest relative error {found.max_error:.1e} after {plural(found.iterations, 'iteration')}",
            *self.notes,
        ], self.margins.drop(columns="multiplier")


def _columns(margins: tuple[Margin, ...], options: Options) -> list[Hashable]:
    """The columns that the targets and options name, once it is sure that they can be honoured."""
    refuse(options, _SUPPORTED)
    if options.solver not in ("auto", "newton"):
        raise unsupported("Another `solver` than Newton")
    if isinstance(options.ratio_bounds, str):
        raise unsupported('ratio_bounds="auto"')
    if any(margin.se.any() or margin.source is not None for margin in margins):
        raise unsupported("A `Near` or estimated target")
    pairs = (options.ratio_bounds, options.weight_bounds)
    given = [
        options.scale,
        *(side for pair in pairs if isinstance(pair, tuple | list) for side in pair),
    ]
    if not all(isinstance(x, str | Real | None) for x in given):
        raise unsupported("Anything but a number or a column's name, in `scale` and the bounds,")
    names = [name for margin in margins for name in margin.columns]
    return names + [x for x in given if isinstance(x, str)]
