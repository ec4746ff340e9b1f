"""Formulas turned into columns."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from calopt.convex.arrays import Floats, Ints
from calopt.design import columns
from calopt.errors import InputError
from calopt.wording import quote, some

# A column of which the earlier ones leave less than this share depends on them.
_DEPENDENT = 1e-9


def mentioned(formula: object, names: Iterable[Hashable]) -> list[Hashable]:
    """The names that the formula may use."""
    if not isinstance(formula, str):
        raise InputError('A formula is text, such as "y ~ x + C(region)".')
    if re.search(r"(?<![\w.)\]])\.(?![\w.])", formula):  # a lone dot stands for every column
        return list(names)
    return [name for name in names if re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", formula)]


def split(formula: str, data: pd.DataFrame) -> tuple[Hashable, str]:
    """The column left of ~, and the terms right of it."""
    mentioned(formula, [])
    left, tilde, right = formula.partition("~")
    name = left.strip().strip("`")
    if not tilde or (name not in data.columns and not re.fullmatch(r"`.+`|[\w.]+", left.strip())):
        raise InputError(
            f'The formula {quote(formula)} needs the name of a column left of ~, as in "y ~ x". For '
            "a function of columns, make it a column first."
        )
    return name, right


def _plain(column: pd.Series[Any]) -> pd.Series[Any]:
    """The column in a type that formulaic reads as it is meant."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if columns.is_numeric(column) or pd.api.types.infer_dtype(column) == "boolean":
        numpy = isinstance(column.dtype, np.dtype) and column.dtype.kind != "O"
        return column if numpy else column.convert_dtypes()
    return column.astype(object)


@dataclass(frozen=True, eq=False)
class Terms:
    """The columns of a formula, in the rows that have all its variables.

    Attributes:
        x: The terms.
        y: The outcome, if the formula has one.
        rows: The positions of those rows.
        names: The name of each column of x.
        groups: The names that belong to each term of the formula.
        variables: The columns of the data that x rests on.
    """

    x: Floats
    y: Floats | None
    rows: Ints
    names: list[str]
    groups: dict[Hashable, Sequence[Hashable]]
    variables: set[Hashable]

    @classmethod
    def of(cls, formula: str, data: pd.DataFrame, first: int | None = None) -> Terms:
        """Transformations such as `center` take their constants from the `first` rows, or all."""
        import formulaic

        used = {name: columns.find(data, name, "the formula") for name in mentioned(formula, data)}
        frame = pd.DataFrame(
            {name: _plain(column.reset_index(drop=True)) for name, column in used.items()},
            index=range(len(data)),
        )
        try:
            with np.errstate(all="ignore"):
                spec = formula
                if first is not None and re.search(r"\b(center|scale|standardize|poly)\(", formula):
                    spec = formulaic.model_matrix(formula, frame[:first], context={}).model_spec
                matrices = formulaic.model_matrix(spec, frame, context={})
            right = getattr(matrices, "rhs", matrices) if "~" in formula else matrices
            x, spec = pd.DataFrame(right), right.model_spec
            values = x.to_numpy(dtype=float)
        except (formulaic.errors.FormulaicError, AttributeError, TypeError, ValueError) as error:
            raise InputError(f"The formula {quote(formula)} cannot be used: {error}") from error
        y = None
        if "~" in formula:
            found = list(matrices.lhs) if right is not matrices else []
            if len(found) != 1:
                raise InputError(
                    "The formula needs one numeric or True/False outcome left of ~, not "
                    f"{some(found) or 'nothing'}."
                )
            y = matrices.lhs.to_numpy(dtype=float)[:, 0]
        names, found_spec = [str(name) for name in x], right.model_spec
        groups = {str(t): [names[k] for k in own] for t, own in found_spec.term_indices.items()}
        variables = {str(v) for v in found_spec.variables} & set(used)
        return cls(values, y, x.index.to_numpy(), names, dict(groups.items()), set(variables))


def predictors(right: str, frames: Sequence[pd.DataFrame], roles: Sequence[str]) -> Terms:
    """The terms on every row of the frames, one after another, coded alike in all."""
    if "~" in right:
        raise InputError(f"{quote(right)} must hold terms alone, without an outcome or ~.")
    every = dict.fromkeys(name for frame in frames for name in mentioned(right, frame))
    shared = [name for name in every if all(name in frame for frame in frames)]
    for name in every:
        lacking = [role for frame, role in zip(frames, roles, strict=True) if name not in frame]
        # A word before a bracket is a function, whatever the columns are called.
        if lacking and re.search(rf"(?<!\w){re.escape(str(name))}(?![\w(])", right):
            raise InputError(f"There is no column {quote(name)} in {lacking[0]}.")
    terms = Terms.of(right, pd.concat([frame[shared] for frame in frames], ignore_index=True))
    good = np.zeros(sum(len(frame) for frame in frames), dtype=bool)
    good[terms.rows] = np.isfinite(terms.x).all(axis=1)
    for frame, role, own in zip(frames, roles, by_frame(good, frames), strict=True):
        problem = f"In {role}, a term of {quote(right.strip())} is missing or infinite"
        columns.require(frame, own, problem, "Give those rows a value, or drop the term.")
    return terms


def by_frame(values: Any, frames: Sequence[pd.DataFrame]) -> list[Any]:
    """The rows of an array that belong to each of the frames."""
    return np.split(values, np.cumsum([len(frame) for frame in frames])[:-1])


def independent_columns(x: Floats) -> Ints:
    """The columns that do not depend on those before them."""
    kept, lengths = np.arange(x.shape[1]), np.hypot.reduce(x)
    r: Any = np.linalg.qr(np.pad(x, ((0, max(len(kept) - len(x), 0)), (0, 0))), mode="r")
    while (small := np.abs(r.diagonal()) <= _DEPENDENT * lengths[kept]).any():
        kept = np.delete(kept, small.argmax())
        r = np.linalg.qr(np.delete(r, small.argmax(), axis=1), mode="r")
    return kept


def whitening(x: Floats, names: Sequence[str] | None = None, where: str = "") -> Floats:
    """A such that the columns of xA are orthogonal, with mean square 1.

    A column that depends on others is left out or, if the columns have `names`, refused.
    """
    kept = independent_columns(x)
    if names is not None and len(kept) < len(names):
        first = next(name for k, name in enumerate(names) if k not in kept)
        raise InputError(
            f"The term {quote(first)} is collinear with those before it{where}. Drop it, or merge "
            "levels."
        )
    back = np.zeros((x.shape[1], len(kept)))
    if len(kept):
        r = np.linalg.qr(x[:, kept], mode="r")
        back[kept] = linalg.solve_triangular(r, np.eye(len(r))) * np.sqrt(len(x))
    return back
