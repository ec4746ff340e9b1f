"""Why a problem has no solution, and what would give it one, in the user's terms."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, PerRow
from calopt.convex.feasibility import Conflict, Proof, find_conflict, least_width, refute
from calopt.convex.region import MARGIN, Region
from calopt.errors import InfeasibleError
from calopt.weighting.bounds import OPEN, Bounds
from calopt.weighting.margin import POPULATION
from calopt.weighting.problem import Problem
from calopt.wording import apart, number, quote, some

# The population size is the last thing that anyone would change.
_POPULATION_COST = 100


def change_costs(problem: Problem) -> Floats:
    """What a relative change of each target costs in the search for the least change."""
    constraints = problem.constraints
    size = constraints.flags([margin.name == POPULATION for margin in constraints.margins])
    return np.where(size, float(_POPULATION_COST), 1.0)


def explain(problem: Problem, proof: Proof, misses: pd.DataFrame, advise: bool) -> InfeasibleError:
    """The error for a problem that `proof` refutes. With `advise`, other options are tried too."""
    region, constraints = problem.region, problem.constraints
    conflict = find_conflict(region, proof)
    columns = conflict.columns
    aimed = np.clip(proof.nearest, region.low, region.high)
    everywhere = np.zeros(len(aimed))
    everywhere[columns] = conflict.certificate
    aimed = np.where(everywhere > 0, region.low, np.where(everywhere < 0, region.high, aimed))
    table = constraints.labels.iloc[columns].assign(
        target=aimed[columns],
        reachable_low=conflict.ranges[:, 0],
        reachable_high=conflict.ranges[:, 1],
        certificate=conflict.certificate / np.abs(conflict.certificate).max(),
    )
    named = [f"{constraints.describe(int(j))} ({number(aimed[j])})" for j in columns[:8]]
    named += [""] * (len(columns) - len(named))
    cause, ways = _cause_and_ways(problem, conflict, everywhere) if advise else ("", [])
    lines = [
        f"No weights can meet the target {named[0]}."
        if len(named) == 1
        else f"No weights can meet these targets together: {some(named, 8, quoted=False)}."
    ]
    if not conflict.irreducible:
        lines.append("The search for a smaller set was cut short, so some of them may be innocent.")
    lines += filter(None, [_reach(problem, conflict), cause])
    change = _least_change(problem, proof)
    moves = [
        f"{constraints.describe(j)} from {' to '.join(apart(old, new))}"
        for j, old, new in change[["target", "nearest"]][:4].itertuples()
    ]
    moves += [""] * (len(change) - len(moves))
    if moves:
        ways.append(f"Change the targets. The least change is {some(moves, 4, quoted=False)}.")
    ways.append("Pass best_effort=True for the closest weights, with a list of what they miss.")
    message = "\n".join([" ".join(lines), "Ways out:", *(f"- {way}" for way in ways)])
    frames = (frame.reset_index(drop=True) for frame in (table, misses, change))
    return InfeasibleError(message, *frames)


def _least_change(problem: Problem, proof: Proof) -> pd.DataFrame:
    region = problem.region
    change = region.misses(proof.nearest)
    table = problem.constraints.labels.assign(
        target=np.clip(proof.nearest, region.low, region.high), nearest=proof.nearest, change=change
    )
    return table[np.abs(change) > MARGIN].sort_values(
        "change", key=lambda x: -x.abs(), kind="stable"
    )


def _reach(problem: Problem, conflict: Conflict) -> str:
    low, high = conflict.ranges[0]
    if np.isnan(conflict.ranges[0]).all():
        return ""
    if math.isclose(low, high, rel_tol=1e-7):
        span = f"only be {number(low)}"
    elif math.isfinite(low) and math.isfinite(high):
        span = f"only lie between {number(low)} and {number(high)}"
    else:
        span = (
            f"be no less than {number(low)}"
            if math.isfinite(low)
            else f"be no more than {number(high)}"
        )
    if len(conflict.columns) == 1:
        return f"It can {span}."
    name = problem.constraints.describe(int(conflict.columns[0]))
    return f"With the {'other' if len(conflict.columns) == 2 else 'others'} met, {name} can {span}."


def _is_feasible(region: Region) -> bool:
    return refute(region, quick=True)[0] is None


def _cause_and_ways(problem: Problem, conflict: Conflict, y: Floats) -> tuple[str, list[str]]:
    """What the conflict hangs on, and the changes of options that were found to work."""
    entropy = problem.program.entropy
    name = quote(entropy.name)

    def remains(region: Region) -> bool:
        return region.refuted_by(y) or (
            conflict.irreducible and not _is_feasible(region.only(conflict.columns))
        )

    if problem.region.gap(y) <= MARGIN and not remains(closed := problem.region.lifted(0)):
        cause = f"That takes some weights of zero, which the entropy {name} does not allow."
        return cause, ['Use entropy="kl", which allows them.'] * _is_feasible(closed)
    if problem.bounds.given and not remains(problem.region_under(Bounds())):
        return "The bounds are too tight for that.", list(_wider_bounds(problem, y))
    if remains(problem.region_under(Bounds(), any_sign=True)):
        return "The sample ties these totals to one another, whatever the weights.", []
    floor, ceiling = float(np.min(problem.domain[0])), float(np.max(problem.domain[1]))
    outside = (
        f"weights below {number(floor)}"
        if floor > 0 and entropy.name != "logit"
        else "negative weights"
    )
    if math.isfinite(ceiling) and entropy.name != "logit":
        outside = f"weights outside {number(floor)} to {number(ceiling)}"
    ways = []
    if _is_feasible(problem.region_under(Bounds(), any_sign=True)):
        unbounded = " without bounds" * problem.bounds.given
        ways.append(f'Use entropy="chi2"{unbounded}, which allows them.')
    return f"More would take {outside}, which the entropy {name} does not allow.", ways


def _wider_bounds(problem: Problem, y: Floats) -> Iterator[str]:
    """Each kind of bound that would do on its own if it were wider, with how wide."""
    given = problem.bounds
    (low, high), (floor, cap) = given.ratio, given.weight
    least = 0.0 if np.min(problem.domain[0]) >= 0 else -math.inf

    def ratio(t: float) -> Bounds:
        return replace(given, ratio=(np.minimum(low, max(1 - t, least)), np.maximum(high, 1 + t)))

    families: list[tuple[str, Callable[[float], Bounds]]] = []
    if given.ratio is not OPEN:
        families.append(("ratio", ratio))
    if np.isfinite(cap).any():
        families.append(("weight", lambda t: replace(given, weight=(floor, cap * (1 + t)))))
    if np.greater(floor, 0).any():
        families.append(
            ("weight", lambda t: replace(given, weight=(floor * max(1 - t, 1e-9), cap)))
        )
    found = False
    for kind, family in families:
        t = least_width(lambda t, f=family: problem.region_under(f(t)), y, step=0.01)  # type: ignore[misc]
        if math.isfinite(t):
            found = True
            sides = getattr(family(t), kind)
            if np.ndim(sides[0]) == np.ndim(sides[1]) == 0:
                pair = ", ".join(map(_side, sides))
                yield f"Widen the bounds: {kind}_bounds=({pair}) would work."
            elif kind == "ratio":
                span = f"{_side(max(1 - t, least))} to {_side(1 + t)}"
                yield f"Widen the ratio_bounds of every row to cover {span}."
            else:
                side = "upper" if sides[0] is floor else "lower"
                yield f"Widen the {side} weight_bounds of every row by {t:.0%}."
    if not found and _is_feasible(problem.region_under(Bounds())):
        yield "Widen several bounds at once, or leave them out."


def _side(value: PerRow) -> str:
    return f"{float(value):.10g}" if math.isfinite(value) else "None"
