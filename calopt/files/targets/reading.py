"""Reading a targets file."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from calopt.errors import InputError
from calopt.files.dialect import Dialect
from calopt.files.formats import documents, limits
from calopt.files.targets.documents import rows_of_document
from calopt.files.targets.gathering import UNITS, gathered
from calopt.files.targets.layouts.table import Request
from calopt.files.targets.sheets import rows_of_sheets
from calopt.files.targets.vocabulary import Row
from calopt.guesses import listening
from calopt.tables import Names, columns
from calopt.targets.fitting import on_columns
from calopt.targets.margin import POPULATION
from calopt.targets.targets import Margins, Targets, margins_of
from calopt.wording import check_choice, check_path, check_text, some


def read_targets(
    path: str | os.PathLike[str],
    *,
    unit: str | None = None,
    variable: str | None = None,
    column: str | None = None,
    by: Names | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Targets:
    """The targets in a table of any format that `read_sample` takes, or in a JSON or TOML file.

    A `CaloptWarning` names what was guessed or left out.

    Args:
        path: The file.
        unit: If it has targets for households, which to read: `"person"` or `"household"`.
        variable: The variable of a table that does not name it; several as `"sex*age"`.
        column: The year or area to read, if a table has several: words of a heading, or a cell.
        by: The sample's columns of groups, if the file has targets for each. Where it repeats a target
            for several, that is found out.
        sheet: The one sheet of a workbook to read; by default all of them.
        encoding: As for `read_sample`, like `delimiter` and `decimal`.
    """
    check_choice("unit", unit, [None, *UNITS])
    dialect = Dialect(encoding, delimiter, decimal, sheet)
    persons, households = read_both(
        check_path(path), dialect, variable, column, by=list(map(str, columns.as_list(by)))
    )
    if unit is None and households is not None:
        raise InputError(
            f'{path} has targets for households. Read them with unit="household", for '
            '`household_targets`, and the others with unit="person".'
        )
    found = households if unit == "household" else persons
    if found is None:
        raise InputError(f"{path} has no targets for that unit.")
    return found


class BothTargets(NamedTuple):
    persons: Targets | None
    households: Targets | None

    def on_columns(self, known: Sequence[Hashable]) -> BothTargets:
        """With the names that a sample with these columns has for the variables."""
        margins = (
            [on_columns(x, known) for x in margins_of(each)] if each else None for each in self
        )
        return BothTargets(*(Targets(Margins(own)) if own else None for own in margins))


def read_both(
    path: Path,
    dialect: Dialect,
    variable: str | None = None,
    column: str | None = None,
    accounts: list[str] | None = None,
    by: Sequence[str] = (),
) -> BothTargets:
    """`accounts` gets a line on how each table was understood."""
    check_text("variable", variable)
    check_text("column", column)
    accounts = [] if accounts is None else accounts
    with listening():
        if path.suffix.lower() not in (".json", ".toml"):
            request = Request(variable, column, by, accounts=accounts)
            return _gathered(path, rows_of_sheets(path, dialect, request), by)
        if variable is not None or column is not None:
            raise InputError(
                f"{path.name} names all its variables. Leave out `variable` and `column`."
            )
        found = _gathered(
            path, rows_of_document(path.name, documents.load(path, dialect.encoding)), by
        )
        names = [margin.name for each in found if each for margin in margins_of(each)]
        accounts.append(f"{path.name}: targets by their keys; {some(names, 50)}.")
        return found


def _gathered(path: Path, rows: Iterable[Row], by: Sequence[str]) -> BothTargets:
    kept: list[Row] = []
    for row in rows:
        kept.append(row)
        limits.check(path, len(kept), limits.TARGETS, "targets", "Merge levels.")
    if not kept:
        raise InputError(f"{path.name} has no targets.")
    found = gathered(kept, bool(by))
    return BothTargets(*(Targets(Margins(found[x])) if found[x] else None for x in UNITS))


def columns_used(*targets: Targets | None) -> tuple[list[Hashable], list[Hashable]]:
    """The numeric and the categorical columns that the targets refer to."""
    margins = [margin for each in targets if each is not None for margin in margins_of(each)]
    numeric = [margin.amount for margin in margins if margin.amount is not None]
    numeric = [name for name in numeric if str(name).lower() != POPULATION]
    labels = [name for margin in margins for name in margin.variables]
    return numeric, labels + [name for margin in margins for name, _ in margin.among]
