"""Redundant and nearly collinear columns of the constraint matrix."""

from __future__ import annotations

import numpy as np

from calopt.convex.arrays import Floats, Ints, Mask, Table, dense
from calopt.convex.matrix.blocks import Coded
from calopt.convex.matrix.constraint_matrix import ConstraintMatrix
from calopt.convex.matrix.factor import Factor

# X′HX squares the condition of X. A column that keeps less than this share of its square once
# the others are projected out is looked at row by row, where nothing is squared.
_SUSPECT = 1e-5

# Indicator columns are independent or exactly dependent, so rounding is all that must be told apart.
_DEPENDENT_INDICATOR = 1e-11

_SINGULAR = 1e-14


class Basis:
    """Well-conditioned columns that span the same space as the allowed columns of X.

    A column is set aside when the others explain all but the share `redundant` of its length.
    A nearly collinear one is set aside too, and what they leave of it becomes a new column.

    Attributes:
        matrix: X, followed by the appended columns.
        gram: matrix′ diag(h) matrix.
        factor: Its factorisation on the columns that form the basis.
        null: Columns y with X y = 0 wherever h > 0, one for each redundant column with entries.
    """

    def __init__(
        self,
        matrix: ConstraintMatrix,
        h: Floats,
        allowed: Mask | None = None,
        redundant: float = 1e-9,
        gram: Table | None = None,
    ) -> None:
        """If the rows are elsewhere, their `gram` alone decides which columns are redundant."""
        width = matrix.shape[1]
        allowed = np.ones(width, dtype=bool) if allowed is None else allowed
        by_pivots = gram is not None or all(
            isinstance(b, Coded) and b.values is None for b in matrix.blocks
        )
        self.matrix = matrix
        self.gram = matrix.gram(h) if gram is None else gram
        self.factor = Factor(self.gram, _DEPENDENT_INDICATOR if by_pivots else _SUSPECT, allowed)
        self._appended: Floats = np.zeros((width, 0))
        suspects = np.flatnonzero(allowed & ~self.factor.kept & (self.gram.diagonal() > 0))
        self.null = -self.factor.solve(dense(self.gram[:, suspects]))
        self.null[suspects, np.arange(len(suspects))] = 1
        if len(suspects) and not by_pivots:
            self._examine(suspects, h, redundant)

    def _examine(self, suspects: Ints, h: Floats, redundant: float) -> None:
        """Tell redundant columns from nearly collinear ones, by their residuals in the rows."""
        self.null /= np.sqrt(self.gram.diagonal()[suspects])
        # One generic combination clears all the suspects at once, which is the usual outcome.
        probe = self.matrix.dot(self.null @ (2 + np.sin(1.0 + np.arange(len(suspects)))))
        if h @ probe**2 <= redundant**2:
            return
        null: list[Floats] = []
        columns: list[Floats] = []
        recipes: list[Floats] = []
        for recipe in self.null.T:
            residual = self.matrix.dot(recipe)
            for _ in range(2):  # the second round removes what rounding left in the first
                for column, earlier in zip(columns, recipes, strict=True):
                    overlap = h @ (residual * column)
                    residual, recipe = residual - overlap * column, recipe - overlap * earlier
                recipe = recipe - self.factor.solve(self.matrix.totals(h * residual))
                residual = self.matrix.dot(recipe)
            length = float(np.sqrt(h @ residual**2))
            if length <= redundant:
                null.append(recipe)
            else:
                columns.append(residual / length)
                recipes.append(recipe / length)
        self.null = np.array(null).reshape(-1, self.matrix.shape[1]).T
        if columns:
            self._appended = np.array(recipes).T
            self.matrix = self.matrix.extended(columns)
            self.gram = self.matrix.gram(h)
            kept = np.concatenate([self.factor.kept, np.ones(len(columns), dtype=bool)])
            self.factor = Factor(self.gram, _SINGULAR, kept)

    def extend(self, totals: Floats) -> Floats:
        """Totals of the columns of X, followed by those that they imply for the appended ones."""
        return np.concatenate([totals, self._appended.T @ totals])

    def restore(self, coefficients: Floats) -> Floats:
        """Coefficients on the columns of `matrix`, as coefficients on the columns of X."""
        width = len(self._appended)
        return coefficients[:width] + self._appended @ coefficients[width:]

    def shortest(self, coefficients: Floats) -> Floats:
        """The coefficients on X of least weighted norm that give the same X·coefficients.

        This choice does not depend on the order of the columns, or on their units.
        """
        if not self.null.shape[1]:
            return coefficients
        weighted = self.null.T * self.gram.diagonal()[: len(coefficients)]
        along = Factor(weighted @ self.null, _SINGULAR).solve(weighted @ coefficients)
        return coefficients - self.null @ along
