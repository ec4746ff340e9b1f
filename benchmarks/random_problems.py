"""Seeded calibration problems that hidden weights solve, with the traits that trip solvers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

import calopt

ANY_METHOD = ["chi2", "kl", "el", "hellinger", "inverse"]
ORDERS = [-3, -1.5, -0.2, 0.3, 0.5, 1, 2, 3]


@dataclass
class Case:
    """`calibrate(data, targets, weights="d", **options)` is solved by the column `hidden`."""

    data: pd.DataFrame
    totals: dict
    within: dict
    options: dict
    matrix: bool = False

    @property
    def targets(self):
        if not self.matrix:
            return calopt.Targets(self.totals, within=self.within)
        x, targets = self.columns()
        count = len(targets) - (self.options["method"] == "gec")
        return calopt.Targets.matrix(sparse.csr_array(x[:, :count]), targets[:count])

    def solve(self, **more):
        return calopt.calibrate(self.data, self.targets, weights="d", **{**self.options, **more})

    def columns(self):
        """The constraint matrix written out, and its targets, without any of calopt."""
        columns, targets = [], []
        for key, target in self.totals.items():
            if isinstance(target, dict):
                cells = self.data.groupby(list(key) if isinstance(key, tuple) else key).indices
                columns += [np.isin(self.data.index, cells[level]) for level in target]
                targets += target.values()
            else:
                columns.append(self.data[key])
                targets.append(target)
        for (amount, by), target in self.within.items():
            columns += [self.data[amount] * (self.data[by] == level) for level in target]
            targets += target.values()
        if self.options["method"] == "gec":
            v = self.data["v"] if "scale" in self.options else 1
            columns.append(slope(self.options["entropy"], self.data["d"].to_numpy()) * v)
            targets.append(self.options["debias_total"])
        return np.column_stack(columns).astype(float), targets

    def names(self):
        """The (variable, level) of each column."""
        tables = [*self.totals.items(), *self.within.items(), ("(debiasing)", 0)]
        names = [(key, k) for key, t in tables for k in (t if isinstance(t, dict) else [None])]
        return [(k, None) for k in range(len(names) - 1)] + names[-1:] if self.matrix else names

    @property
    def growth(self):
        """The population size over Σd, if plain counts fix it."""
        tables = (t for t in self.totals.values() if isinstance(t, dict) and not self.matrix)
        plain = (t.values() for t in tables if all(isinstance(x, float) for x in t.values()))
        return next((sum(counts) / self.data["d"].sum() for counts in plain), 1.0)

    def bounds(self):
        """The least and greatest weight of each row, from the options and the entropy."""
        d, entropy = self.data["d"].to_numpy(), self.options["entropy"]
        floor = 1 if entropy in ("cross", "shifted_kl") else 0
        if entropy == "chi2" or isinstance(entropy, calopt.PseudoHuber):
            floor = -np.inf
        low, high = self.options.get("ratio_bounds", (-np.inf, np.inf))
        cap = self.options.get("weight_bounds", (None, np.inf))[1]
        return np.maximum(low * d, floor), np.minimum(high * d, cap)


def ends(targets):
    """The least and the greatest total that each target allows."""
    pairs = []
    for t in targets:
        if isinstance(t, calopt.Between) and t.importance is not None:
            pairs.append((-np.inf, np.inf))
        elif isinstance(t, calopt.Between):
            pairs.append((t.low, np.inf if t.high is None else t.high))
        else:
            pairs.append((-np.inf, np.inf) if isinstance(t, calopt.Near) else (t, t))
    return np.array(pairs).T


def _each_target(case, change):
    for tables in (case.totals, case.within):
        for key, t in tables.items():
            tables[key] = {k: change(x) for k, x in t.items()} if isinstance(t, dict) else change(t)


def soften(case, rng):
    """Turn some targets into intervals that hold them, and some into soft targets nearby."""
    share = rng.choice([0.3, 1])

    def change(t):
        if rng.random() > share:
            return t
        width = abs(t) * rng.choice([1e-4, 0.02, 0.3])
        if rng.random() < 0.3:
            return calopt.Near(t + width * rng.random(), width)
        return calopt.Between(t - width * rng.random(), t + width if rng.random() < 0.8 else None)

    _each_target(case, change)


def relax(case, rng):
    """Give some plain targets, or all, a tolerance and an importance; and move some of those."""
    share, usual = rng.choice([0.3, 0.7, 1]), rng.choice([1e-3, 0.1, 1, 1, 30, 1e3])
    width, varied, moved = (
        rng.choice([0, 1e-4, 0.005, 0.1]),
        rng.choice([0, 2]),
        rng.choice([0.1, 0.5]),
    )

    def change(t):
        if not isinstance(t, float) or rng.random() > share:
            return t
        t *= np.exp(rng.normal() * (0.4 if rng.random() < moved else 0.002))
        high = t + width * abs(t) if rng.random() < 0.9 else None
        return calopt.Between(t - width * abs(t), high, usual * np.exp(varied * rng.normal()))

    _each_target(case, change)


def spoil(case, rng):
    """Narrow the bounds or move the targets, which often leaves no solution."""
    if "ratio_bounds" in case.options and rng.random() < 0.6:
        shrink = rng.choice([0.1, 0.6, 0.95])
        case.options["ratio_bounds"] = tuple(
            1 + shrink * (b - 1) for b in case.options["ratio_bounds"]
        )
        return
    w, size = case.data["hidden"], rng.choice([1, 4, 20])
    w = w + size * w * rng.normal(size=len(w)) * (rng.random(len(w)) < 0.5)
    numeric = [key for key, t in case.totals.items() if not isinstance(t, dict)]
    for key in numeric:
        case.totals[key] = float(w @ np.asarray(case.data[key]))
    for amount, by in case.within:
        case.within[amount, by] = (w * case.data[amount]).groupby(case.data[by]).sum().to_dict()
    if "c0" in case.totals and ("c0", "c1") not in case.totals:
        shares = rng.dirichlet(np.ones(len(case.totals["c0"])) / 2) + 1e-3
        shares *= case.data["hidden"].sum() / shares.sum()
        case.totals["c0"] = dict(zip(case.totals["c0"], shares, strict=True))


def make(seed, rows=None, scattered=0):
    """With so many more amounts that are `scattered`: zero in most rows, and sparse in the frame."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice([12, 40, 150, 600, 2000]))
    n = rows or n
    latent = rng.normal(size=n)
    data = pd.DataFrame({"d": 1 + rng.choice([1, 20, 900]) * rng.lognormal(0, rng.random(), n)})
    data["v"] = rng.lognormal(0, 0.7, n)
    categories = [f"c{k}" for k in range(rng.integers(0, 4))]
    for name in categories:
        levels = rng.integers(2, max(3, min(25, n // 8)))
        score = rng.random() * latent + rng.normal(size=n)
        data[name] = np.searchsorted(np.sort(rng.normal(size=levels - 1)), score)
    amounts = [f"x{k}" for k in range(rng.integers(0 if categories else 1, 4))]
    for name in amounts:
        x = latent + rng.normal(size=n)
        data[name] = rng.choice([x, np.exp(x), 2000 + x]) * 10.0 ** rng.integers(-4, 6)
    if amounts and rng.random() < 0.4:
        noise = rng.choice([0, 1e-8, 1e-5]) * rng.normal(size=n)
        data["copy"] = (3 * data[amounts[0]] + data[amounts[-1]]) * (1 + noise)
        amounts.append("copy")
    for k in range(scattered):
        x = rng.lognormal(0, 1.5, n) * (rng.random(n) < rng.choice([0.01, 0.1]))
        x[rng.integers(n)] = 1
        data[f"s{k}"] = pd.arrays.SparseArray(x * 10.0 ** rng.integers(-2, 5), fill_value=0)
        amounts.append(f"s{k}")

    options = _options(rng)
    data["hidden"] = _hide(rng, data, latent, options)
    w = data["hidden"]
    keys = [*categories, ("c0", "c1")] if len(categories) > 1 and rng.random() < 0.3 else categories
    totals = {key: w.groupby([data[k] for k in np.atleast_1d(key)]).sum().to_dict() for key in keys}
    totals |= {name: float(w @ np.asarray(data[name])) for name in amounts}
    within = {}
    if categories and "x0" in amounts and rng.random() < 0.3:
        within["x0", "c0"] = (w * data["x0"]).groupby(data["c0"]).sum().to_dict()
    return Case(data, totals, within, options)


def _options(rng):
    method = str(rng.choice(["ds", "ds", "bregman", "gec"]))
    entropies = [*ANY_METHOD, calopt.Renyi(rng.choice(ORDERS))]
    if method == "ds":
        entropies += ["logit", "sinh", calopt.PseudoHuber(rng.choice([0.5, 3]))]
    else:
        entropies += ["cross", "shifted_kl", calopt.PseudoHuber(rng.choice([300, 3000]))]
    options = {"method": method, "entropy": entropies[rng.integers(len(entropies))]}
    if rng.random() < 0.25:
        options["scale"] = "v"
    return options


def _hide(rng, data, latent, options):
    """Hidden weights, and the bounds and debiasing total that they meet."""
    d, entropy = data["d"].to_numpy(), options["entropy"]
    ratio = np.exp(rng.choice([0.1, 0.5]) * (latent + rng.normal(size=len(d))))
    if entropy == "logit" or rng.random() < 0.5:
        low, high = rng.uniform(0.3, 0.95), rng.uniform(1.05, 3)
        if rng.random() < 0.5:  # every hidden weight next to a bound: close to the tightest
            ratio = np.where(ratio < 1, low, high)
        slack = rng.choice([1e-2, 1e-4, 1e-6])
        ratio = np.clip(ratio, low, high)
        options["ratio_bounds"] = (low - slack, high + slack)
    hidden = d * ratio
    if entropy in ("cross", "shifted_kl"):
        hidden = np.maximum(hidden, (1 + d) / 2)
    if rng.random() < 0.25:
        options["weight_bounds"] = (None, float(hidden.max()) * 1.001)
    if options["method"] == "gec":
        v = data["v"] if "scale" in options else 1
        options["debias_total"] = float(hidden @ (slope(entropy, d) * v))
    return hidden


def slope(entropy, w):
    """g(w) from the table of book 9.4."""
    if isinstance(entropy, calopt.Entropy):
        return entropy.derivative(w)
    with np.errstate(all="ignore"):
        return {
            "chi2": w,
            "kl": np.log(w),
            "el": -1 / w,
            "hellinger": -2 / np.sqrt(w),
            "inverse": -0.5 / w**2,
            "cross": np.log1p(-1 / w),
            "shifted_kl": np.log(w - 1),
        }[entropy]
