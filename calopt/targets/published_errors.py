"""A covariance for published figures of which only the standard errors are known.

Figures vary on their own, but for the sums that bind them: the levels of a margin add up to a size,
or to the cells of another table. Within such a sum they vary as the cells of a multinomial do.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from calopt.convex.arrays import Floats, Ints, divide
from calopt.errors import InputError
from calopt.tables import columns, keyed
from calopt.targets.agreement import Overlap
from calopt.targets.margin import POPULATION, Margin
from calopt.targets.sources import Source
from calopt.targets.tabulation import with_source
from calopt.wording import number, quote, some

_MOST_FIGURES = 5000
_ASSUMED = (
    "The variances count the `published_se` of the targets. Those of different variables are taken as "
    "uncorrelated, and a population size without one as known."
)


def with_errors(margins: Sequence[Margin], given: object) -> list[Margin]:
    """The margins with the standard errors of the option `published_se`, which has their keys."""
    named, out = keyed.entries(given, "published_se"), list(margins)
    names = [[m.name, *["population"] * (m.name == POPULATION)] for m in margins]
    places = keyed.places(list(named), names, "published_se", "targets")
    for k, values in zip(places, named.values(), strict=True):
        margin = margins[k]
        try:
            own = Margin.read(margin.variables, margin.amount, values)
        except InputError as error:
            shape = (
                "map each level to a finite number" if margin.variables else "be a finite number"
            )
            raise InputError(
                f"The `published_se` of {quote(margin.name)} must {shape} from zero up."
            ) from error
        plain = (margin.low == margin.high) | margin.free
        if not (plain.all() and not margin.se.any() and own.exact and (own.low >= 0).all()):
            raise InputError(
                f"The `published_se` of {quote(margin.name)} must be numbers from zero up, for targets "
                "that are plain numbers."
            )
        if margin.shares and margin.amount is None and own.low.max() > 0.5:
            raise InputError(
                f"The `published_se` of {quote(margin.name)} is more than a share can have. Give it in "
                "the unit of the shares."
            )
        errors, levels = np.zeros(len(margin.low)), [[x] for x in margin.labels]
        errors[keyed.places(own.labels, levels, "published_se", "levels")] = own.low
        errors[margin.free] = 0
        out[k] = replace(margin, errors=errors if errors.any() else None)
    return out


def as_estimates(
    margins: Sequence[Margin], by: Sequence[Hashable] = (), group: Hashable = None
) -> list[Margin]:
    """The margins, of which those with such errors get one source. Shares sum to 1 in groups of `by`.

    Figures for one `group` share no error with those of another, even if they are equal.
    """
    chosen = [k for k, margin in enumerate(margins) if margin.errors is not None]
    if not chosen:
        return list(margins)
    count, start = sum(len(margins[k].low) for k in chosen), 0
    if count > _MOST_FIGURES:
        raise InputError(
            f"{count:,} targets have a `published_se`, and at most {_MOST_FIGURES:,} can. Keep those "
            "of the least precise figures, or merge levels."
        )
    known = [m for m in margins if m.errors is None and m.exact and m.source is None]
    moves: dict[Margin, Floats | None] = dict.fromkeys(known)
    for margin in sorted((margins[k] for k in chosen), key=lambda m: len(m.variables)):
        assert margin.errors is not None
        codes, sums = _binding(margin, moves, by)
        own, rows = np.zeros((count, len(margin.low))), start + np.arange(len(margin.low))
        if codes is None:
            own[rows] = np.diag(margin.errors)
        for block, cells in enumerate(
            () if codes is None else columns.members(codes, codes.max() + 1)
        ):
            shares = divide(np.abs(margin.low[cells]), np.abs(margin.low[cells]).sum(keepdims=True))
            if sums is not None:
                own[:, cells] = np.outer(sums[:, block], shares)
            left = (margin.errors[cells] ** 2 - (own[:, cells] ** 2).sum(axis=0)).clip(min=0)
            own[np.ix_(rows[cells], cells)] = summing_to_zero(left, shares)
        moves[margin], start = own, start + len(rows)
    own_margins = [margins[k] for k in chosen]
    source = Source.of_errors(
        np.hstack([x for m in own_margins if (x := moves[m]) is not None]),
        np.concatenate([m.low for m in own_margins]),
        [str((group, m.name, label)) for m in own_margins for label in m.labels],
    )
    out = list(margins)
    for k, margin in zip(chosen, with_source(own_margins, source), strict=True):
        notes = (*margin.notes, _ASSUMED, *_on_changes(margin, moves[margins[k]]))
        out[k] = replace(margin, errors=None, notes=notes)
    return out


def _on_changes(margin: Margin, moves: Floats | None) -> list[str]:
    """The note on errors that the sums did not allow, beyond the rounding of published ones."""
    assert moves is not None
    assert margin.errors is not None
    found = np.hypot.reduce(moves, axis=0)
    off = np.abs(found - margin.errors) > 0.02 * margin.errors.max()
    changes = [
        f"{number(x, 3)} for {number(y, 3)}"
        for x, y in zip(found[off], margin.errors[off], strict=True)
    ]
    return [
        f"The `published_se` of {quote(margin.name)} do not fit the sums that bind its levels, and "
        f"calopt took {some(changes, 3, quoted=False)}."
    ] * bool(changes)


def _binding(
    margin: Margin, moves: dict[Margin, Floats | None], by: Sequence[Hashable]
) -> tuple[Ints | None, Floats | None]:
    """The sum that each cell is in, if any binds it; and how those sums move, unless they are known."""
    if margin.is_derived or margin.free.any():
        return None, None
    alike = [m for m in moves if m.amount == margin.amount and m.exact and not m.is_derived]
    leader = max(alike, key=lambda m: len(set(m.variables) & set(margin.variables)), default=None)
    shared = [x for x in margin.variables if leader and x in leader.variables]
    if margin.shares and margin.amount is None:
        groups = [k for k, name in enumerate(margin.variables) if name in by]
        groups = groups if len(groups) < len(margin.variables) else []  # the sizes of the groups
        if len(groups) >= len(shared):
            keys = [tuple(level[k] for k in groups) for level in margin.levels]
            places = {key: k for k, key in enumerate(dict.fromkeys(keys))}
            return np.array([places[key] for key in keys]), None
    if leader is None or (not margin.variables and leader.shares != margin.shares):
        free = margin.amount is not None or not margin.variables
        return (None if free else np.zeros(len(margin.low), dtype=np.intp)), None
    overlap, theirs = Overlap.of(leader, margin), moves[leader]
    if theirs is None or leader.shares != margin.shares:
        return overlap.codes, None
    return overlap.codes, theirs @ np.eye(len(overlap.sums))[overlap.earlier_codes]


def summing_to_zero(variances: Floats, shares: Floats) -> Floats:
    """Rows R that each sum to zero, for which R′R = diag(a) − aa′/Σa has these variances.

    No cell can vary more than the others together; they then make up the rest, by their `shares`. With
    x = a/Σa and u = 1/Σa, each x(1 − x) = u·variance. That leaves one equation, in u.
    """
    if len(variances) < 2 or not variances.any():
        return np.zeros((len(variances),) * 2)
    top = int(variances.argmax())
    others, largest = np.arange(len(variances)) != top, float(variances[top])
    v, fill = variances[others] / largest, shares[others] + 1e-12
    v += max(1 - v.sum(), 0) * fill / fill.sum()
    low, high, a = 0.0, 0.25, v
    for _ in range(60):
        u = (low + high) / 2
        a = 2 * v / (1 + np.sqrt((1 - 4 * u * v).clip(min=0)))
        low, high = (u, high) if a.sum() * (1 - u * a.sum()) > 1 else (low, u)
    x, rows = np.zeros(len(variances)), np.zeros((len(variances),) * 2)
    x[others], x[top] = u * a, 1 - u * a.sum()
    rows[others] = (np.eye(len(x))[others] - x) * np.sqrt(a)[:, None]
    rows[top, others], rows[top, top] = -a, a.sum()
    rows[top] *= np.sqrt(max(x[top], 0) * u)
    return np.asarray(rows * np.sqrt(largest))
