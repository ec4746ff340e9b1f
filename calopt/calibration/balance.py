"""The margins as shares, means and standard deviations, with the rows that each rests on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from calopt.calibration.given_up import with_reasons
from calopt.calibration.posing.problem import Problem
from calopt.calibration.posing.tolerances import kind_of, target_sd, weighted_sd
from calopt.calibration.solved_group import SolvedGroup
from calopt.calibration.solving.fit import Fit
from calopt.convex.arrays import Floats, divide
from calopt.convex.matrix import Stored
from calopt.tables.display import decimals_for, in_decimals, with_common_decimals
from calopt.targets.margin import Derived, Margin, Matrix
from calopt.wording import plural

_FIGURES = ["rows", "target", "before", "after", "gap_before", "gap_after", "low", "high", "total"]

_MANY = 1000
_SIZES = ("under 1%", "1% to 10%", "10% or more")


@dataclass(frozen=True, eq=False)
class _Unit:
    """Persons or households: what each row counts, and the sizes that totals are shares of."""

    share: Floats
    population: float | None
    before: float
    after: float
    problem: Problem

    @cached_property
    def size(self) -> float:
        return float(self.share.sum())

    @cached_property
    def sparse_sds(self) -> Floats:
        """Under the input weights, for the columns that are stored sparse; and NaN for the others."""
        matrix, d = self.problem.constraints.matrix, self.problem.weights
        out = np.full(matrix.shape[1], np.nan)
        for block, places in zip(matrix.blocks, matrix.positions, strict=True):
            if isinstance(block, Stored) and sparse.issparse(block.table):
                squares = block.table.power(2).T @ divide(d, self.share) / self.before
                out[places] = np.sqrt((squares - (block.totals(d) / self.before) ** 2).clip(min=0))
        return out


def balance_of(solved: SolvedGroup) -> pd.DataFrame:
    """See `Calibration.balance`. It also has `low`, `high` and the `total` that was reached."""
    fit, problem = solved.fit, solved.problem
    d, homes = problem.weights, problem.households
    units = [_Unit((d != 0) * 1.0, problem.populations[0], float(d.sum()), fit.total, problem)]
    if any(margin.households for margin in problem.constraints.margins):
        before, after = fit.add_up(_household_sums).tolist()
        units.append(
            _Unit(
                homes.share if homes else units[0].share,
                problem.populations[1],
                before,
                after,
                problem,
            )
        )
    kinds, blocks, start = list[str](), [], 0
    counts = problem.constraints.matrix.totals(units[0].share)
    spreads = [m for m in problem.constraints.margins if kind_of(m) == "sd"]
    for k, margin in enumerate(problem.constraints.margins):
        cells = slice(start, start := start + len(margin.levels))
        kind, block = _block(fit, margin, cells, units[margin.households], spreads)
        block[0] = _rows(fit, k, cells, counts, units[margin.households])
        kinds += [kind] * len(margin.levels)
        blocks.append(block)
    table = pd.DataFrame(np.hstack(blocks).T, columns=_FIGURES)
    table["rows"] = table["rows"].round().astype("Int64")
    return pd.concat([problem.constraints.labels.assign(statistic=kinds), table], axis=1)


def misses_of(solved: SolvedGroup) -> pd.DataFrame:
    """See `Calibration.misses`. Standard deviations, and figures of subgroups, are in their own terms."""
    table, constraints = solved.fit.misses(), solved.problem.constraints
    made = (m.amount if isinstance(m.amount, Derived) else None for m in constraints.margins)
    odd = constraints.flags([bool(x and (x.kind == "sd" or x.centre is not None)) for x in made])
    if len(rows := table.index[odd[table.index]]):
        own = balance_of(solved).loc[rows]
        table.loc[rows, "reached"] = own["after"]
        table.loc[rows, "target"] = own["after"].clip(own["low"], own["high"])
    return table if solved.problem.rows.prices is None else with_reasons(solved, table)


def _household_sums(problem: Problem, weights: Floats) -> Floats:
    """Σd and Σw, with each household counted once."""
    assert problem.households is not None
    return np.array([w @ problem.households.share for w in (problem.weights, weights)])


def _rows(fit: Fit, place: int, cells: slice, counts: Floats, unit: _Unit) -> Floats | float:
    """The sample's rows in each cell, or its households; not those that are spread over the cells."""
    problem, margin = fit.problem, fit.problem.constraints.margins[place]
    if not fit.in_memory:
        return np.nan
    known = next((x.patterns < 0 for x in problem.spreads if x.place == place), True)
    if margin.amount is None and known is True:
        return counts[cells]
    own = margin.amount
    if not (own is None or margin.variables or isinstance(own, Derived | Matrix)):
        return unit.size if known is True else float(np.sum(unit.share * known))
    matrix = problem.constraints.matrix.select(np.arange(len(counts))[cells])
    if own is None:
        return matrix.totals((unit.share > 0) * 1.0 * known)
    if not isinstance(own, Derived):
        return np.asarray((abs(matrix.to_sparse()) > 0).T @ unit.share)
    rows = ~np.isnan(own.values) & (True if own.scope is None else own.scope)
    if own.kind == "share" or (own.kind == "total" and np.isin(own.values, (0, 1)).all()):
        rows &= own.values + (own.centre or 0) > 1 - 1e-9
    return float(unit.share @ rows)


def _block(
    fit: Fit, margin: Margin, cells: slice, unit: _Unit, spreads: Sequence[Margin]
) -> tuple[str, Floats]:
    """Its kind of statistic, and `_FIGURES` × its cells. `spreads` are the targets for an sd."""
    problem, kind = fit.problem, kind_of(margin)
    derived = margin.amount if isinstance(margin.amount, Derived) else None
    kind = "total" if kind == "mean" and unit.population is None else kind
    aims = (
        np.where(margin.low == margin.high, margin.low, np.nan)
        if margin.aims is None
        else margin.aims
    )
    stated, totals = np.array([aims, margin.low, margin.high]), fit.totals[cells]
    found, weights = (
        np.array([problem.constraints.before[cells], totals]),
        [problem.weights, fit.weights],
    )
    if derived and derived.scope is not None:
        weights = [w * derived.scope for w in weights]
    if derived and derived.centre is not None:
        found = derived.centre + divide(found, np.array([[w @ unit.share] for w in weights]))
        stated, totals = stated + derived.centre, totals * np.nan
    elif kind != "total":
        found = divide(found, np.array([[unit.before], [unit.after]]))
        stated = stated / (unit.population or unit.after)
    spread: Floats | float | None = np.nan
    if kind == "share":
        p = np.where(np.isnan(stated[0]), found[1], stated[0])
        spread = np.sqrt((p * (1 - p)).clip(min=0))
    elif kind == "sd" and derived and derived.raw is not None:
        found = np.array([[weighted_sd(derived.raw, w * unit.share)] for w in weights])
        stated, totals = np.sqrt(stated.clip(min=0)), totals * np.nan
        spread = stated[0]
    elif kind == "mean":
        spread = target_sd(margin.name, spreads, unit.population or 1)
        if spread is None and not np.isnan(unit.sparse_sds[cells.start]):
            spread = unit.sparse_sds[cells]
        elif spread is None and fit.in_memory:
            column = problem.constraints.matrix.select(np.array([cells.start])).dot(np.ones(1))
            spread = weighted_sd(divide(column, unit.share), weights[0] * unit.share)
    unit_of_gaps = np.asarray(np.nan if spread is None else spread)
    gaps = (found - stated[0]) / np.where(unit_of_gaps > 0, unit_of_gaps, np.nan)
    return kind, np.vstack([totals * np.nan, stated[:1], found, gaps, stated[1:], totals])


def in_words(balance: pd.DataFrame, solved: Sequence[SolvedGroup]) -> pd.DataFrame:
    """The table as it is shown: shares in percent, and the same decimals for a variable."""
    figures = ["target", "before", "after", "low", "high"]
    shown = balance.drop(columns=["statistic", *_FIGURES])
    values, cells = (
        balance[figures].to_numpy(),
        np.empty((len(balance), len(figures)), dtype=object),
    )
    kinds, names = balance["statistic"].to_numpy(), balance["variable"].map(str).to_numpy()
    for rows in balance.groupby([kinds, names], sort=False).indices.values():
        own, share = values[rows], kinds[rows[0]] == "share"
        cells[rows] = in_decimals(100 * own, 1, "%") if share else with_common_decimals(own)
    texts = pd.DataFrame(cells, balance.index, figures)
    low, high = (texts[end].where(np.isfinite(balance[end]), "") for end in ("low", "high"))
    between = (
        (low + " to " + high).mask(low == "", "up to " + high).mask(high == "", low + " or more")
    )
    between = between.mask((low == "") & (high == ""), "free")
    bare = balance["level"].isna() & (balance["statistic"] != "total")
    shown["level"] = shown["level"].mask(bare, "(" + balance["statistic"] + ")")
    if balance["rows"].notna().any():
        shown["rows"] = in_decimals(balance["rows"].to_numpy(float, na_value=np.nan), 0)
    shown["target"] = texts["target"].where(balance["target"].notna(), between)
    shown[["before", "after"]] = texts[["before", "after"]]
    margins = [margin for each in solved for margin in each.problem.constraints.margins]
    if any(
        (m.aims is not None and m.importance is None) or (m.amount and kind_of(m) == "sd")
        for m in margins
    ):
        gaps = in_decimals(balance[["gap_before", "gap_after"]].to_numpy(), 3)
        shown[["gap before", "gap after"]] = gaps
    elif not all(margin.shares for margin in margins):
        totals = balance["total"].where(balance["statistic"] != "total").to_numpy()
        if not np.isnan(totals).all():
            shown["total"] = with_common_decimals(totals, 3)
    return shown


def misses_in_words(misses: pd.DataFrame) -> pd.DataFrame:
    """A table of misses as it is shown."""
    figures = with_common_decimals(misses[["target", "reached"]].to_numpy(dtype=float))
    errors = 100 * misses["error"].to_numpy(dtype=float)
    error = in_decimals(errors, min(max(decimals_for(errors, 1), 1), 7), "%")
    shown = misses.assign(target=figures[:, 0], reached=figures[:, 1], error=error)
    if "price" in misses:
        shown["price"] = with_common_decimals(misses["price"].to_numpy(dtype=float), 2)
    return shown


def is_many(solved: Sequence[SolvedGroup]) -> bool:
    """Whether there are too many targets for a table of all."""
    return sum(len(each.fit.totals) for each in solved) > _MANY


def in_brief(solved: Sequence[SolvedGroup]) -> str:
    """How many targets are met, and how many missed by how much."""
    errors = np.concatenate([each.fit.true_errors[each.missed] for each in solved])
    count = sum(len(each.fit.totals) for each in solved)
    sizes = zip(np.histogram(errors, [0, 0.01, 0.1, np.inf])[0], _SIZES, strict=True)
    missed = ", ".join(f"{n:,} by {size}" for n, size in sizes if n)
    return f"{plural(count, 'target')}: {count - len(errors):,} met" + f"; missed {missed}" * bool(
        missed
    )


def furthest(balance: pd.DataFrame, count: int) -> pd.DataFrame:
    """The targets that the weights moved by the largest share, in that order."""
    before, after = (balance[x].to_numpy() for x in ("before", "after"))
    moves = divide(np.abs(after - before), np.maximum(np.abs(after), np.abs(before)))
    return balance.iloc[np.argsort(-moves, kind="stable")[:count]]
