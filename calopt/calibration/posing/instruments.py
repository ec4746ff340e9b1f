"""Calibration whose weights depend on instruments z, in place of the variables x of the targets."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from calopt.convex.arrays import Floats, dense, submatrix
from calopt.convex.matrix import Basis, ConstraintMatrix
from calopt.convex.program import (
    Program,
    Solution,
    flexibility,
    made_finite,
    ratios_at,
    starting_ratios,
)
from calopt.convex.solvers.backend import Backend, Settings
from calopt.errors import InputError
from calopt.variance import Influence


class Instrumented(Backend):
    """Solves X′w = t for w = a·g⁻¹(o + z′λ/v), by Newton's method with halving.

    The Jacobian X′ diag(h) Z is not symmetric: these equations are not the optimum of any program.
    """

    name = "newton"

    def __init__(self, program: Program, instruments: ConstraintMatrix) -> None:
        h = flexibility(program, starting_ratios(program), at_bounds=True)
        self.targets, self._instruments = Basis(program.matrix, h), Basis(instruments, h)
        self._given = instruments
        self._rows, self._columns = (
            np.flatnonzero(b.factor.kept) for b in (self.targets, self._instruments)
        )
        if not len(self._rows):
            raise InputError(
                "No weight can move the targets: the bounds fix every weight, or the targets' columns "
                "are zero. Widen the bounds, or check those columns."
            )
        if len(self._rows) != len(self._columns):
            raise InputError(
                f"The targets have {len(self._rows)} independent columns and the instruments "
                f"{len(self._columns)}. They need as many; a constant is among both if the "
                "targets fix Σw."
            )
        self._row_units = np.sqrt(self.targets.gram.diagonal()[self._rows])
        self._column_units = np.sqrt(self._instruments.gram.diagonal()[self._columns])
        if np.linalg.svd(self._jacobian(h), compute_uv=False)[-1] < 1e-10:
            raise InputError(
                "Some target is unrelated to every instrument. Choose other instruments."
            )

    def on(self, program: Program) -> Instrumented:
        """The same instruments for a program with other columns."""
        return Instrumented(program, self._given)

    def _jacobian(self, h: Floats) -> Floats:
        product = self.targets.matrix.cross(self._instruments.matrix, h)
        units: Floats = np.outer(self._row_units, self._column_units)
        return dense(submatrix(product, self._rows, self._columns)) / units

    def solve(self, program: Program, settings: Settings) -> Solution:
        weighting = replace(program, matrix=self._instruments.matrix)
        aims = self.targets.extend(program.low)

        def at(multipliers: Floats) -> tuple[Floats, Floats, Floats]:
            with np.errstate(all="ignore"):
                r = made_finite(program, ratios_at(weighting, multipliers))
                misses = aims - self.targets.matrix.totals(program.base * r)
            return r, misses[: len(program.low)], misses[self._rows] / self._row_units

        multipliers = np.zeros(weighting.matrix.shape[1])
        (r, misses, scaled), iterations, status = at(multipliers), 0, "converged"
        while np.abs(misses / program.sizes).max() > settings.tol / 10:
            if iterations == (settings.max_iter or 100):
                status = f"it reached the limit of {iterations} iterations"
                break
            h = flexibility(program, r)
            h += 1e-9 * flexibility(program, starting_ratios(program), at_bounds=True)
            step = np.zeros(len(multipliers))
            step[self._columns] = (
                np.linalg.lstsq(self._jacobian(h), scaled, rcond=None)[0] / self._column_units
            )
            trials = ((length, at(multipliers + length * step)) for length in 0.5 ** np.arange(50))
            found = next(
                ((t, x) for t, x in trials if np.hypot.reduce(x[2]) < np.hypot.reduce(scaled)), None
            )
            if found is None:
                status = "no step improved on the last one; these instruments may allow no solution"
                break
            multipliers, (r, misses, scaled) = multipliers + found[0] * step, found[1]
            iterations += 1
        unknown = np.full(len(program.low), np.nan)  # λ belongs to the instruments, not the targets
        return Solution(program.base * r, unknown, iterations, status, stationary=True)

    @property
    def matrix(self) -> ConstraintMatrix:
        """Z."""
        return self._instruments.matrix

    def multipliers(self, h: Floats, totals: Floats) -> Floats:
        """(X′ diag(h) Z)⁻¹·totals, for totals of the columns of the targets' basis."""
        right = totals[self._rows] / self._row_units[:, None]
        out = np.zeros((self.matrix.shape[1], totals.shape[1]))
        found = np.linalg.lstsq(self._jacobian(h), right, rcond=None)[0]
        out[self._columns] = found / self._column_units[:, None]
        return out

    def coefficients(self, gradient: Influence, h: Floats) -> Floats:
        """B = (Z′ diag(h) X)⁻¹ Z′ diag(h) y, on the columns of the targets' basis."""
        right = (
            gradient.cross(self._instruments.matrix, h)[self._columns] / self._column_units[:, None]
        )
        out = np.zeros((self.targets.matrix.shape[1], gradient.shape[1]))
        out[self._rows] = (
            np.linalg.lstsq(self._jacobian(h).T, right, rcond=None)[0] / self._row_units[:, None]
        )
        return out
