"""The numbers in which SPSS, Stata and SAS store dates and times."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from calopt.convex.arrays import Floats

Moments: TypeAlias = NDArray[np.datetime64] | NDArray[np.timedelta64]
Kind: TypeAlias = Literal["date", "timestamp", "duration"]

DAY = 86_400
# The days from each program's first day to 1970.
SPSS, STATA = 141_428, 3_653

_REACH = 9e12  # the seconds that a count of microseconds holds
# The months that began with a leap second just past, which Stata's %tC counts.
_LEAPS = np.array(
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 "  # noqa: SIM905
    "1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 "
    "2006-01 2009-01 2012-07 2015-07 2017-01".split(),
    dtype="M8[s]",
).astype(float)


@dataclass(frozen=True)
class Clock:
    """Attributes:
    start: The days from its zero to 1970.
    unit: In seconds.
    periods: If it counts weeks, months, quarters or half-years from 1960, how many a year has.
    leaps: Whether it counts leap seconds.
    """

    kind: Kind
    start: int = 0
    unit: float = 1
    periods: int = 0
    leaps: bool = False

    def moments(self, numbers: Floats) -> Moments:
        """In microseconds; a period is its first day. NaT for a number beyond their reach."""
        with np.errstate(all="ignore"):
            seconds = self._first_days(numbers) if self.periods else numbers * self.unit
            seconds = seconds - self.start * DAY * (not self.periods)
        if self.leaps:
            seconds = seconds - np.searchsorted(_LEAPS + np.arange(1, 28), seconds, "right")
        known = np.abs(seconds) < _REACH
        whole, part = np.divmod(np.where(known, seconds, 0), 1)
        # A double holds the seconds since 1582 only to a few microseconds.
        ticks = whole.astype(np.int64) * 10**6 + np.round(part * 1e5).astype(np.int64) * 10
        ticks[~known] = np.iinfo(np.int64).min
        return ticks.view("m8[us]" if self.kind == "duration" else "M8[us]")

    def numbers(self, moments: Moments) -> Floats:
        """The reverse, for a clock without periods or leap seconds."""
        whole, part = np.divmod(moments.astype(f"{moments.dtype.kind}8[us]").view(np.int64), 10**6)
        numbers = (whole + self.start * DAY) / self.unit + part / (1e6 * self.unit)
        return np.where(np.isnat(moments), np.nan, numbers)

    def _first_days(self, numbers: Floats) -> Floats:
        known = np.abs(numbers) < 1e6
        years, part = np.divmod(np.where(known, numbers, 0).astype(np.int64), self.periods)
        months = 12 * (years - 10) + part * (12 // self.periods)
        days = months.astype("M8[M]").astype("M8[D]").astype(float) + 7 * part * (self.periods > 12)
        return np.where(known, days * DAY, np.nan)


_SAS_DATES = (
    r"(NL)?DATE[A-Z]*|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|JUL(DAY|IAN)"
    r"|MON(NAME|TH|YY)|QTRR?|WEEK(DAT[EX]|DAY|[UVW])|WORDDAT[EX]|YEAR|YYMON|YYWEEK[UVW]"
    r"|([BE]|IS)8601DA|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO"
)
_SAS_MOMENTS = (
    r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|NLDATM[A-Z]*|([BE]|IS)8601(D[NTXZ]|LX)|[A-Z]{3}DFDT"
)
_SAS_TIMES = r"TIME(AMPM)?|HHMM|HOUR|MMSS|TOD|NLTIM(E|AP)|([BE]|IS)8601(T[MXZ]|LZ)"
_CLOCKS = {
    "SPSS": {
        r"([AEJS]?DATE|QYR|MOYR|WKYR)[\d.]*": Clock("date", SPSS),
        r"(DATETIME|YMDHMS)[\d.]*": Clock("timestamp", SPSS),
        r"[DM]?TIME[\d.]*": Clock("duration"),
    },
    "Stata": {
        r"%-?t?d.*": Clock("date", STATA, DAY),
        r"%-?tc[Hh]{2}[:_.MSmsAaPp]*": Clock("duration", unit=1e-3),
        r"%-?tc.*": Clock("timestamp", STATA, 1e-3),
        r"%-?tC.*": Clock("timestamp", STATA, 1e-3, leaps=True),
        **{
            f"%-?t{x}.*": Clock("date", periods=n)
            for x, n in {"w": 52, "m": 12, "q": 4, "h": 2}.items()
        },
    },
    "SAS": {
        rf"({_SAS_MOMENTS})[\d.]*": Clock("timestamp", STATA),
        rf"({_SAS_DATES})[\d.]*": Clock("date", STATA, DAY),
        rf"({_SAS_TIMES})[\d.]*": Clock("duration"),
    },
}


def clock_of(program: str, display: str | None) -> Clock | None:
    """The clock that a display format of that program implies, if any."""
    shown = (display or "") if program == "Stata" else (display or "").upper()
    return next((x for form, x in _CLOCKS[program].items() if re.fullmatch(form, shown)), None)
