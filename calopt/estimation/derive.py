"""`derive` and `combine`: estimates made from others, of one design or of several."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from calopt.convex.arrays import Floats, Ints
from calopt.errors import InputError
from calopt.estimation.delta_method import Affine, derived
from calopt.estimation.estimate import Estimate, estimate_state
from calopt.estimation.state import EstimateState
from calopt.estimation.statistic import numbered
from calopt.tables import columns, keyed
from calopt.wording import callers_code


def _checked(estimates: Sequence[object]) -> list[EstimateState]:
    found = [estimate_state(each) for each in estimates if isinstance(each, Estimate)]
    if not found or len(found) < len(estimates):
        raise InputError(
            "Pass one or more estimates, such as design.mean('y'), as separate arguments."
        )
    return found


@dataclass(frozen=True, eq=False)
class _OnParts:
    """A user's function of several arrays, as a function of them all in one."""

    function: Callable[..., ArrayLike]
    ends: Ints

    def __call__(self, values: Floats) -> Floats:
        what = "The function must take an array for each estimate and return numbers."
        with np.errstate(all="ignore"), callers_code(what):
            result = self.function(*np.split(values.copy(), self.ends[:-1]))
            return np.asarray(result, dtype=float).ravel()


def derive(function: Callable[..., ArrayLike], *estimates: Estimate) -> Estimate:
    """A smooth function of estimates, with its variance by the delta method or by replicates.

    The function gets the values of each estimate as an array, in the order of the first one's labels
    if it has the same ones. Estimates that rest on the same rows keep their covariance, whatever
    their weights.
    """
    sources = _checked(estimates)
    if not callable(function):
        raise InputError(
            "The first argument must be a function, which takes the estimates' values."
        )
    first, notes = sources[0].statistic.labels, []
    sources = [_in_order(each, first) for each in sources]
    joined = _OnParts(function, np.cumsum([len(each.values) for each in sources]))
    values = np.concatenate([each.values for each in sources])
    if not (len(result := joined(values)) and np.isfinite(result).all()):
        raise InputError("The function has no finite value at these estimates.")
    errors = np.nan_to_num(np.concatenate([each.errors for each in sources]))
    steps = np.maximum(1e-3 * errors, 1e-8 * np.abs(np.nan_to_num(values))).clip(min=1e-300)
    slopes = [
        (joined(values + step * unit) - joined(values - step * unit)) / (2 * step)
        for step, unit in zip(steps, np.eye(len(values)), strict=True)
    ]
    jacobian, labels = np.column_stack(slopes), sources[0].statistic.labels
    # The labels carry over only if each result rests on the estimates that have its label.
    alike = all(len(e.values) == 1 or e.statistic.labels.equals(labels) for e in sources)
    if not (alike and len(result) == len(labels) and jacobian.diagonal().all()):
        labels = numbered(len(result))
    if not alike and all(len(each.values) in (1, len(result)) for each in sources):
        notes.append(
            "The estimates have different labels, and came to the function in their own order."
        )
    return Estimate(derived("function of estimates", labels, sources, joined, jacobian, notes))


def _in_order(estimate: EstimateState, labels: pd.DataFrame) -> EstimateState:
    """The estimate with its rows in the order of these labels, if it has the same ones."""
    own = estimate.statistic.labels
    if len(own) < 2 or own.shape != labels.shape or own.equals(labels):
        return estimate
    own = own.iloc[:, columns.axis_order(list(own), list(labels))]
    order = keyed.order_among(*(list(x.itertuples(index=False, name=None)) for x in (labels, own)))
    if order is None:
        return estimate
    rows = sparse.csr_array(sparse.identity(len(order)))[order]
    return derived(estimate.statistic.title, labels, [estimate], Affine(rows), rows)


def change(later: Estimate, earlier: Estimate) -> Estimate:
    """The first less the second, label by label."""
    ours = estimate_state(later)
    theirs, labels = (
        _in_order(estimate_state(earlier), ours.statistic.labels),
        ours.statistic.labels,
    )
    rows = (list(x.itertuples(index=False, name=None)) for x in (labels, theirs.statistic.labels))
    if labels.shape[1] and keyed.order_among(*rows) is None:
        raise InputError(
            f"The {ours.statistic.title} has other domains or levels in the earlier job. Merge those "
            "that only one of them has."
        )
    identity = sparse.identity(len(labels))
    slopes, title = sparse.csr_array(sparse.hstack([identity, -identity])), ours.statistic.title
    return Estimate(
        derived(f"change in the {title}", labels, [ours, theirs], Affine(slopes), slopes)
    )


def least_squares_weights(covariance: Floats, values: Floats, kinds: Ints) -> Floats:
    """A such that A·values is the best linear estimate of each kind of value (book 11.5)."""
    if not np.isfinite(covariance).all():
        raise InputError("An estimate has no variance to weigh it by. Merge its lonely strata.")
    # A tiny ridge lets a value that has no variance win, and takes care of redundant ones.
    ridge = 1e-10 * covariance.diagonal() + (1e-11 * values) ** 2
    units = np.sqrt(covariance.diagonal() + ridge).clip(min=1e-150)
    scaled = (covariance + np.diag(ridge)) / units / units[:, None] + np.diag(ridge == 0)
    lower = linalg.cholesky(scaled, lower=True)
    whiten = linalg.solve_triangular(lower, np.diag(1 / units), lower=True)
    design = whiten @ np.eye(kinds.max() + 1)[kinds]
    lengths = np.abs(design).max(axis=0)
    return np.asarray(linalg.lstsq(design / lengths, whiten)[0] / lengths[:, None])


def combine(*estimates: Estimate) -> Estimate:
    """The best linear combination of several estimates of the same things (book 11.5 and 11.6).

    Rows are matched by their labels. The combination's weights count as fixed.
    """
    sources = _checked(estimates)
    tables = [each.statistic.labels for each in sources]
    if any(set(table) != set(tables[0]) for table in tables) or any(
        np.isnan(e.values).any() for e in sources
    ):
        raise InputError("The estimates must have the same kinds of label, and all be defined.")
    if {each.statistic.is_total for each in sources} >= {True, False}:
        raise InputError(
            "A total and a mean are not the same thing. Combine estimates of one kind."
        )
    labels = pd.concat(tables, ignore_index=True)
    kinds: Ints = np.zeros(len(labels), dtype=np.intp)
    if labels.shape[1]:
        alike = labels.groupby(list(labels), sort=False, dropna=False, observed=True)
        kinds = alike.ngroup().to_numpy(np.intp)
    identity = np.eye(len(kinds))
    together = derived("estimates", labels, sources, Affine(identity), identity)
    if (
        ~(together.errors > 1e-9 * np.abs(together.values)) & (np.bincount(kinds)[kinds] > 1)
    ).any():
        raise InputError(
            "An estimate has no standard error, and would get all the weight. If it is exact, use it "
            "alone; if it rests on too few rows, merge domains or leave it out."
        )
    # Linearized even if there are replicates, whose noise would make the combination less precise.
    covariance = together.covariance.linearization().covariance()
    weights = least_squares_weights(covariance, together.values, kinds)
    distinct = labels.iloc[np.unique(kinds, return_index=True)[1]].reset_index(drop=True)
    title = f"combined {sources[0].statistic.title}"
    return Estimate(derived(title, distinct, sources, Affine(weights), weights))
