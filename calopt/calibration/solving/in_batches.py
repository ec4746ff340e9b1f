"""Groups that are solved together, and measured together. Those that fail are left to `Solver`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calopt.calibration.posing.alike import Alike, sets_of_alike
from calopt.calibration.posing.groups import Group
from calopt.calibration.solving.fit import Fit
from calopt.calibration.solving.solver import Solver
from calopt.convex.arrays import Floats, Mask
from calopt.convex.entropy import excludes
from calopt.convex.reductions import centred_offsets, exact_margin
from calopt.convex.solvers.backend import Backend, Settings
from calopt.convex.solvers.together import Solutions, by_newton

# A weight that keeps less than this share of itself, beside the others, may need a note.
_KEPT = 1e-5


@dataclass(frozen=True, eq=False)
class Member:
    """A group whose weights passed the check in its batch. Its own problem is posed only on request."""

    alike: Alike
    solutions: Solutions
    place: int
    weights: Floats

    @property
    def notes(self) -> Sequence[str]:
        return self.alike.notes[self.place]

    def fit(self, group: Group) -> Fit:
        start = replace(group.start, coded=self.alike.coded_for(self.place))
        solver = Solver(replace(group, start=start).pose(), group.options)
        return solver.measured(self.solutions.of(self.place))


def solve_in_batches(groups: Sequence[Group]) -> dict[int, Member]:
    """Those that need nothing more, by their position."""
    found, options = {}, groups[0].options
    settings = Settings(options.tol or Backend.tol, options.max_iter)
    for positions in sets_of_alike(groups):
        if (alike := Alike.of([groups[k] for k in positions])) is None:
            continue
        batch = alike.batch
        solutions = by_newton(batch, alike.aims, alike.sizes, _start(alike), settings)
        with np.errstate(all="ignore"):
            weights = alike.bounds.enforce(batch.base * solutions.ratios, alike.weights)
            passed = alike.usable & solutions.converged & _passed(alike, weights, settings.tol)
        for k in np.flatnonzero(passed).tolist():
            found[positions[k]] = Member(alike, solutions, k, weights[batch.places(k)])
    return found


def _start(alike: Alike) -> Floats:
    """Multipliers that give each group its size, where one number does that."""
    batch, start = alike.batch, np.zeros_like(alike.aims)
    program = batch.program
    if (margin := exact_margin(program)) is not None:
        means = alike.aims[:, margin].sum(axis=1) / np.add.reduceat(batch.base, batch.spans[:, 0])
        changes = (centred_offsets(program, means) - np.max(program.offset)) * np.max(program.scale)
        start[:, margin] = np.nan_to_num(changes)[:, None]
    return start


def _passed(alike: Alike, weights: Floats, tol: float) -> Mask:
    """The groups whose final weights meet their targets, and are far from zero and any excluded value."""
    batch, firsts = alike.batch, alike.batch.spans[:, 0]
    errors = np.abs(batch.totals(np.arange(len(batch)), weights) - alike.aims) / alike.sizes
    least = np.minimum.reduceat(weights / alike.weights, firsts)
    passed = (errors.max(axis=1) <= tol / 2) & (least > _KEPT * alike.growth)
    entropy = batch.program.entropy
    if excludes(entropy, floor := entropy.domain[0]):
        room = np.minimum.reduceat(weights - floor * batch.base, firsts)
        passed &= room >= 10 * tol * np.add.reduceat(weights, firsts)
    return np.asarray(passed)
