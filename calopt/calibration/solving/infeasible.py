"""Why a problem has no solution, and what would give it one, in the user's terms."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from calopt.calibration.posing.problem import Problem
from calopt.calibration.solving.best_effort import Change
from calopt.calibration.solving.fit import Fit
from calopt.convex.arrays import Floats, Ints
from calopt.convex.feasibility.conflicts import (
    SMALL,
    Conflict,
    find_conflict,
    least_width,
    refute,
    refuted_until,
)
from calopt.convex.feasibility.least_change import stretch
from calopt.convex.feasibility.region import MARGIN, Region
from calopt.convex.program import Program
from calopt.design.bounds import OPEN, Bounds, Sides
from calopt.errors import Advice, InfeasibleError, Way, advise, ways_out
from calopt.wording import apart, number, quote, some

# Tries the call with some options changed: whether it works and, if not, any certificate.
Retry: TypeAlias = Callable[..., tuple[bool, Floats | None]]

_NO_BOUNDS = dict.fromkeys(["ratio_bounds", "weight_bounds", "mean_bounds"])

_BEST_EFFORT = "Pass best_effort=True for the closest weights, with a list of what they miss."


def explain(
    fit: Fit, proof: Floats, retry: Retry | None, solves: Callable[[Program], bool]
) -> InfeasibleError:
    """The error for a problem that `proof` refutes. `solves` tries it with other targets."""
    problem = fit.problem
    region, constraints = problem.region, problem.constraints
    conflict = find_conflict(region, proof)
    table, claim = _in_conflict(problem, conflict.columns, conflict.certificate, conflict.ranges)
    cause, ways = _cause_and_ways(problem, conflict, retry) if retry else ("", {})
    lines = [claim]
    if not conflict.irreducible:
        lines.append("The search for a smaller set was cut short, so some of them may be innocent.")
    lines += filter(None, [_reach(problem, conflict), cause])
    whole = len(region.lower) <= SMALL
    change, finished, digits = _workable_change(
        problem, conflict, solves if whole and retry else None
    )
    moves = [
        f"{constraints.describe(j)} from {number(old, digits)} to {number(new, digits)}"
        if digits > 7
        else f"{constraints.describe(j)} from {' to '.join(apart(old, new))}"
        for j, old, new in change[["target", "nearest"]].itertuples()
    ]
    edits = []
    if moves:
        least = "The least change is" if whole else "The least change that ends this conflict is"
        least = least if finished else "The search was cut short, at a change of"
        edits.append(f"Change the targets. {least} {some(moves, 12, quoted=False)}.")
    closest = problem.instruments is None and retry and (not whole or retry(best_effort=True)[0])
    last = {"best effort": Way(_BEST_EFFORT)} if closest else {}
    frames = (frame.reset_index(drop=True) for frame in (table, fit.misses(), change))
    error = InfeasibleError(
        " ".join(lines) + ways_out([*ways.values(), *edits, *last.values()]), *frames
    )
    advise(error, Advice(" ".join([*lines, *edits]), ways | last))
    return error


def unexplained(fit: Fit, proof: Floats, advice: str) -> InfeasibleError:
    """The error without a search for the few targets to blame, which needs the rows in memory."""
    order = np.argsort(-np.abs(proof) * fit.program.sizes, kind="stable")[: np.count_nonzero(proof)]
    table, claim = _in_conflict(fit.problem, order, proof[order], np.full((len(order), 2), np.nan))
    frames = (frame.reset_index(drop=True) for frame in (table, fit.misses()))
    return InfeasibleError(f"{claim} Widen any bounds, or change the targets. {advice}", *frames)


def _in_conflict(
    problem: Problem, columns: Ints, y: Floats, ranges: Floats
) -> tuple[pd.DataFrame, str]:
    """The table of the targets that the multipliers y refute, and the sentence that names them."""
    program, constraints = problem.program, problem.constraints
    aimed = np.where(y > 0, program.low[columns], program.high[columns])
    table = constraints.labels.iloc[columns].assign(
        target=aimed,
        reachable_low=ranges[:, 0],
        reachable_high=ranges[:, 1],
        certificate=y / np.abs(y).max(),
    )
    pairs = zip(columns, aimed, strict=True)
    named = some(
        [f"{constraints.describe(int(j))} ({number(t)})" for j, t in pairs], 8, quoted=False
    )
    which = "the target" if len(columns) == 1 else "these targets together:"
    return table, f"No weights can meet {which} {named}."


def _workable_change(
    problem: Problem, conflict: Conflict, solves: Callable[[Program], bool] | None
) -> tuple[pd.DataFrame, bool, int]:
    """`_least_change`, and the digits with which the new targets can be met as they are printed.

    They lie on the edge of what can be reached, so rounding can put them outside, and a solver may need
    a little room.
    """
    for room in (0, 1e-6, 1e-3):
        change, finished = _least_change(problem, conflict, room)
        for digits in (7, 12):
            low, high = problem.program.low.copy(), problem.program.high.copy()
            printed = [float(number(x, digits).replace(",", "")) for x in change["nearest"]]
            low[change.index] = high[change.index] = printed
            if solves is None or solves(replace(problem.program, low=low, high=high)):
                return change, finished, digits
    return change, False, digits


def _least_change(problem: Problem, conflict: Conflict, room: float) -> tuple[pd.DataFrame, bool]:
    """The least sum of relative changes with which all targets, or the conflict's, can be met.

    The second value tells whether the search got there.
    """
    whole = len(problem.region.lower) <= SMALL
    columns = np.arange(len(problem.region.low)) if whole else conflict.columns
    region = problem.region.only(columns)
    end = conflict.ranges[0, int(conflict.certificate[0] > 0)]
    if len(region.lower) > SMALL and math.isfinite(end) and not region.strict.any():
        # The target with the largest part in the certificate is the cheapest to move.
        nearest = np.where(conflict.certificate > 0, region.low, region.high)
        nearest[0], finished = end, True
    else:
        closed = region.lifted(1e-3).inset(room)
        found = Change.of(problem).nearest(closed) if whole else stretch(closed)
        nearest, finished = found.totals, found.finished
    change = region.misses(nearest)
    table = problem.constraints.labels.iloc[columns].assign(
        target=np.clip(nearest, region.low, region.high), nearest=nearest, change=change
    )
    return table[np.abs(change) > MARGIN].sort_values(
        "change", key=lambda x: -x.abs(), kind="stable"
    ), finished


def _reach(problem: Problem, conflict: Conflict) -> str:
    low, high = conflict.ranges[0]
    if np.isnan(conflict.ranges[0]).all():
        return ""
    if math.isclose(low, high, rel_tol=1e-7):
        span = f"only be {number(low)}"
    elif math.isfinite(low) and math.isfinite(high):
        span = f"only lie between {number(low)} and {number(high)}"
    else:
        side, end = ("less", low) if math.isfinite(low) else ("more", high)
        span = f"be no {side} than {number(end)}"
    if len(conflict.columns) == 1:
        return f"It can {span}."
    name = problem.constraints.describe(int(conflict.columns[0]))
    return f"With the {'other' if len(conflict.columns) == 2 else 'others'} met, {name} can {span}."


def _cause_and_ways(
    problem: Problem, conflict: Conflict, retry: Retry
) -> tuple[str, dict[str, Way]]:
    """What the conflict hangs on, and the changes of options that were tried and found to work."""
    entropy = problem.program.entropy
    name = quote(entropy.name)
    y = np.zeros(len(problem.region.low))
    y[conflict.columns] = conflict.certificate

    def works(**changes: object) -> bool:
        return not ("entropy" in changes and problem.kept) and retry(**changes)[0]

    def remains(region: Region) -> bool:
        if region.refuted_by(y) or not conflict.irreducible:
            return region.refuted_by(y)
        return refute(region.only(conflict.columns)) is not None

    if problem.region.gap(y) <= MARGIN and not remains(problem.region.lifted(0)):
        cause = f"That takes some weights of zero, which the entropy {name} does not allow."
        way = Way('Use entropy="kl", which allows them.')
        return cause, {"kl": way} if works(entropy="kl") else {}
    if problem.asked.given and not remains(problem.region_under(Bounds())):
        ways = dict(_wider_bounds(problem, y, retry))
        if not ways and works(**_NO_BOUNDS):
            ways["no bounds"] = Way("Widen several bounds at once, or leave them out.")
        return "The bounds are too tight for that.", ways
    if remains(problem.region_under(Bounds(), any_sign=True)):
        return "The sample ties these totals to one another, whatever the weights.", {}
    floor, ceiling = problem.floor, float(np.max(problem.domain[1]))
    outside = "negative weights"
    if entropy.name != "logit" and (floor != 0 or ceiling < math.inf):
        outside = f"weights outside {number(floor)} to {number(ceiling)}"
    way = Way(f'Use entropy="chi2"{" without bounds" * problem.bounds.given}, which allows them.')
    cause = f"That takes {outside}, which the entropy {name} does not allow."
    return cause, {"chi2": way} if works(entropy="chi2", **_NO_BOUNDS) else {}


def _families(problem: Problem) -> Iterator[tuple[str, Callable[[float], Sides], str]]:
    """Each kind of bound, as it is when widened by t, and how to say that of bounds by row."""
    given, least = problem.asked, 0.0 if problem.floor >= 0 else -math.inf

    def around_one(t: float) -> Sides:
        return np.minimum(given.ratio[0], max(1 - t, least)), np.maximum(given.ratio[1], 1 + t)

    def moved(sides: Sides, down: float, up: float, t: float) -> Sides:
        return sides[0] * max(1 - down * t, 1e-9), sides[1] * (1 + up * t)

    if given.ratio is not OPEN:
        yield "ratio", around_one, "to cover 1 ± {high:g}"
    for kind, sides in (("weight", given.weight), ("mean", given.mean)):
        capped, floored = bool(np.isfinite(sides[1]).any()), bool(np.greater(sides[0], 0).any())
        if capped:
            yield kind, partial(moved, sides, 0, 1), "upwards by {high:.0%}"
        if floored:
            yield kind, partial(moved, sides, 1, 0), "downwards by {high:.0%}"
        if capped and floored and kind == "mean":
            yield kind, partial(moved, sides, 1, 1), "both ways by {high:.0%}"


def _wider_bounds(problem: Problem, y: Floats, retry: Retry) -> Iterator[tuple[str, Way]]:
    """Each kind of bound that would do on its own if it were wider, with how wide."""
    given = problem.asked
    units = {"ratio": 1.0, "weight": problem.units[0], "mean": problem.units[1]}
    for kind, family, by_row in _families(problem):

        def region(t: float, kind: str = kind, family: Callable[[float], Sides] = family) -> Region:
            return problem.region_under(replace(given, **{kind: family(t)}))

        small = len(problem.region.lower) <= SMALL
        t = least_width(region) if small else refuted_until(region, y, 0)
        for attempt in range(8):
            if math.isinf(t):
                break
            t = math.ceil(100 * t + 0.02) / 100
            sides = [side / units[kind] for side in family(t)]
            sides = [side if np.ndim(side) else float(f"{side:.10g}") for side in sides]
            works, certificate = retry(**{f"{kind}_bounds": tuple(sides)})
            if works:
                if np.ndim(sides[0]) or np.ndim(sides[1]):
                    yield (
                        kind + by_row,
                        Way(f"Widen the {kind}_bounds of every row {by_row}.", high=t),
                    )
                else:
                    text = f"Widen the bounds: {kind}_bounds={{pair}} would work."
                    yield kind + by_row, Way(text, float(sides[0]), float(sides[1]))
                break
            t = refuted_until(region, certificate, t) * (1 + 0.03 * 2**attempt)
