"""Weighting for unit nonresponse (book 12.3)."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from calopt.convex.arrays import Floats, Mask, divide
from calopt.convex.entropy import ShiftedKL
from calopt.design.design import Design, starting_state
from calopt.design.state import DesignState
from calopt.errors import InputError
from calopt.response.logistic import LOGIT_UNITS, PROBABILITY, match_totals
from calopt.response.selection import Chances, Known, Rates, Sensitivity, select
from calopt.tables import Column, Groups, Names, columns
from calopt.tables.labels import yes_or_no
from calopt.targets.tabulation import as_keys, names_in, tabulate
from calopt.wording import check_choice, quote, some

# A fitted probability below this share of the response rate means that the model has no maximum.
_SEPARATED = 1e-5


class Propensity(Chances):
    """Logistic response probabilities, by pseudo maximum likelihood or by calibration equations."""

    def __init__(
        self,
        data: pd.DataFrame,
        weights: Floats,
        kept: Mask,
        keys: Sequence[Hashable],
        categorical: Names | None,
        likelihood: bool,
        verb: str,
    ) -> None:
        self._data, self._kept, self._likelihood, self._verb = data, kept, likelihood, verb
        self._margins, self._matrix = tabulate(
            data, weights, [(), *keys], categorical, "the response model"
        )
        self._start: Floats | None = None
        self._start = self._solve(weights)

    def _solve(self, weights: Floats) -> Floats:
        matrix = self._matrix
        everyone, kept = matrix.totals(weights), matrix.totals(weights * self._kept)
        names = [(margin, label) for margin in self._margins for label in margin.labels]
        lost = [
            f"{quote(margin.name)} = {quote(label)}"
            for (margin, label), none in zip(names, (kept == 0) & (everyone > 0), strict=True)
            if none and margin.amount is None
        ]
        if lost:
            raise InputError(
                f"No row of {some(lost, quoted=False)} {self._verb}, so none can stand for the others. "
                "Merge each such level with another."
            )
        if self._likelihood:
            found = match_totals(PROBABILITY, matrix, weights, kept, self._start)
        else:
            found = match_totals(ShiftedKL(), matrix, weights * self._kept, everyone, self._start)
        hopeless = weights > 0
        if found is not None:
            hopeless &= self._probabilities(found) < _SEPARATED * kept[0] / everyone[0]
        if found is None or hopeless.any():
            where = "" if found is None else f" in {columns.rows(self._data, hopeless)}"
            raise InputError(
                f"The response model cannot be fitted: its variables separate the rows{where} from all "
                f"that {self._verb}. Drop a variable, merge levels, or cut a numeric one into classes."
            )
        return found

    def _probabilities(self, multipliers: Floats) -> Floats:
        logits = self._matrix.dot(multipliers) * (LOGIT_UNITS if self._likelihood else -1)
        return np.asarray(special.expit(logits))

    def fit(self, weights: Floats) -> Floats:
        return self._probabilities(self._solve(weights))

    def sensitivity(self, weights: Floats, p: Floats) -> Sensitivity:
        pull = weights * divide(1 - p, p)
        if self._likelihood:
            return Sensitivity(self._matrix, weights * p * (1 - p), pull, p)
        return Sensitivity(self._matrix, pull * self._kept, pull, 1.0)


def adjust_nonresponse(
    design: Design,
    responded: Column,
    variables: Hashable | Sequence[Hashable] | None = None,
    *,
    method: str = "ml",
    categorical: Names | None = None,
    eligible: Column | None = None,
    clusters: Names | None = None,
) -> Design:
    """The design of the respondents, each weighted up by the reciprocal of its response probability.

    Args:
        design: The whole sample.
        responded: Whether each row responded.
        variables: What response depends on, known for all rows; written as for `Targets.of`.
        method: `"ml"` fits a logistic model by pseudo maximum likelihood, and `"calibration"` so that
            the respondents reproduce the sample's totals. `"classes"` uses the weighted response
            rate in each combination of the variables.
        categorical: Numeric columns that hold the codes of categories.
        eligible: Whether each row belongs to the population; missing if that is unknown. The weight
            of the unknown goes to the known, by the same method, before the ineligible are dropped.
        clusters: The groups of rows that respond together, such as households.
    """
    check_choice("method", method, ["ml", "calibration", "classes"])
    keys = as_keys(variables)

    def reweight(design: DesignState, kept: Mask, verb: str) -> DesignState:
        data, weights = design.data, design.weights
        chances: Chances = Known(np.ones(len(kept)))
        if method == "classes":
            names = names_in(keys)
            groups = Groups.of(data, names, "the classes", None if weights.all() else weights > 0)
            chances = Rates(groups, kept, 1.0, verb)
        elif (kept != (weights > 0)).any():
            chances = Propensity(data, weights, kept, keys, categorical, method == "ml", verb)
        title = "Nonresponse" if verb == "responded" else "Unknown eligibility"
        return select(design, kept, chances, title, clusters)

    state = starting_state(design)
    data, live = state.data, state.weights > 0
    if eligible is None:
        return Design(
            reweight(state, yes_or_no(data, responded, "responded", live) == 1, "responded")
        )
    status = yes_or_no(data, eligible, "eligible", live, unknown=True)
    answered = yes_or_no(data, responded, "responded", live, unknown=True) == 1
    problem = "A respondent is ineligible, or of unknown eligibility,"
    columns.require(data, ~answered | (status == 1), problem, "Correct `responded` or `eligible`.")
    yes_or_no(data, responded, "responded", status == 1)
    known = live & ~np.isnan(status)
    state = reweight(state, known, "has a known eligibility")
    state = select(state, status[known] == 1, Known(np.ones(int(known.sum()))), "The eligible")
    return Design(reweight(state, answered[status == 1], "responded"))
