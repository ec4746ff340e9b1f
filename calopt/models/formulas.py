"""Formulas turned into columns."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import linalg

from calopt.convex.arrays import Floats, Ints
from calopt.errors import InputError
from calopt.tables import columns
from calopt.tables.copies import concat
from calopt.wording import quote, some, suggest

# A column of which the earlier ones leave less than this share depends on them.
_DEPENDENT = 1e-9

_SYNTAX = " A formula is Python and sees only the columns: C(x) is a factor, and I(x**2) a square."

_QUOTED = re.compile(r"""`([^`]*)`|\bQ\(\s*(?:'([^']*)'|"([^"]*)")\s*\)|'[^']*'|"[^"]*\"""")

S = TypeVar("S", bound=np.generic)


def formula_text(formula: object) -> str:
    """The formula, or its terms, which must be text."""
    if not isinstance(formula, str):
        raise InputError(
            f'Terms are written as text, such as "x + C(region)", not as {formula!r:.40}.'
        )
    return formula


def mentioned(formula: str, names: Iterable[Hashable]) -> list[Hashable]:
    """The names that the formula uses as variables."""
    names, bare = list(names), _QUOTED.sub("_", formula_text(formula))
    if re.search(r"(?<![\w.)\]])\.(?![\w.])", bare):  # a lone dot stands for every column
        return names
    words = {word for groups in _QUOTED.findall(formula) for word in groups if word}
    for word, sequel in re.findall(r"(?<![\w.])([^\W\d][\w.]*)\s*(\(|=(?!=))?", bare):
        # In x.clip(lower=0), the method and the keyword are no variables.
        parts = word.split(".")[: -1 if sequel else None]
        starts = (".".join(parts[:k]) for k in range(len(parts), 0, -1))
        words.add(next((start for start in starts if start in names), ""))
    return [name for name in names if name in words and name != ""]


def split(formula: str, data: pd.DataFrame) -> tuple[Hashable, str]:
    """The column left of ~, and the terms right of it."""
    left, tilde, right = formula_text(formula).partition("~")
    name = left.strip().strip("`")
    if not tilde or (name not in data.columns and not re.fullmatch(r"`.+`|[\w.]+", left.strip())):
        raise InputError(
            f'The formula {quote(formula)} needs the name of a column left of ~, as in "y ~ x". Make '
            "a function of columns a column first, and take several outcomes one at a time."
        )
    return name, right


def _plain(column: pd.Series, factor: bool) -> pd.Series:
    """A column without missing values, in a type that formulaic reads as it is meant."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if pd.api.types.infer_dtype(column) == "boolean":
        return column.astype(bool)
    if columns.is_numeric(column):  # the square of a narrow integer would overflow
        whole = factor and pd.api.types.infer_dtype(column) == "integer"
        return pd.Series(column.tolist(), column.index) if whole else column.astype(float)
    if column.dtype.kind in "mM" and not factor:
        raise InputError(
            f"Column {quote(column.name)} holds times. Turn it into numbers or classes."
        )
    return column.astype(object)


def _matrices(formula: str, frame: pd.DataFrame, first: int | None) -> Any:
    """The result of formulaic, with the constants of its transformations from the first rows."""
    import formulaic

    whole = formulaic.model_matrix(formula, frame, context={})
    if first is None or not re.search(r"[({]", formula):
        return whole
    part = formulaic.model_matrix(formula, frame[frame.index < first], context={})
    if list(part.rhs) != list(whole.rhs):
        return whole
    whole = formulaic.model_matrix(part.model_spec, frame, context={})
    for ours, theirs in ((part.lhs, whole.lhs), (part.rhs, whole.rhs)):
        values = ours.to_numpy(dtype=float)
        if not np.allclose(values, theirs.loc[ours.index], 1e-9, 1e-12 * np.abs(values).max()):
            raise InputError(
                "With imputed values, a term cannot be a function of a whole column, as x / x.std() "
                "is. Write the constant as a number, or use center() or scale()."
            )
    return whole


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
        used = {name: columns.find(data, name, "the formula") for name in mentioned(formula, data)}
        frame = pd.DataFrame(
            {k: v.reset_index(drop=True) for k, v in used.items()}, range(len(data))
        )
        # Before any term is evaluated: a comparison would take a missing value as false.
        frame = frame.dropna()
        if not len(frame):
            raise InputError(f"No row has all of {some(list(used))}. Drop a variable.")
        factors = mentioned(" + ".join(re.findall(r"\bC\(([^(),]*)[,)]", formula)), used)
        for name in used:
            frame[name] = _plain(frame[name], name in factors)
        try:
            with np.errstate(all="ignore"):
                matrices = _matrices(formula, frame, first if "~" in formula else None)
            right = getattr(matrices, "rhs", matrices) if "~" in formula else matrices
            x = pd.DataFrame(right)
            values = x.to_numpy(dtype=float)
        except InputError:
            raise
        except Exception as error:  # a formula is the caller's code, and can fail in any way
            unknown = re.search(r"[`']([^`']+)[`'] is not (?:present|defined)", str(error))
            hint = (suggest(unknown[1], data.columns) if unknown else "") or _SYNTAX
            raise InputError(
                f"The formula {quote(formula)} cannot be used: {error}{hint}"
            ) from error
        y = None
        if "~" in formula:
            found = list(matrices.lhs) if right is not matrices else []
            if len(found) != 1:
                raise InputError(
                    "The formula needs one numeric or True/False outcome left of ~, not "
                    f"{some(found) or 'nothing'}. For a level of y, write I(y == 'level')."
                )
            y = matrices.lhs.to_numpy(dtype=float)[:, 0]
        names, places = [str(name) for name in x], right.model_spec.term_indices
        groups: dict[Hashable, Sequence[Hashable]] = {
            str(term): [names[k] for k in own] for term, own in places.items()
        }
        variables = set(mentioned(formula.split("~", 1)[-1], used))
        return cls(values, y, x.index.to_numpy(), names, groups, variables)


def predictors(right: str, frames: Sequence[pd.DataFrame], roles: Sequence[str]) -> Terms:
    """The terms on every row of the frames, one after another, coded alike in all."""
    if "~" in right:
        raise InputError(f"{quote(right)} must hold terms alone, without an outcome or ~.")
    stacked = {}
    for name in dict.fromkeys(name for frame in frames for name in mentioned(right, frame)):
        if lacking := [
            role for frame, role in zip(frames, roles, strict=True) if name not in frame
        ]:
            raise InputError(f"There is no column {quote(name)} in {lacking[0]}.")
        stacked[name] = stack([columns.find(frame, name, "the formula") for frame in frames])
    terms = Terms.of(right, pd.DataFrame(stacked, range(sum(len(frame) for frame in frames))))
    good = np.zeros(sum(len(frame) for frame in frames), dtype=bool)
    good[terms.rows] = np.isfinite(terms.x).all(axis=1)
    for frame, role, own in zip(frames, roles, by_frame(good, frames), strict=True):
        problem = f"In {role}, a term of {quote(right.strip())} is missing or infinite"
        columns.require(frame, own, problem, "Give those rows a value, or drop the term.")
    return terms


def stack(parts: Sequence[pd.Series]) -> pd.Series:
    """The columns one after another: categorical if any is, even if its levels are numbers."""
    known = [part.cat.categories for part in parts if isinstance(part.dtype, pd.CategoricalDtype)]
    if not known:
        return concat(parts, ignore_index=True)
    values = concat([part.astype(object) for part in parts], ignore_index=True)
    levels = dict.fromkeys([*(x for own in known for x in own), *values.dropna().unique()])
    own = next(part.dtype for part in parts if isinstance(part.dtype, pd.CategoricalDtype))
    return values.astype(own if len(levels) == len(known[0]) else pd.CategoricalDtype(list(levels)))


def by_frame(values: NDArray[S], frames: Sequence[pd.DataFrame]) -> list[NDArray[S]]:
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
            f"The term {quote(first)} is collinear with those before it{where}"
            f"{', as it is if some level does not occur there' * bool(where)}. Drop it, or merge levels."
        )
    back = np.zeros((x.shape[1], len(kept)))
    if len(kept):
        r = np.linalg.qr(x[:, kept], mode="r")
        back[kept] = linalg.solve_triangular(r, np.eye(len(r))) * np.sqrt(len(x))
    return back
