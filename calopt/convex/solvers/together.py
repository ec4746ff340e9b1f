"""Solving the members of a batch at once, with a stack of small systems in place of a loop.

These solvers have few safeguards, and drop a member as soon as it falters. The caller then gives it to
`Newton`, on its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from calopt.convex import kernel
from calopt.convex.arrays import Floats, Ints, Mask, divide, packed
from calopt.convex.batch import Batch
from calopt.convex.kernel import Link
from calopt.convex.matrix import Basis, Factor
from calopt.convex.program import Program, Solution, flexibility, link_in_kernel
from calopt.convex.solvers.backend import Settings

# A step s, its effect y on the totals, and 1 / s′y: of one problem, or in a row for each member.
Pair: TypeAlias = tuple[Floats, Floats, Floats]

_STEPS, _HALVINGS = 20, 8

# Past these, the rows or the linear systems of one raking outweigh the calls from Python.
_FEW_ROWS, _FEW_TARGETS = 30_000, 150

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
                model *= 1e-4 * np.clip(merits[members], 1e-4, 1)[:, None, None]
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


def small_raking(program: Program, settings: Settings) -> Solution | None:
    """The same steps on one small raking, all in the kernel. None for other programs, or if they fail."""
    (rows, width), margins = program.matrix.shape, program.matrix.margins
    if rows > _FEW_ROWS or width > _FEW_TARGETS or sum(map(len, margins)) < width:
        return None
    compiled, link = program.matrix.compiled_gram, link_in_kernel(program)
    if not (compiled and link and link[0] == Link.EXPONENTIAL and program.exact.all()):
        return None
    size, whole = program.low[margins[0]].sum(), program.base.sum()
    if not (
        isinstance(link[1], float)
        and isinstance(link[2], float)
        and link[2] == 1
        and size > 0 < whole
    ):
        return None
    multipliers, ratios, goal = np.zeros(width), np.empty(rows), settings.tol / 10
    multipliers[margins[0]] = math.log(size) - math.log(whole) - link[1]
    errors = np.full(min(settings.max_iter or _STEPS, _STEPS) + 1, np.nan)
    given = (packed(program.base), link, packed(program.low), packed(program.sizes), goal)
    kernel.compiled.raked(compiled.blocks, *given, multipliers, ratios, errors)
    history = tuple(x for x in errors.tolist() if not math.isnan(x))
    if not (history and history[-1] <= goal):
        return None
    return Solution(
        program.base * ratios, multipliers, len(history) - 1, "converged", True, history
    )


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
    pairs: list[Pair] = []
    with np.errstate(all="ignore"):
        state.move(members, start)
        while len(members := state.unfinished(members)):
            if len(history := state.history) > 2:
                members = members[history[-1][members] < history[-3][members]]
                if not len(members):
                    break
            before, steps = state.residuals.copy(), np.zeros_like(start)
            own = [(s[members], y[members], rho[members]) for s, y, rho in pairs]
            steps[members] = corrected(hessian.solve_each, before[members], own)
            state.move(members, state.multipliers[members] + steps[members])
            effects = before - state.residuals
            curvatures = np.einsum("ij,ij->i", steps, effects)[:, None]
            pairs.append((steps, effects, np.where(curvatures > 0, 1 / curvatures, 0)))
    return state.solutions()


def corrected(
    solve: Callable[[Floats], Floats], residuals: Floats, pairs: Sequence[Pair]
) -> Floats:
    """The inverse Hessian times the residuals, or each row of them, corrected by the earlier steps."""
    shares = []
    for s, y, rho in reversed(pairs):
        shares.append(rho * (s * residuals).sum(axis=-1, keepdims=True))
        residuals = residuals - shares[-1] * y
    steps = solve(residuals)
    for s, y, rho in pairs:
        steps = steps + (shares.pop() - rho * (y * steps).sum(axis=-1, keepdims=True)) * s
    return steps
