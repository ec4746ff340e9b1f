"""Values, or residuals, taken from respondents of the same class (book 13.2)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from calopt.convex.arrays import Floats, Ints, Table, divide, sum_by
from calopt.models.equations import Parameters
from calopt.models.families import NODES
from calopt.models.imputation.support import Recipients, Support
from calopt.models.likelihood import Model
from calopt.tables import columns
from calopt.variance import Influence, Step

# A hot deck keeps every value if that takes few points, or if the values may be codes.
_MOST_POINTS, _MOST_CODES = 200_000, 1000

# The shares of a class's donors that lie below its points: closer together in the tails.
_LEVELS = (1 - np.cos(np.linspace(0, np.pi, NODES))) / 2


@dataclass(frozen=True, eq=False)
class Line:
    """A linear model of the donors and of the recipients, whose residuals are divided by √scale."""

    fit: Parameters
    donors: Model
    recipients: Model

    def slopes(self) -> list[Floats]:
        """The derivatives of each one's mean with respect to θ, in the units of those residuals."""
        return [(m.matrix.T / np.sqrt(m.scale)).T for m in (self.donors, self.recipients)]


@dataclass(frozen=True, eq=False)
class Deck:
    """The donors of each class, who are drawn in proportion to their weights.

    Attributes:
        pool: Their weights.
        column: Their values.
        classes: The class of each donor.
        wanted: The class of each recipient.
        line: If they give their residuals instead of their values, the model.
    """

    pool: Step
    column: pd.Series
    classes: Ints
    wanted: Ints
    line: Line | None = None

    @property
    def count(self) -> int:
        """The number of classes."""
        return int(self.classes.max()) + 1

    def gifts(self) -> Floats:
        """What each donor gives, as a number: its residual, its value, or the code of its value."""
        if not columns.is_numeric(self.column) and self.line is None:
            return columns.Categories.of(self.column).codes.astype(float)
        y = columns.to_floats(self.column, "The outcome")
        if self.line is None:
            return y
        model = self.line.donors
        return np.asarray((y - model.mean(self.line.fit.weights)) / np.sqrt(model.scale))

    def values(self, owners: Ints, gifts: Floats, donors: Ints | None) -> pd.Series:
        """What these recipients get from these gifts, which `donors` have if they are real ones."""
        if self.line is None:
            return pd.Series(gifts) if donors is None else self.column.iloc[donors]
        model = self.line.recipients.take(owners)
        return pd.Series(model.mean(self.line.fit.weights) + np.sqrt(model.scale) * gifts)

    def draw(self, rng: np.random.Generator) -> pd.Series:
        """A value for each recipient, each from a donor drawn on its own."""
        order = np.argsort(self.classes, kind="stable")
        shares = (
            self.pool.weights / sum_by(self.classes, self.pool.weights, self.count)[self.classes]
        )
        places = np.searchsorted(
            np.cumsum(shares[order]), self.wanted + rng.random(len(self.wanted))
        )
        first, end = (
            np.searchsorted(self.classes[order], self.wanted, s) for s in ("left", "right")
        )
        donors = order[np.clip(places, first, end - 1)]
        return self.values(np.arange(len(donors)), self.gifts()[donors], donors)


def _between(grid: Floats, gifts: Floats) -> Table:
    """Gifts × points: each gift as a mixture of the two points around it, which keeps its mean."""
    if len(grid) == 1:
        return sparse.csr_array(np.ones((len(gifts), 1)))
    left = np.clip(np.searchsorted(grid, gifts, "right") - 1, 0, len(grid) - 2)
    share = (gifts - grid[left]) / (grid[left + 1] - grid[left])
    entries = np.column_stack([1 - share, share]).ravel()
    places = (np.arange(len(gifts)).repeat(2), np.column_stack([left, left + 1]).ravel())
    return sparse.csr_array((entries, places), shape=(len(gifts), len(grid)))


def _drift(grid: Floats, masses: Floats) -> Floats:
    """The change in the masses that moves their distribution up by one unit, to first order."""
    below, above = (np.clip(np.arange(len(grid)) + k, 0, len(grid) - 1) for k in (-1, 1))
    flow = divide(masses, grid[above] - grid[below])
    return sum_by(above, flow, len(grid)) - sum_by(below, flow, len(grid))


class DonorPoints(Support):
    """The distribution of a class's gifts, for each of its recipients.

    It is kept on two points for `"sums"`, and else on every value or on some quantiles.
    """

    def __init__(self, recipients: Recipients, deck: Deck, use: str) -> None:
        gifts, w = deck.gifts(), deck.pool.weights
        members = columns.members(deck.classes, deck.count)
        small = np.bincount(deck.classes)[deck.wanted].sum() <= _MOST_POINTS
        exact = not deck.line and (use == "levels" or small or len(np.unique(gifts)) <= _MOST_CODES)
        floor = 1e-6 * np.abs(gifts).max() or 1.0
        grids, examples, blocks, drifts = [], [], [], []
        for own in members:
            grid, first = np.unique(gifts[own], return_index=True)
            if use == "sums" or (deck.line and len(grid) == 1):
                mean = np.average(gifts[own], weights=w[own])
                sd = np.sqrt(np.average((gifts[own] - mean) ** 2, weights=w[own]))
                grid = mean + max(sd, floor) * np.array([-1.0, 1.0])
            elif len(grid) > NODES and not exact:
                marks = np.quantile(gifts[own], _LEVELS, method="nearest")
                kept = np.isin(grid, marks)
                grid, first = grid[kept], first[kept]
            blocks.append(_between(grid, gifts[own]))
            drifts.append(_drift(grid, w[own] @ blocks[-1] / w[own].sum()))
            grids.append(grid)
            examples.append(own[first])
        sizes = np.array([len(grid) for grid in grids])
        self._deck, self._class = deck, np.arange(deck.count).repeat(sizes)
        self._mixing = sparse.csr_array(sparse.block_diag(blocks))[
            np.argsort(np.concatenate(members))
        ]
        self._masses = w @ self._mixing / sum_by(deck.classes, w, deck.count)[self._class]
        counts = sizes[deck.wanted]
        owners = np.arange(len(counts)).repeat(counts)
        offsets = np.cumsum(sizes)[deck.wanted] - np.cumsum(counts)
        self._points = np.arange(len(owners)) + offsets[owners]
        self._drift = np.concatenate(drifts)[self._points]
        real = None if use == "sums" or deck.line else np.concatenate(examples)[self._points]
        values = deck.values(owners, np.concatenate(grids)[self._points], real)
        inputs = [deck.pool, *([deck.line.fit] if deck.line else [])]
        super().__init__(self._masses[self._points], inputs, recipients, owners, values)

    def _shifts(self, line: Line, w: Floats) -> Floats:
        """Recipients × θ: how each one's mean moves against those of its donors."""
        deck, (theirs, ours) = self._deck, line.slopes()
        shares = divide(w, sum_by(deck.classes, w, deck.count)[deck.classes])
        means = Influence(written=theirs).scaled(shares).sum_by(deck.classes, deck.count)
        return np.asarray(ours - means.array()[deck.wanted])

    def replay(self, inputs: Sequence[Floats]) -> Floats:
        deck = self._deck
        sums = sum_by(deck.classes, inputs[0], deck.count)
        # A class that has lost all its donors keeps their distribution.
        w = np.where(sums[deck.classes] > 0, inputs[0], deck.pool.weights)
        masses = (w @ self._mixing / sum_by(deck.classes, w, deck.count)[self._class])[self._points]
        if deck.line:
            moves = self._shifts(deck.line, w) @ (inputs[1] - deck.line.fit.weights)
            masses += self._drift * moves[self.owners]
        return np.asarray(masses)

    def pull_back(self, gradient: Influence) -> list[Influence]:
        deck, w = self._deck, self._deck.pool.weights
        by_point = gradient.sum_by(self._points, len(self._masses))
        means = by_point.scaled(self._masses).sum_by(self._class, deck.count).array()
        centred = Influence(written=self._mixing @ by_point.array() - means[deck.classes])
        out = [centred.scaled(1 / sum_by(deck.classes, w, deck.count)[deck.classes])]
        if deck.line:
            slopes = gradient.scaled(self._drift).sum_by(self.owners, len(deck.wanted)).array()
            out.append(Influence(written=self._shifts(deck.line, w).T @ slopes))
        return out
