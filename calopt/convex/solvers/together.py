"""Solving the members of a batch at once, with a stack of small systems in place of a loop.

These solvers have few safeguards, and drop a member as soon as it falters. The caller then gives it to
`Newton`, on its own.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from calopt.convex.arrays import Floats, Ints, Mask, divide
from calopt.convex.batch import Batch
from calopt.convex.matrix import Basis, Factor
from calopt.convex.program import Solution, flexibility
from calopt.convex.solvers.backend import Settings

_STEPS, _HALVINGS = 20, 8

# A member is left out if a column keeps less than this share of its square beside those before it.
_WELL_POSED = 1e-6


@dataclass(frozen=True, eq=False)
class Solutions:
    """Those of the members of a batch.

    Attributes:
        ratios: r, laid out as the batch's base.
        multipliers: Members × targets.
        history: Iterations × members: the largest error of a target, and NaN after the last.
        converged: The members that reached a tenth of the tolerance.
    """

    batch: Batch
    ratios: Floats
    multipliers: Floats
    history: Floats
    converged: Mask

    def of(self, member: int) -> Solution:
        own, errors = self.batch.places(member), self.history[:, member]
        history = tuple(errors[~np.isnan(errors)].tolist())
        weights = self.batch.base[own] * self.ratios[own]
        return Solution(
            weights, self.multipliers[member], len(history) - 1, "converged", True, history
        )


class _Iterates:
    """Where each member stands. `aims` and `sizes` are members × targets."""

    def __init__(
        self, batch: Batch, aims: Floats, sizes: Floats, start: Floats, settings: Settings
    ) -> None:
        self.batch, self.aims, self.sizes = batch, aims, sizes
        self.goal, self.limit = settings.tol / 10, min(settings.max_iter or _STEPS, _STEPS)
        self.multipliers, self.ratios = np.array(start, order="C"), np.zeros(len(batch.base))
        self.residuals, self.converged = np.empty_like(aims), np.zeros(len(batch), dtype=bool)
        self.history: list[Floats] = []

    def move(self, members: Ints, multipliers: Floats) -> Floats:
        """Put them there, and give the length of each one's relative errors."""
        self.multipliers[members] = multipliers
        residuals = self.aims[members] - self.batch.evaluate(members, multipliers, self.ratios)
        self.residuals[members] = residuals
        return np.asarray(np.linalg.norm(residuals / self.sizes[members], axis=1))

    def unfinished(self, members: Ints) -> Ints:
        """Record an iteration, and give those of them that go on."""
        errors = np.abs(self.residuals[members] / self.sizes[members]).max(axis=1)
        self.history.append(np.full(len(self.batch), np.nan))
        self.history[-1][members], self.converged[members] = errors, errors <= self.goal
        going = (errors > self.goal) & (errors < np.inf) & (len(self.history) <= self.limit)
        return np.asarray(members[going])

    def solutions(self) -> Solutions:
        history = np.array(self.history)
        return Solutions(self.batch, self.ratios, self.multipliers, history, self.converged)


def by_newton(
    batch: Batch, aims: Floats, sizes: Floats, start: Floats, settings: Settings
) -> Solutions:
    """Damped Newton steps on a batch of groups. Each is halved until it lessens its group's errors."""
    state = _Iterates(batch, aims, sizes, start, settings)
    members: Ints = np.arange(len(batch))
    with np.errstate(all="ignore"):
        merits = state.move(members, start)
        h = flexibility(batch.program, state.ratios, at_bounds=True)
        grams = batch.grams(members, h)
        if not np.isfinite(grams).all():
            state.unfinished(members[:0])
            return state.solutions()
        basis = Basis(batch.program.matrix, h, gram=grams.sum(axis=0))
        kept, diagonals = np.flatnonzero(basis.factor.kept), np.einsum("kii->ki", grams)
        units = divide(1.0, np.sqrt(diagonals[:, kept]))

        def scaled(members: Ints, grams: Floats) -> Floats:
            own = units[members]
            return np.asarray(grams[:, kept[:, None], kept] * own[:, :, None] * own[:, None])

        reference = scaled(members, grams)
        lower = np.linalg.cholesky(reference + 1e-11 * np.eye(len(kept)))
        posed = np.einsum("kii->ki", lower).min(axis=1, initial=1) ** 2 > _WELL_POSED
        members = members[posed & (diagonals > 0).all(axis=1)]
        while len(members := state.unfinished(members)):
            model = reference[members]
            if len(state.history) > 1:
                # The start's Hessian keeps the system definite where bounds hold whole levels still.
                model *= 1e-4 * np.clip(merits[members], 1e-6, 1)[:, None, None]
                model += scaled(
                    members, batch.grams(members, flexibility(batch.program, state.ratios))
                )
            right = state.residuals[members][:, kept] * units[members]
            steps = np.zeros((len(members), aims.shape[1]))
            try:
                steps[:, kept] = np.linalg.solve(model, right[:, :, None])[:, :, 0] * units[members]
            except np.linalg.LinAlgError:
                break
            members = _lessened(state, members, steps, merits)
    _shorten(state.multipliers, state.converged, basis.null, diagonals)
    return state.solutions()


def _lessened(state: _Iterates, members: Ints, steps: Floats, merits: Floats) -> Ints:
    """Those for which some half of the step helps."""
    before, trying = state.multipliers[members], np.arange(len(members))
    for length in 0.5 ** np.arange(_HALVINGS):
        own = members[trying]
        found = state.move(own, before[trying] + length * steps[trying])
        better = found < merits[own] * (1 - length / 10)
        merits[own[better]] = found[better]
        if not len(trying := trying[~better]):
            break
    return np.delete(members, trying)


def _shorten(multipliers: Floats, members: Mask, null: Floats, diagonals: Floats) -> None:
    """As `Basis.shortest` does for one."""
    if null.shape[1]:
        weighted = null.T * diagonals[members][:, None]
        along = np.linalg.solve(weighted @ null, weighted @ multipliers[members][:, :, None])
        multipliers[members] -= (null @ along)[:, :, 0]


def from_nearby(
    batch: Batch, aims: Floats, sizes: Floats, hessian: Factor, settings: Settings
) -> Solutions:
    """BFGS steps on replicates, from the multipliers and the Hessian of the full sample."""
    assert settings.start is not None
    start = np.tile(settings.start, (len(batch), 1))
    state = _Iterates(batch, aims, sizes, start, settings)
    members: Ints = np.arange(len(batch))
    # Each step s, its effect y on the totals, and 1 / s′y, for all members.
    pairs: list[tuple[Floats, Floats, Floats]] = []
    with np.errstate(all="ignore"):
        state.move(members, start)
        while len(members := state.unfinished(members)):
            if len(history := state.history) > 2:
                members = members[history[-1][members] < history[-3][members]]
                if not len(members):
                    break
            before, steps = state.residuals.copy(), np.zeros_like(start)
            own = [(s[members], y[members], rho[members]) for s, y, rho in pairs]
            steps[members] = _corrected(hessian, before[members], own)
            state.move(members, state.multipliers[members] + steps[members])
            effects = before - state.residuals
            curvatures = np.einsum("ij,ij->i", steps, effects)[:, None]
            pairs.append((steps, effects, np.where(curvatures > 0, 1 / curvatures, 0)))
    return state.solutions()


def _corrected(
    hessian: Factor, residuals: Floats, pairs: list[tuple[Floats, Floats, Floats]]
) -> Floats:
    """The inverse Hessian times each row of residuals, corrected by that member's earlier steps."""
    shares = []
    for s, y, rho in reversed(pairs):
        shares.append(rho * (s * residuals).sum(axis=1, keepdims=True))
        residuals = residuals - shares[-1] * y
    steps = hessian.solve_each(residuals)
    for s, y, rho in pairs:
        steps = steps + (shares.pop() - rho * (y * steps).sum(axis=1, keepdims=True)) * s
    return steps
