"""Margins from the rows of a population frame or of weighted samples."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from calopt.convex.arrays import Floats, Mask, dense
from calopt.convex.matrix import Block, Coded, ConstraintMatrix, without_zeros
from calopt.design.state import DesignState
from calopt.errors import InputError
from calopt.estimation.derive import least_squares_weights
from calopt.estimation.statistic import Gradient
from calopt.tables import Groups, Names, columns, keyed
from calopt.tables.gap_codes import amounts_in
from calopt.tables.labels import common_reading
from calopt.tables.level_sets import recoded
from calopt.tables.selections import chosen, is_selection
from calopt.targets.margin import POPULATION, Derived, Margin, Matrix, Statistic
from calopt.targets.sources import Source
from calopt.variance import Influence
from calopt.variance.linearization import Linearization
from calopt.wording import check_number, quote

_GAPS = "Give those rows a value, or remove them"
_LEVEL = "; or make the targets on their own, with `levels` that have (missing)"


def as_keys(variables: Hashable | Sequence[Hashable]) -> list[Hashable]:
    """A list of variables, in which a tuple is one cross-table."""
    keys: list[Hashable] = (
        [variables] if isinstance(variables, tuple) else columns.as_list(variables)
    )
    if not all(columns.is_name(key) for key in keys):
        raise InputError("A variable is a column's name, or a tuple of names for a cross-table.")
    return keys


def names_in(keys: Sequence[Hashable]) -> list[Hashable]:
    """The columns that the keys name, those of cross-tables too."""
    return [name for key in keys for name in columns.as_list(key)]


def tabulate(
    frame: pd.DataFrame,
    weights: Floats,
    keys: Sequence[Hashable],
    categorical: Names | None = None,
    role: str = "a target",
) -> tuple[list[Margin], ConstraintMatrix]:
    """The weighted counts or totals for each key, and their columns. The key () counts all rows."""
    live: Mask | None = None if weights.all() else weights != 0
    coded = {columns.find(frame, name, "categorical").name for name in columns.as_list(categorical)}
    margins, parts = [], []
    for key in keys:
        amount, names = _roles(frame, key, coded, role)
        groups = Groups.of(
            frame, names, role, live, advice=_GAPS + _LEVEL * (role == "a target") + "."
        )
        values = None if amount is None else amounts_in(frame, amount, role, live)
        block = Coded(groups.codes, len(groups), values)
        part: Block | Floats = block if names or values is None else values
        levels = tuple(groups.labels.itertuples(index=False, name=None)) if names else ((),)
        totals = block.totals(weights)
        margins.append(Margin(tuple(names), amount, levels, totals, totals, 0 * totals))
        parts.append(without_zeros(part) if is_sparse(frame, margins[-1]) else part)
    if not margins:
        raise InputError("Name at least one variable.")
    return margins, ConstraintMatrix.of(parts)


def is_sparse(frame: pd.DataFrame, margin: Margin) -> bool:
    """Whether it sums a column that pandas holds as a sparse array."""
    if margin.amount is None or isinstance(margin.amount, Derived | Matrix):
        return False
    return isinstance(columns.find(frame, margin.amount, "a target").dtype, pd.SparseDtype)


def with_statistics(
    frame: pd.DataFrame,
    weights: Floats,
    levels: Mapping[Hashable, Any],
    sds: Sequence[Hashable],
    quantiles: Mapping[Hashable, object],
) -> tuple[pd.DataFrame, dict[Hashable, dict[str, Any]], list[str]]:
    """The frame with its columns cut into `levels`, and a new one for each sd, quantile and option.

    The total of that is the target. The mapping gives, by its name, the fields that its margin must have.
    The list has notes on the levels.
    """
    out, live, made = frame.copy(deep=False), weights != 0, dict[Hashable, dict[str, Any]]()

    notes: list[str] = []

    def add(name: Hashable, statistic: Statistic, values: Floats) -> None:
        out[key := f"({name}: {statistic})"] = values
        made[key] = {"amount": name, "statistic": statistic}

    for name in sds:
        x = amounts_in(frame, name, "sds", live)
        add(name, Statistic("sd", mean := float(weights @ x / weights.sum())), (x - mean) ** 2)
    for name, orders in quantiles.items():
        x = amounts_in(frame, name, "quantiles", live)
        order = np.argsort(x)
        shares = weights[order].cumsum() / weights.sum()
        for q in columns.as_numbers(orders):
            reached = shares >= check_number("The order of a quantile", q, 0, 1) - 1e-12
            at = float(x[order[reached.argmax()]])
            if (
                at == x[live].max() > x[live].min()
            ):  # all rows are at or below it, which says nothing
                at = float(x[live & (x < at)].max())
            add(name, Statistic("quantile", at), (x <= at).astype(float))
    for name, own in levels.items():
        if columns.as_list(own) and all(map(is_selection, columns.as_list(own))):
            for option in columns.as_list(own):
                out[key := f"({name}: {option})"] = chosen(frame, name, option, live)
                made[key] = {"amount": None, "variables": (name,), "levels": ((option,),)}
        else:
            column, said = recoded(frame, name, columns.as_list(own), live)
            out[column.name], notes = column, [*notes, *said]
    return out, made, notes


def _roles(
    frame: pd.DataFrame, key: Hashable, coded: set[Hashable], role: str
) -> tuple[Hashable, list[Hashable]]:
    """The numeric column of a key, if any, and its categorical ones."""
    names = columns.as_list(key)
    found = [columns.find(frame, name, role) for name in names]
    pairs = zip(names, found, strict=True)
    amounts = [name for name, own in pairs if columns.is_numeric(own) and own.name not in coded]
    if len(amounts) > 1:
        raise InputError(
            f"{quote(key)} has several numeric columns. List those that hold codes in `categorical`."
        )
    return (amounts[0] if amounts else None), [name for name in names if name not in amounts]


def estimated(
    designs: Sequence[DesignState], keys: Sequence[Hashable], categorical: Names | None
) -> list[Margin]:
    """Margins that remember their designs. Several designs are combined by GLS (book 11.5)."""
    if not keys:
        raise InputError("Name at least one variable.")
    found: list[tuple[Hashable, Margin]] = []
    matrices, used = [], []
    for design in designs:
        data = design.data
        own = [
            k for k in keys if len(designs) == 1 or all(name in data for name in columns.as_list(k))
        ]
        if own:
            coded = [
                name for name in columns.as_list(categorical) if len(designs) == 1 or name in data
            ]
            margins, matrix = tabulate(data, design.weights, own, coded)
            found += zip(own, margins, strict=True)
            matrices.append(matrix)
            used.append(design)
    if absent := [key for key in keys if key not in dict(found)]:
        raise InputError(f"None of the designs has {quote(absent[0])}.")
    source = Source([d.step for d in used], matrices, [d.replication for d in used], len(used) == 1)
    if len(used) == 1:
        return with_source([margin for _, margin in found], source)

    # Every cell of every key gets one number, whichever designs have it.
    cells: dict[Hashable, dict[Hashable, tuple[Hashable, ...]]] = {key: {} for key in keys}
    read = common_reading(*(own for _, m in found for own in zip(*m.levels, strict=True)))
    names = [(key, tuple(map(read, level))) for key, m in found for level in m.levels]
    for (key, name), level in zip(names, (x for _, m in found for x in m.levels), strict=True):
        cells[key].setdefault(name, level)
    number = {pair: k for k, pair in enumerate((key, name) for key in keys for name in cells[key])}
    if any(len(margin.levels) < len(cells[key]) for key, margin in found):
        raise InputError(
            "The designs do not have the same levels. Merge the levels that some lack."
        )
    covariance = _covariance(source, np.eye(len(names)))
    loadings = least_squares_weights(
        covariance, source.totals, np.array([number[x] for x in names])
    )
    combined, start = [], 0
    for key in keys:
        own_loadings = loadings[start : (start := start + len(cells[key]))]
        totals, levels = own_loadings @ source.totals, tuple(cells[key].values())
        margin = replace(dict(found)[key], levels=levels, low=totals, high=totals, se=0 * totals)
        combined.append(replace(margin, source=source, loadings=sparse.csr_array(own_loadings)))
    return combined


def _covariance(source: Source, slopes: Floats) -> Floats:
    """That of functions of its totals which have these derivatives."""
    gradients: Gradient = {}
    for step, term in source.terms(slopes):
        gradients.setdefault(step, []).append(term)
    return Linearization.of({s: Influence(t) for s, t in gradients.items()}).covariance()


def standard_errors(margin: Margin, size: Margin | None) -> Floats:
    """Those of estimated targets; or of their ratios to a size from the same source."""
    assert margin.source is not None
    slopes = dense(margin.loadings)
    if size is not None:
        slopes = (slopes - np.outer(margin.low / size.low, dense(size.loadings))) / size.low
    return np.asarray(np.sqrt(_covariance(margin.source, slopes.T).diagonal().clip(min=0)))


def published(margins: Sequence[Margin], covariance: object) -> list[Margin]:
    """The margins as estimates with this covariance, which must respect the sums that they share."""
    names = [_aliases(m, label) for m in margins for label in m.labels]
    matrix = keyed.square(covariance, names, "covariance", "targets")
    source = Source.published(
        matrix, np.concatenate([m.low for m in margins]), [str(x[0]) for x in names]
    )
    sums = np.repeat(np.eye(len(margins)), [len(m.levels) for m in margins], axis=0)
    moves = source.matrices[0].dot(sums)
    sizes = np.sqrt(np.abs(matrix.diagonal()) @ sums)
    first: dict[Hashable, int] = {}
    for k, margin in enumerate(margins):
        j = k if margin.shares else first.setdefault(margin.amount, k)
        fixed = margin.shares and margin.amount is None
        if np.hypot.reduce(moves[:, k] - (0 if fixed else moves[:, j])) > 1e-2 * (
            sizes[k] + sizes[j]
        ):
            same = "1" if fixed else f"that of {quote(margins[j].name)}"
            raise InputError(
                f"The sum of {quote(margin.name)} is {same}, but `covariance` lets the two differ. Give "
                "the covariances too; or, if you have only standard errors, give them as `published_se`."
            )
    return with_source(margins, source)


def _aliases(margin: Margin, label: Hashable) -> list[Hashable]:
    """What a target may be called in a covariance matrix: here, in `Estimate.cov`, or in R."""
    name = margin.name
    if label is None:
        return [name, (name, None), *["population"] * (name == POPULATION)]
    return [(name, label), label, f"{name}{label}"]


def with_source(margins: Sequence[Margin], source: Source) -> list[Margin]:
    """The margins, whose targets move one for one with the source's totals."""
    identity = sparse.csr_array(sparse.identity(len(source.totals)))
    ends = np.cumsum([len(margin.levels) for margin in margins])
    return [
        replace(margin, source=source, loadings=identity[end - len(margin.levels) : end])
        for margin, end in zip(margins, ends, strict=True)
    ]
