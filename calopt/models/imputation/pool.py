"""The rows that an imputation model learns from."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from calopt.convex.arrays import Ints, Mask
from calopt.design.design import Design
from calopt.errors import InputError
from calopt.models.imputation.support import Excess, Respondents
from calopt.models.row_steps import rows_of
from calopt.tables import columns
from calopt.variance.steps import Step, draw_of
from calopt.wording import quote


@dataclass(frozen=True, eq=False)
class Pool:
    """Some rows of a design, and the step that gives their weights in the model."""

    design: Design
    rows: Ints
    step: Step

    @cached_property
    def data(self) -> pd.DataFrame:
        return self.design._data.iloc[self.rows]

    @classmethod
    def of(cls, design: Design, name: Hashable, known: Mask, source: Design | None) -> Pool:
        """The design's rows that are `known`, or else those of the source."""
        if source is None:
            rows = np.flatnonzero(known & (design._step.weights > 0))
            if not len(rows):
                raise InputError(
                    f"No row has a value of {quote(name)}. To learn it from another sample, pass that "
                    "as `source`."
                )
            return cls(design, rows, Respondents(design._step, rows))
        live = source._step.weights > 0
        there = columns.find(source._data, name, "the source").notna().to_numpy()
        advice = "Take those rows out with adjust_nonresponse."
        columns.require(source._data, there | ~live, f"The source lacks {quote(name)}", advice)
        rows = np.flatnonzero(live)
        if draw_of(source._step) is not draw_of(design._step):
            return cls(source, rows, rows_of(source._step, rows))
        return cls._nested(design, name, known, source, rows)

    @classmethod
    def _nested(
        cls, design: Design, name: Hashable, known: Mask, source: Design, rows: Ints
    ) -> Pool:
        """A second phase, whose rows have the weights w₂ − w₁ in the model (book 13.6).

        With those, a model that has an intercept makes the imputed total the two-phase regression
        estimator, which is consistent whether the model is right or not.
        """
        ours, theirs = design._step.positions(), source._step.positions()[rows]
        if not np.isin(theirs, ours).all():
            raise InputError("The source has rows that the design lacks. Make it from this design.")
        problem = f"{quote(name)} must be known in just the rows of the source, which fails"
        advice = "Put every row that has a value in the source, or leave out `source`."
        agree = (known == np.isin(ours, theirs)) | (design._step.weights == 0)
        columns.require(design._data, agree, problem, advice)
        places = np.searchsorted(ours, theirs)
        excess = source._step.weights[rows] / design._step.weights[places].clip(min=1e-300) - 1
        problem = "The source has a smaller weight than the design"
        advice = (
            "Make the source from this design, with `second_phase` or `adjust_nonresponse` alone."
        )
        columns.require(source._data.iloc[rows], excess > -1e-9, problem, advice)
        rows, places = rows[excess > 1e-9], places[excess > 1e-9]
        if not len(rows):
            raise InputError(
                "The rows of the source stand for no others. Make it with `second_phase`."
            )
        return cls(source, rows, Excess(source._step, rows, design._step, places))
