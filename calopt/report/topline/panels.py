"""The figures of one question, for all rows or by the columns of one banner variable."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from calopt.convex.arrays import Floats, sum_by
from calopt.design.design import Design
from calopt.design.state import DesignState
from calopt.estimation.estimate import estimate_state
from calopt.estimation.state import EstimateState
from calopt.report.topline.questions import Question

ALL = "All"
HEADS = ("Weighted", "Unweighted", "±")

# A column whose effective base is below this is marked.
SMALL_BASE = 50


class Line(NamedTuple):
    """A row of a table as it is shown.

    Attributes:
        values: Columns × `HEADS`, with NaN for an empty cell.
        form: `"share"`, `"mean"` or `"count"`.
    """

    label: str
    values: Floats
    form: str
    is_base: bool = False


@dataclass(frozen=True, eq=False)
class Panel:
    """Attributes:
    banner: None for all rows together.
    figures: Weighted, unweighted and the margin of error × answers × columns.
    counts: The rows behind each, answers × columns.
    bases: Unweighted, weighted and effective × columns.
    at_half: The margin of error of a share of 50% on the effective base.
    """

    question: Question
    banner: Question | None
    figures: Floats
    counts: Floats
    bases: Floats
    at_half: Floats
    estimates: EstimateState | None

    @classmethod
    def of(
        cls, design: DesignState, question: Question, banner: Question | None, confidence: float
    ) -> Panel:
        w, width = design.weights, len(banner.answers) if banner else 1
        codes = banner.values if banner else np.zeros(len(w), dtype=int)
        rows = question.answered & (codes >= 0) & (w != 0)
        base, total, squares = (sum_by(codes[rows], x[rows], width) for x in (w * 0 + 1, w, w * w))
        some, height = np.where(base > 0, 1.0, np.nan), len(question.answers)
        if question.kind == "single":
            cells = question.values[rows] * width + codes[rows]
            sums = np.bincount(cells, minlength=height * width).reshape(height, width).astype(float)
        else:
            sums = np.array([sum_by(codes[rows], x, width) for x in question.values[rows].T])
        figures, found = np.full((3, height, width), np.nan), None
        figures[1] = sums / (base * some)
        if rows.any():
            found = _estimated(design, question, np.where(rows, codes, np.nan), confidence)
            dfs = found.df if found.dfs is None else found.dfs
            both = np.array(
                [found.values, special.stdtrit(dfs, (1 + confidence) / 2) * found.errors]
            )
            if question.kind == "single":
                both = both.reshape(2, -1, height).transpose(0, 2, 1)
            figures[::2, :, base > 0] = both.reshape(2, height, -1)
        if question.kind != "mean":  # the sample cannot show the error of a share of 0 or 1
            figures[2][(sums == 0) | (sums == base)] = np.nan
        effective = total**2 / (squares * some)
        at_half = (
            special.ndtri((1 + confidence) / 2)
            * 0.5
            / np.sqrt(np.where(effective > 0, effective, np.nan))
        )
        counts = np.broadcast_to(base, sums.shape) if question.kind == "mean" else sums
        bases = np.array([base, total, np.nan_to_num(effective)])
        return cls(question, banner, figures, counts, bases, at_half, found)

    @property
    def columns(self) -> Sequence[str]:
        return self.banner.answers if self.banner else [ALL]

    @property
    def headings(self) -> list[str]:
        """Its columns, with a star on those of a small base."""
        pairs = zip(self.columns, self.bases[2].tolist(), strict=True)
        return [name + " *" * (base < SMALL_BASE) for name, base in pairs]

    def lines(self) -> Iterator[Line]:
        form, none = "mean" if self.question.kind == "mean" else "share", self.at_half * np.nan
        for k, answer in enumerate(self.question.answers):
            yield Line(answer, self.figures[:, k].T, form)
        yield Line("Base", np.array([self.bases[1], self.bases[0], none]).T, "count", True)
        yield Line("Effective base", np.array([self.bases[2], none, none]).T, "count", True)
        if form == "share":
            yield Line("Margin of error at 50%", np.array([none, none, self.at_half]).T, form, True)

    def table(self) -> pd.DataFrame:
        """A row for each column and answer."""
        height, width = self.counts.shape
        labels = {
            "question": self.question.name,
            "banner": self.banner.name if self.banner else ALL,
            "column": np.repeat(np.array(self.columns, dtype=object), height),
            "answer": np.tile(np.array(self.question.answers, dtype=object), width),
        }
        cells = zip(("weighted", "unweighted", "margin_of_error"), self.figures, strict=True)
        bases = zip(("base", "weighted_base", "effective_base"), self.bases, strict=True)
        figures = {name: x.T.ravel() for name, x in [*cells, ("count", self.counts)]}
        table = pd.DataFrame(labels | figures | {name: x.repeat(height) for name, x in bases})
        return table.astype({"count": int, "base": int})


def _estimated(
    design: DesignState, question: Question, columns: Floats, confidence: float
) -> EstimateState:
    """By the rows' columns, which are NaN for those that do not count."""
    if question.kind == "single":
        every = range(len(question.answers))
        frame = pd.DataFrame({0: pd.Categorical.from_codes(question.values, pd.Index(every))})
    else:
        frame = pd.DataFrame(question.values)
    names, data = list(frame), frame.assign(column=columns).set_axis(design.data.index)
    own = Design(replace(design, data=data))
    estimator = own.proportion if question.kind == "single" else own.mean
    return estimate_state(estimator(names, by="column", missing="omit", confidence=confidence))
