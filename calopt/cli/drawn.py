"""What the file of a drawn sample must hold for its variance, and the flags that describe it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, each_row
from calopt.design.design import design_state
from calopt.files.target_layouts import CROSS
from calopt.planning.selection.draw import Sample
from calopt.tables.columns import any_row
from calopt.variance.sampling import Stage
from calopt.variance.steps import draw_of

_REPLACED = "The flags take the clusters as drawn with replacement, which overstates the variance."
_APPROXIMATE = "The flags give an approximate variance, without the order or joint probabilities."


def described(
    drawn: Sample, name: str, strata: Sequence[str], clusters: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, list[str]], list[str]]:
    """The columns to add, of which `name` holds the weights; the options of the design; and notes."""
    first, *later = draw_of(design_state(drawn).step).sampling.stages
    added, notes = drawn.weights.to_frame(name), []
    design = {"weights": [name], "strata": [CROSS.join(strata)], "clusters": [CROSS.join(clusters)]}
    counts = [_population_counts(stage) for stage in (first, *later)]
    if not np.any(first.probabilities):
        if clusters:  # a cluster that was drawn twice is two units
            added[f"{name}_draw"], design["clusters"] = first.row_units + 1, [f"{name}_draw"]
    elif later and counts[1] is None:
        notes.append(_REPLACED)
    else:
        names = [f"{name}_fpc", f"{name}_fpc2"][: len(counts)]
        if counts[0] is None:
            design["sampling"], names[0] = ["poisson" if first.independent else "hajek"], "none"
        added = added.assign(
            **{x: own for x, own in zip(names, counts, strict=True) if own is not None}
        )
        design["fpc"] = [] if names == ["none"] else names
        if any(stage.form is not None for stage in (first, *later)):
            notes.append(_APPROXIMATE)
    return added, {key: own for key, own in design.items() if any(own)}, notes


def _population_counts(stage: Stage) -> Floats | None:
    """For each row, the units that its stratum has, if a fixed number was drawn with equal chances."""
    pi = each_row(stage.probabilities, len(stage.strata))
    example = pi[any_row(stage.strata, stage.count)][stage.strata]
    if stage.independent or not pi.all() or not np.allclose(pi, example, rtol=1e-12, atol=0):
        return None
    return np.asarray(np.round(np.bincount(stage.strata)[stage.strata] / pi)[stage.row_units])
