"""Random problems, feasible and not: is every one solved or proved impossible, and rightly?

Everything that calopt claims is checked here on the written-out matrix, with HiGHS as the judge.
"""

import argparse
import re
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import optimize

import calopt
from benchmarks import random_problems
from benchmarks.timing import print_table
from calopt.calibration.result import solved_groups
from calopt.convex.entropy import link

# One problem in a hundred has so many rows. HiGHS judges the others; every answer is checked.
LARGE, JUDGED = 100_000, 2000


def least_miss(x, low, high, lower, upper, d):
    """The least possible largest relative miss of a target, by linear programming."""
    sizes = d @ np.abs(x)
    a = (x * d[:, None] / sizes).T
    rows = np.vstack([np.c_[a, -np.ones(len(a))], np.c_[-a, -np.ones(len(a))]])
    limits = np.r_[high / sizes, -low / sizes]
    found = optimize.linprog(
        np.r_[np.zeros(len(d)), 1],
        rows[np.isfinite(limits)] * 1e3,
        limits[np.isfinite(limits)] * 1e3,
        bounds=[*zip(lower / d, upper / d, strict=True), (0, None)],
    )
    return found.fun if found.success else np.nan


def least_change(x, low, high, lower, upper, d, size, sizes):
    """The least sum of relative misses, by linear programming. The population `size` stays, if given."""
    a, ones = (x * d[:, None] / sizes).T, np.eye(len(sizes))
    rows, limits = np.block([[a, -ones], [-a, -ones]]), np.r_[high / sizes, -low / sizes]
    kept = {"A_eq": [np.r_[d / size, 0 * sizes]], "b_eq": [1]} if size else {}
    found = optimize.linprog(
        np.r_[0 * d, np.ones(len(sizes))],
        rows[np.isfinite(limits)],
        limits[np.isfinite(limits)],
        bounds=[*zip(lower / d, upper / d, strict=True), *[(0, None)] * len(sizes)],
        **kept,
    )
    return found.fun if found.success else np.nan


def sizes_of(x, low, high, d, size):
    """What calopt measures a miss against: the target, or the sum of terms that can cancel."""
    d = d * (size or d.sum()) / d.sum()
    aimed, terms = np.abs(np.clip(d @ x, low, high)), d @ np.abs(x)
    cancel = ((x.min(axis=0) < 0) & (x.max(axis=0) > 0)) | (aimed == 0)
    return np.maximum(aimed, terms * np.where(cancel, 1, 1e-6))


def check_prices(case, result, entropy, totals, sizes):
    """No multiplier is above the price that the docs give, and a target is missed only at its price."""
    d, growth, multipliers = case.data["d"], case.growth, result.margins["multiplier"]
    unit = growth * d.sum()
    if case.options["method"] != "ds":
        unit *= (mean := unit / len(d)) * entropy.curvature(np.array([mean]))[0]
    missed = set(zip(result.misses["variable"], result.misses["level"], strict=True))
    for name, t, total, size, own in zip(
        case.names(), case.columns()[1], totals, sizes, multipliers, strict=False
    ):
        if getattr(t, "importance", None) is None:
            continue
        high = np.inf if t.high is None else t.high
        for end, beyond, pull in ((t.low, t.low - total, own), (high, total - high, -own)):
            price = unit * t.importance / abs(end) if np.isfinite(end) else 0
            assert pull <= price * (1 + 1e-9), "a multiplier above its price"
            assert not (pull > 0 and beyond < -1e-8 * size), "a price on a slack target"
            if beyond > 1e-8 * max(size, abs(end)):
                assert pull >= price * (1 - 1e-9), "a target was given up too cheaply"
                assert name in missed, "a miss is not listed"


def check_solution(case, result, x, low, high):
    """Feasible, and optimal: each weight has the form that the multipliers give it."""
    w, d, (lower, upper) = result.weights.to_numpy(), case.data["d"].to_numpy(), case.bounds()
    totals, margins = w @ x, result.margins
    sizes = np.maximum(np.abs(w), d) @ np.abs(x)
    assert (np.abs(totals - np.clip(totals, low, high)) <= 1e-8 * sizes).all(), "a missed target"
    assert ((lower <= w) & (w <= upper)).all(), "a missed bound"
    multipliers = margins["multiplier"].to_numpy()
    interval = (low < high) & np.isfinite(low) & (multipliers != 0)
    held = np.where(multipliers > 0, low, high)
    assert (np.abs(totals - held) <= 1e-8 * sizes)[interval].all(), "a price on a slack target"
    entropy, method = solved_groups(result)[0].problem.rows.entropy, case.options["method"]
    if "importance" in margins:
        check_prices(case, result, entropy, totals, sizes)
        d = d * (case.growth if method == "ds" and entropy.name != "logit" else 1)
    a, centre = (d, np.ones(len(d))) if method == "ds" else (1, d)
    v = case.data["v"].to_numpy() if "scale" in case.options else 1
    u = x @ multipliers / v + (0 if method == "gec" else entropy.derivative(centre))
    noise = 1e-13 * (np.abs(x) @ np.abs(multipliers)) / v
    with np.errstate(all="ignore"):
        least, most = (np.clip(a * link(entropy, u + e), lower, upper) for e in (-noise, noise))
    if (np.abs(w - np.clip(w, least, most)) <= 1e-5 * np.maximum(w, d)).all():
        return ""
    # Where g is all but flat, a conic solver's multipliers do not give its weights. The gap then decides.
    assert result.diagnostics.solver == "clarabel", "not optimal"
    r, best, start = (
        w / a,
        np.clip(a * link(entropy, u), lower, upper) / a,
        entropy.derivative(centre),
    )
    gap = np.sum(a * v * (entropy.value(r) - entropy.value(best) - u * (r - best)))
    distance = np.sum(a * v * (entropy.value(r) - entropy.value(centre) - start * (r - centre)))
    assert gap <= 1e-8 * distance, "not optimal"
    return ", to a relative gap of 1e-8"


def check_proof(case, error, x, low, high):
    """The conflict is infeasible, each of its targets is needed, and the advice works."""
    d, (lower, upper), names = case.data["d"].to_numpy(), case.bounds(), case.names()
    conflict = error.conflict
    columns = [
        names.index(pair) for pair in zip(conflict["variable"], conflict["level"], strict=True)
    ]
    y = conflict["certificate"].to_numpy()
    s = x[:, columns] @ y
    s[np.abs(s) <= 1e-9 * (np.abs(x[:, columns]) @ np.abs(y)).max()] = 0
    reachable = s @ np.where(s > 0, upper, np.where(s < 0, lower, 0))
    assert y @ np.where(y > 0, low[columns], high[columns]) > reachable, "a false certificate"
    if "cut short" not in str(error) and 1 < len(columns) <= 12 and len(d) <= JUDGED:
        for rest in (np.delete(columns, k) for k in range(len(columns))):
            assert not least_miss(x[:, rest], low[rest], high[rest], lower, upper, d) > 1e-6, (
                "reducible"
            )
    for kind, first, second in re.findall(r"(\w+_bounds)=\((\S+), (\S+)\) would work", str(error)):
        case.solve(**{kind: tuple(None if b == "None" else float(b) for b in (first, second))})
    try:
        closest = case.solve(best_effort=True)
    except calopt.ConvergenceError:
        return "proved, but best effort did not converge"
    assert len(closest.misses), "best effort missed nothing"
    if "smaller ones may exist" in " ".join(closest.notes):
        return "proved, and best effort says that it may not be the least"
    if len(d) <= JUDGED:
        size = case.growth != 1 and closest.weights.sum()
        totals = closest.weights.to_numpy() @ x
        sizes = sizes_of(x, low, high, d, size and case.growth * d.sum())
        change = np.sum(np.abs(totals - np.clip(totals, low, high)) / sizes)
        least = least_change(x, low, high, lower, upper, d, size, sizes)
        if change > 1.01 * least + 1e-3:
            return f"FAILED: best effort changed {change:.4g} for {least:.4g}"
    return "proved" + ", but the search was cut short" * ("cut short" in str(error))


def posed(seed):
    """Every other problem is spoilt. Of each four pairs, two have importances and two sparse columns."""
    rng, relaxed, scattered = np.random.default_rng([seed, 1]), seed & 2, seed & 4
    rows = LARGE if seed // 8 % 100 == 99 else None
    case = random_problems.make(seed, rows, rng.choice([3, 10, 40]) if scattered else 0)
    if seed % 2:
        random_problems.spoil(case, rng)
    if rng.random() < 0.3:
        random_problems.soften(case, rng)
    if relaxed:
        random_problems.relax(case, rng)
    case.matrix = bool(scattered and rng.random() < 0.5)
    return case


def outcome(seed):
    """What kind of problem this seed gives, and what calopt made of it."""
    case, spoiled = posed(seed), seed % 2
    x, targets = case.columns()
    low, high = random_problems.ends(targets)
    lower, upper = case.bounds()
    kind = "feasible by construction"
    if (lower > upper).any():
        return "bounds that cross", "not run"
    if spoiled:
        d = case.data["d"].to_numpy()
        refuted = len(d) <= JUDGED and least_miss(x, low, high, lower, upper, d) > 1e-6
        kind = "infeasible by a linear program" if refuted else "spoilt, and may be feasible"
    try:
        try:
            result = case.solve()
        except calopt.InfeasibleError as error:
            assert spoiled, "a feasible problem was called infeasible"
            return kind, check_proof(case, error, x, low, high)
        how = check_solution(case, result, x, low, high)
        if kind.startswith("infeasible"):  # HiGHS takes columns that agree to 1e-8 for equal
            kind = "infeasible to HiGHS, but the weights check out"
        return kind, f"solved by {result.diagnostics.solver}{how}"
    except Exception as error:
        if spoiled and "A Near target does not make up" in str(error):
            return kind, "refused: Near counts on another scale"
        if isinstance(error, calopt.ConvergenceError):
            return kind, f"did not converge, and said so: seed {seed}"
        return kind, f"FAILED: seed {seed}: {type(error).__name__}: {str(error)[:160]}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10_000)
    with ProcessPoolExecutor() as pool:
        counts = Counter(pool.map(outcome, range(parser.parse_args().seeds), chunksize=20))
    print_table(["Problem", "Outcome", "Count"], [[*key, n] for key, n in sorted(counts.items())])


if __name__ == "__main__":
    main()
