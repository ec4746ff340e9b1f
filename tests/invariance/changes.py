"""Changes to arguments that must not change a result."""

import copy

import numpy as np
import pandas as pd
import polars as pl


def within(change, value):
    """The value, with the change made to every frame and Series in it."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return change(value)
    if isinstance(value, dict):
        return {key: within(change, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(within(change, item) for item in value)
    return value


def _is_data(table):
    return isinstance(table, pd.DataFrame) and "id" in table


def reordered(value, rng):
    """Rows, columns, keys and axes in another order, each argument in its own."""
    if isinstance(value, dict):
        keys = list(value)
        return {keys[k]: reordered(value[keys[k]], rng) for k in rng.permutation(len(keys))}
    if isinstance(value, list | tuple):
        return type(value)(reordered(item, rng) for item in value)
    if not isinstance(value, pd.DataFrame | pd.Series):
        return value
    value = value.iloc[rng.permutation(len(value))]
    if value.index.nlevels > 1 and rng.random() < 0.7:
        value = value.swaplevel()
    if isinstance(value, pd.DataFrame):
        value = value.iloc[:, rng.permutation(value.shape[1])]
        return value.T if value.columns.name and rng.random() < 0.5 else value
    return value


def _categorical(table):
    if isinstance(table, pd.Series):
        return table
    return table.astype(
        {name: "category" for name in table if pd.api.types.is_string_dtype(table[name])}
    )


def _polars(table):
    return (
        pl.from_pandas(table)
        if _is_data(table) and table.index.equals(pd.RangeIndex(len(table)))
        else table
    )


def _sparse(table):
    if not _is_data(table):
        return table
    return table.astype(dict.fromkeys(table.select_dtypes(float), pd.SparseDtype(float, 0)))


TYPES = {
    "sparse": _sparse,
    "nullable": lambda table: table.convert_dtypes(),
    "arrow": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": _categorical,
    "object": lambda table: table.astype(object),
    "polars": _polars,
}


def with_weightless_rows(table, sample):
    """The sample with rows of weight zero in some of its households, which hold anything."""
    if not (_is_data(table) and "uneven" in table):
        return table
    extra = table.iloc[[0, 5, 40]].assign(
        id=[-1, -2, -3], sex="unknown", age=None, x=np.inf, y=np.nan, v=-1.0
    )
    weights = ["d", "uneven", *(name for name in sample if name[0] == "r" and name[1:].isdigit())]
    return pd.concat([table, extra.assign(**dict.fromkeys(weights, 0.0))], ignore_index=True)


def rescaled(table, factor):
    """The sample with all its weights in other units."""
    if not (_is_data(table) and "uneven" in table):
        return table
    weights = ["d", "uneven", *(name for name in table if name[0] == "r" and name[1:].isdigit())]
    return table.assign(**{name: table[name] * factor for name in weights})


def copied(value):
    containers = (pd.DataFrame, pd.Series, dict, list, tuple, np.ndarray)
    return copy.deepcopy(value) if isinstance(value, containers) else value


def assert_untouched(value, before):
    if isinstance(value, pd.DataFrame | pd.Series):
        assert value.equals(before)
        assert value.index.names == before.index.names
    elif isinstance(value, dict | list | tuple):
        assert len(value) == len(before)
        for key in value if isinstance(value, dict) else range(len(value)):
            assert_untouched(value[key], before[key])
    else:
        assert value is before or value == before or vars(value) == vars(before)


def spoil(value):
    """Overwrite in place all that can be."""
    if isinstance(value, pd.DataFrame):
        value.iloc[:] = value.iloc[::-1].set_axis(value.index)
        for name in value.select_dtypes(float):
            value.loc[:, name] *= 7
    elif isinstance(value, pd.Series):
        value.iloc[:] = value.iloc[0]
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            spoil(item)
        if not isinstance(value, tuple):
            value.clear()
    return value


JUNK = [
    None, True, -1, 0, 2.5, 10**30, float("nan"), float("inf"), "", "nowhere", "sex", b"x", (), [], {},
    [None], [[]], ["x", "x"], [1, 2], (1, "y", None), {"a": "b"}, {1, 2}, object(), lambda *given: None,
    1j, np.zeros(0), np.ones((2, 2)), np.array(3.0), pd.Series(dtype=float),
    pd.Series({"q": 1.0, "r": 2.0}),
    pd.DataFrame(), pd.DataFrame({"q": [1.0, 2], "r": ["u", "v"]}), pd.NA, pd.Timestamp("2024-01-01"),
    pl.Series([1.0, 2.0]),
]  # fmt: skip
