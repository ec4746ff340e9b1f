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
    a, centre = (d, np.ones(len(d))) if method == "ds" else (1, d)
    v = case.data["v"].to_numpy() if "scale" in case.options else 1
    u = x @ multipliers / v + (0 if method == "gec" else entropy.derivative(centre))
    noise = 1e-13 * (np.abs(x) @ np.abs(multipliers)) / v
    with np.errstate(all="ignore"):
        least, most = (np.clip(a * link(entropy, u + e), lower, upper) for e in (-noise, noise))
    assert (np.abs(w - np.clip(w, least, most)) <= 1e-5 * np.maximum(w, d)).all(), "not optimal"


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
    if "cut short" not in str(error) and 1 < len(columns) <= 12:
        for rest in (np.delete(columns, k) for k in range(len(columns))):
            assert not least_miss(x[:, rest], low[rest], high[rest], lower, upper, d) > 1e-6, (
                "reducible"
            )
    for kind, first, second in re.findall(r"(\w+_bounds)=\((\S+), (\S+)\) would work", str(error)):
        case.solve(**{kind: tuple(None if b == "None" else float(b) for b in (first, second))})
    try:
        assert len(case.solve(best_effort=True).misses), "best effort missed nothing"
    except calopt.ConvergenceError:
        return "proved, but best effort did not converge"
    return "proved" + ", but the search was cut short" * ("cut short" in str(error))


def outcome(seed):
    """What kind of problem this seed gives, and what calopt made of it."""
    rng, case = np.random.default_rng([seed, 1]), random_problems.make(seed)
    spoiled = seed % 2
    if spoiled:
        random_problems.spoil(case, rng)
    if rng.random() < 0.3:
        random_problems.soften(case, rng)
    x, targets = case.columns()
    low, high = random_problems.ends(targets)
    lower, upper = case.bounds()
    kind = "feasible by construction"
    if spoiled:
        if (lower > upper).any() or not least_miss(
            x, low, high, lower, upper, case.data["d"].to_numpy()
        ) > 1e-6:
            return "spoilt but not infeasible", "not run"
        kind = "infeasible by a linear program"
    try:
        try:
            result = case.solve()
        except calopt.InfeasibleError as error:
            assert spoiled, "a feasible problem was called infeasible"
            return kind, check_proof(case, error, x, low, high)
        check_solution(case, result, x, low, high)
        if spoiled:  # HiGHS takes columns that agree to 1e-8 for equal
            kind = "infeasible to HiGHS, but the weights check out"
        return kind, f"solved by {result.diagnostics.solver}"
    except Exception as error:
        return kind, f"FAILED: seed {seed}: {type(error).__name__}: {str(error)[:160]}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=4000)
    with ProcessPoolExecutor() as pool:
        counts = Counter(pool.map(outcome, range(parser.parse_args().seeds), chunksize=20))
    print_table(["Problem", "Outcome", "Count"], [[*key, n] for key, n in sorted(counts.items())])


if __name__ == "__main__":
    main()
