"""Selection by permanent random numbers, which keeps a sample as its frame changes (Ohlsson, 1995)."""

from __future__ import annotations

import hashlib

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Ints
from calopt.tables import Column, columns
from calopt.variance.steps import Survey

_SURVEY = "permanent random numbers"

# Of uniform numbers, the largest gap of their distribution times √N passes this once in a million times.
_UNEVEN = 2.7


def numbers_of(data: pd.DataFrame, prn: Column, units: Ints | None) -> Floats:
    """That of each unit. All the rows of a cluster have its number."""
    subject = columns.name_of(prn, "prn")
    values = columns.to_floats(columns.series(data, prn, "prn"), subject)
    advice = "Give each new unit a random number between 0 and 1, and keep it."
    columns.require(data, ~np.isnan(values), f"{subject} is missing", advice)
    advice = "Divide whole numbers by the largest that they could be."
    columns.require(data, (values >= 0) & (values <= 1), f"{subject} is outside 0 to 1", advice)
    if units is None:
        return values
    own = values[columns.any_row(units, int(units.max()) + 1)]
    advice = "Repeat the number of a cluster in each of its rows."
    columns.require(data, values == own[units], f"{subject} differs within a cluster", advice)
    return own


def shifted(numbers: Floats, start: float) -> Floats:
    """How far each lies past the start, on a circle."""
    return numbers - start + (numbers < start)


def doubts(numbers: Floats, sizes: Floats | None) -> list[str]:
    """The notes on numbers that no generator would have given."""
    count, ordered = len(numbers), np.sort(numbers)
    notes = []
    if np.abs(ordered - (np.arange(count) + 0.5) / count).max() * np.sqrt(count) > _UNEVEN:
        notes.append(
            "The numbers of `prn` are not uniform between 0 and 1, so the weights may be wrong."
        )
    if sizes is not None and np.ptp(sizes) and np.ptp(numbers):
        ranks = pd.Series(sizes).rank().to_numpy()
        if abs(np.corrcoef(ranks, numbers)[0, 1]) * np.sqrt(count) > 5:
            notes.append("The numbers of `prn` follow the sizes, so the sample is not random.")
    if np.count_nonzero(np.diff(ordered) == 0) > count / 2:
        notes.append(
            "Most numbers of `prn` are shared, and the frame's order decides ties. Give more digits."
        )
    return notes


def survey_of(numbers: Floats, drawn: Ints) -> Survey | None:
    """What ties the drawn units to those of other years: their numbers, and their turn in a tie."""
    if len(np.unique(numbers)) < len(numbers) / 2:
        return None
    own = pd.Series(numbers[drawn])
    turns = own.groupby(own).cumcount().tolist()
    return Survey(
        _SURVEY,
        [((), (f"{x:.12f} #{k}",)) for x, k in zip(own.tolist(), turns, strict=True)],
        False,
    )


def completed(numbers: Floats, seed: int) -> Floats:
    """With random ones for the missing. Under one seed, those of another year's births are others."""
    known, gaps = numbers[~np.isnan(numbers)], np.isnan(numbers)
    digest = int.from_bytes(hashlib.sha256(np.sort(known).round(9).tobytes()).digest())
    out = numbers.copy()
    out[gaps] = np.random.default_rng([seed, digest]).integers(1, 10**12, int(gaps.sum())) / 1e12
    return out
