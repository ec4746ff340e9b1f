"""The rows that an imputation model learns from."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from calopt.convex.arrays import Ints, Mask
from calopt.design.state import DesignState
from calopt.errors import InputError
from calopt.models.imputation.support import Excess, Respondents
from calopt.models.row_steps import rows_of
from calopt.tables import columns
from calopt.variance.steps import Step, draw_of
from calopt.wording import quote


@dataclass(frozen=True, eq=False)
class Pool:
    """Some rows of a design, and the step that gives their weights in the model."""

    design: DesignState
    rows: Ints
    step: Step

    @cached_property
    def data(self) -> pd.DataFrame:
        return self.design.data.iloc[self.rows]

    @classmethod
    def of(
        cls, design: DesignState, name: Hashable, known: Mask, source: DesignState | None
    ) -> Pool:
        """The design's rows that are `known`, or else those of the source."""
        if source is None:
            rows = np.flatnonzero(known & (design.weights > 0))
            if not len(rows):
                raise InputError(
                    f"No row has a value of {quote(name)}. To learn it from another sample, pass that "
                    "as `source`."
                )
            return cls(design, rows, Respondents(design.step, rows))
        live = source.weights > 0
        there = columns.find(source.data, name, "the source").notna().to_numpy()
        advice = "Take those rows out with adjust_nonresponse."
        columns.require(source.data, there | ~live, f"The source lacks {quote(name)}", advice)
        rows = np.flatnonzero(live)
        if draw_of(source.step) is not draw_of(design.step):
            return cls(source, rows, rows_of(source.step, rows))
        return cls._nested(design, name, known, source, rows)

    @classmethod
    def _nested(
        cls, design: DesignState, name: Hashable, known: Mask, source: DesignState, rows: Ints
    ) -> Pool:
        """A second phase, whose rows have the weights w₂ − w₁ in the model (book 13.6).

        With those, a model that has an intercept makes the imputed total the two-phase regression
        estimator, which is consistent whether the model is right or not.
        """
        ours, theirs = design.step.positions(), source.step.positions()[rows]
        if not np.isin(theirs, ours).all():
            raise InputError("The source has rows that the design lacks. Make it from this design.")
        problem = f"{quote(name)} must be known in just the rows of the source, which fails"
        advice = "Put every row that has a value in the source, or leave out `source`."
        agree = (known == np.isin(ours, theirs)) | (design.weights == 0)
        columns.require(design.data, agree, problem, advice)
        places = np.searchsorted(ours, theirs)
        excess = source.weights[rows] / design.weights[places].clip(min=1e-300) - 1
        problem = "The source has a smaller weight than the design"
        advice = (
            "Make the source from this design, with `second_phase` or `adjust_nonresponse` alone."
        )
        columns.require(source.data.iloc[rows], excess > -1e-9, problem, advice)
        rows, places = rows[excess > 1e-9], places[excess > 1e-9]
        if not len(rows):
            raise InputError(
                "The rows of the source stand for no others. Make it with `second_phase`."
            )
        return cls(source, rows, Excess(source.step, rows, design.step, places))
