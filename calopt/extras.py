"""Packages that only some features need."""

from __future__ import annotations

import importlib
from typing import Any

from calopt.errors import InputError

_EXTRAS = {"matplotlib": "report", "dask": "dask", "distributed": "dask"}


def need(module: str, purpose: str) -> Any:
    """The module, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        extra = _EXTRAS.get(module.partition(".")[0], "files")
        raise InputError(
            f"{purpose} needs the package {module.partition('.')[0]}. Install calopt with its extra "
            f'`{extra}`: pip install ".[{extra}]"'
        ) from error
