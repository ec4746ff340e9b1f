"""Codes such as 99 or −9 that stand for no answer in a column of amounts."""

from __future__ import annotations

import json
import re
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from calopt.convex.arrays import Floats, Mask
from calopt.errors import InputError
from calopt.tables import columns
from calopt.tables.bands import band_of
from calopt.tables.labels import as_number, spelt, value_labels
from calopt.wording import number, quote, some

_CODE = re.compile(r"9+[6-9]|-[1-9]|-9+[6-9]")


def states(label: Hashable, code: float) -> bool:
    """Whether a value label says the amount that its code is, as "97 or older" does."""
    numbers = re.findall(r"-?\d+(?:\.\d+)?", str(label).replace(",", ""))
    return bool(band_of(label)) or code in map(float, numbers)


class GapCodes(NamedTuple):
    """Those at either end of a column, and apart from its other values.

    Attributes:
        labelled: With their value labels, which say something else than an amount.
        bare: Those that only look like such codes.
    """

    labelled: Mapping[float, str]
    bare: list[float]

    @classmethod
    def of(cls, data: pd.DataFrame, name: Hashable, values: Floats) -> GapCodes:
        """`values` are those of the rows that count, with NaN for gaps."""
        pairs = ((as_number(code), label) for code, label in value_labels(data, name))
        worded = {code: label for code, label in pairs if code and not states(label, code)}
        ends = [np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)]
        if not any(x in worded or _CODE.fullmatch(spelt(x)) for x in ends):
            return cls({}, [])
        distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        found: list[float] = []
        for own, rows in ((distinct, counts), (distinct[::-1], counts[::-1])):
            run = [x in worded or bool(_CODE.fullmatch(spelt(x))) for x in own[:5].tolist()]
            size = min([*run, False].index(False), len(own) - 2)
            cuts = (
                k for k in range(size, 0, -1) if _apart(own[k - 1], own[k], rows[:k].sum(), worded)
            )
            found += own[: next(cuts, 0)].tolist()
        return cls({x: worded[x] for x in found if x in worded}, sorted(set(found) - set(worded)))

    def refuse(self, name: Hashable, way: str | None = None) -> None:
        """Raise if it has labelled ones. The `way` out is by default that of `calibrate`."""
        if self.labelled:
            labels = json.dumps(list(self.labelled.values()), ensure_ascii=False)
            way = way or f'pass missing_levels={labels} and missing="spread"'
            raise InputError(
                f"In {quote(name)}, the code "
                f"{some([number(x) for x in self.labelled], quoted=False)} has "
                f"the label {some(list(self.labelled.values()))}, and would count as an amount. If it is "
                f"one, take off its label. If it means no answer, {way}."
            )

    def notes(self, name: Hashable, where: str) -> list[str]:
        """The note on the bare ones."""
        codes = json.dumps([spelt(x) for x in self.bare])
        return [
            f"In {quote(name)}, {where} holds "
            f"{some([number(x) for x in self.bare], quoted=False)}, which "
            f"may be a code for no answer. If so, pass missing_levels={codes}."
        ] * bool(self.bare)


def amounts_in(data: pd.DataFrame, name: Hashable, role: str, live: Mask | None) -> Floats:
    """The finite numbers of a column, in which no labelled code stands for a gap."""
    values, own = columns.numbers(data, name, role, live), columns.spelling(data, name)
    if value_labels(data, own):
        found = GapCodes.of(data, own, values if live is None else values[live])
        found.refuse(name, "impute those rows, or cut the column into classes")
    return values


def _apart(code: float, nearest: float, rows: int, worded: Mapping[float, str]) -> bool:
    if code < 0:
        return nearest >= 0
    if code in worded:
        return code > nearest + 1 or (code > nearest and bool(_CODE.fullmatch(spelt(code))))
    return code > nearest * (1.05 if rows > 1 else 1.5)
