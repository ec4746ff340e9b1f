"""Describing the strata of a population for `allocate`."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from calopt.convex.arrays import divide, sum_by
from calopt.tables import Groups, Names, columns


def strata_table(
    frame: pd.DataFrame,
    strata: Names,
    outcome: Names | None = None,
    *,
    cost: Hashable | None = None,
) -> pd.DataFrame:
    """A row for each stratum of a population frame, ready for `allocate`.

    The columns are the size `N`, the share `W`, the `mean` and the standard deviation `S` of the outcome
    (for a list, `mean_y` and `S_y` for each y), and the mean `cost`.
    """
    frame = columns.as_frame(frame, "population frame")
    groups = Groups.of(frame, strata, "strata")
    sizes = np.bincount(groups.codes)
    table = pd.DataFrame({"N": sizes, "W": sizes / len(frame)})
    for name in columns.as_list(outcome):
        values = columns.numbers(frame, name, "the outcome")
        means = sum_by(groups.codes, values, len(sizes)) / sizes
        squares = sum_by(groups.codes, (values - means[groups.codes]) ** 2, len(sizes))
        suffix = f"_{name}" if columns.as_list(outcome)[0] is not outcome else ""
        table[f"mean{suffix}"] = means
        table[f"S{suffix}"] = np.sqrt(divide(squares, (sizes - 1).astype(float)))
    if cost is not None:
        table["cost"] = (
            sum_by(groups.codes, columns.numbers(frame, cost, "cost"), len(sizes)) / sizes
        )
    names = list(groups.labels)
    return table.set_axis(groups.labels.set_index(names).index) if names else table
