"""Filling in the missing values of one variable."""

from __future__ import annotations

import zlib
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from calopt.design.design import Design, starting_state
from calopt.errors import InputError
from calopt.models import formulas
from calopt.models.families import family_named
from calopt.models.imputation.methods import Task
from calopt.models.imputation.result import Imputation, ImputationState, Item, imputation_state
from calopt.models.imputation.support import Pool, Recipients
from calopt.tables import Names, columns
from calopt.variance import draw_of
from calopt.wording import check_choice, check_count, check_seed, quote, suggest

_RANDOM = ("stochastic", "hot_deck", "model")
_SEVERAL = ("multiple", "fractional", "fractional_hot_deck")


def impute(
    design: Design | Imputation,
    formula: str,
    method: str = "regression",
    *,
    family: str = "gaussian",
    scale: Hashable | None = None,
    classes: Names | None = None,
    source: Design | None = None,
    count: int | None = None,
    seed: int = 0,
) -> Imputation:
    """Fill in the missing values of the formula's outcome. Observed values never change.

    Args:
        design: A design after all its weighting, or an `Imputation` of other variables.
        formula: Such as `"y ~ x + C(region)"`. It is run as Python code, so it must be your own.
        method: `"regression"` gives the model's mean, `"stochastic"` adds a donor's residual, and
            `"model"` draws from the fitted distribution. `"hot_deck"` takes the value of a donor who
            matches on all the formula's variables. `"multiple"`, `"fractional"` and
            `"fractional_hot_deck"` give several values for each missing one.
        family: `"gaussian"`, `"binomial"` or `"poisson"`.
        scale: The column that the variance is proportional to. With `"y ~ 0 + x"`, `scale="x"` gives
            ratio imputation.
        classes: For `"stochastic"`, the columns on which a donor must match.
        source: For mass imputation, the design that has the outcome: a second phase of this design,
            or an independent sample.
        count: The number of values for each missing one; 20 by default.
        seed: Of the random choices.
    """
    check_choice("method", method, ["regression", *_RANDOM, *_SEVERAL])
    distribution = family_named(family)
    _check_options(method, family, scale, classes, count, source)
    earlier = imputation_state(design) if isinstance(design, Imputation) else None
    state = earlier.design if earlier else starting_state(design)
    donor = None if source is None else starting_state(source, "source")
    data, items = state.data, list(earlier.items if earlier else [])
    name, right = formulas.split(formula, data)
    if source is not None and columns.spelling(data, name) is None:
        data = data.assign(**{str(name): np.nan})
        state = replace(state, data=data)
    if columns.spelling(data, name) is None:
        raise InputError(
            f"There is no column {quote(name)}.{suggest(name, data.columns, 0.8)} To learn a new "
            "variable from another sample, pass that as `source`."
        )
    column = columns.find(data, name, "the formula")
    name, known = column.name, column.notna().to_numpy()
    size = check_count("count", 20 if count is None else count, 2)
    copies = size if method == "multiple" else 1
    named = [*formulas.mentioned(right, data), scale, *columns.as_list(classes)]
    needed = [columns.spelling(data, each) for each in named if isinstance(each, Hashable)]
    _check_chain(items, name, method, copies, needed, data)

    rows = state.live_rows()[~known[state.live_rows()]]
    pool, replication = Pool.of(state, name, known, donor), (earlier or state).replication
    if not len(rows):
        item = Item(name, method, rows, [column.iloc[:0]] * copies, None)
        return Imputation(ImputationState(state, [*items, item], replication))
    # An independent source has its own variance, which includes that of the unknown values.
    own = draw_of(pool.step) is draw_of(state.step)
    recipients = Recipients(state.step, rows, own + (method in _RANDOM))
    # Other variables and other samples must get other random numbers from the same seed.
    values = columns.find(pool.data, name, "the source").iloc[:1000].astype(str)
    marks = [zlib.crc32(str(name).encode()), zlib.crc32(rows.astype("<i8").tobytes())]
    marks.append(zlib.crc32("".join(values).encode()))
    rng = np.random.default_rng([check_seed(seed), *marks])
    task = Task(
        name, right, distribution, pool, recipients, data.iloc[rows], scale, classes, size, rng
    )
    found = getattr(task, method)()
    if replication is not None:
        steps = [*replication.sets, found.step]
        replication = replication.through(*steps, others=[pool.design.replication])
    item = Item(name, method, rows, found.values, found.make, task.labels)
    return Imputation(ImputationState(state, [*items, item], replication))


def _check_options(
    method: str, family: str, scale: object, classes: object, count: object, source: object
) -> None:
    """Refuse each option that the method would ignore, or be wrong with."""
    if classes is not None and method != "stochastic":
        raise InputError(
            '`classes` goes with method="stochastic". A hot deck takes the formula\'s.'
        )
    if count is not None and method not in _SEVERAL:
        raise InputError("`count` goes with multiple and fractional imputation.")
    if count is not None and family == "binomial" and method != "multiple":
        raise InputError(
            "Fractional imputation gives a binary outcome both values. Leave out `count`."
        )
    if family != "gaussian" and method in ("stochastic", "hot_deck"):
        raise InputError(f'method={quote(method)} has no `family`. To draw from one, use "model".')
    if scale is not None and (family != "gaussian" or method == "hot_deck"):
        raise InputError('`scale` goes with a model of the family "gaussian".')
    if source is not None and method == "multiple":
        raise InputError(
            "Rubin's rules do not give the variance of mass imputation. Use another method, such as "
            '"fractional".'
        )


def _check_chain(
    items: Sequence[Item],
    name: Hashable,
    method: str,
    copies: int,
    needed: Sequence[Hashable],
    data: pd.DataFrame,
) -> None:
    """Refuse what cannot be joined to the earlier items."""
    extra = {"multiple": ["imputation"]}.get(method, ["fraction"] * (method in _SEVERAL))
    if name in [item.name for item in items]:
        raise InputError(f"{quote(name)} is imputed already. Start again from the design.")
    if name in needed:
        raise InputError(f"{quote(name)} cannot predict itself. Take it out of the terms.")
    if taken := [new for new in [f"{name}_imputed", *extra] if new in data]:
        raise InputError(f"The result has a column {quote(taken[0])} of its own. Rename yours.")
    for item in items:
        if len(item.rows) and item.name in needed:
            raise InputError(
                f"{quote(item.name)} is imputed itself, and the variance could not follow it into "
                "another model. Use variables that are observed in every row."
            )
        if item.fractional or method.startswith("fractional") or len(item.values) != copies:
            raise InputError(
                "Fractional imputation takes one variable, and multiple imputation joins only others of "
                "the same `count`. Impute this variable from the design instead."
            )
