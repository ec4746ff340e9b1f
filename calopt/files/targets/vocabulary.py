"""The words with which tables of targets head their columns, and name their variables."""

from __future__ import annotations

import functools
import re
from typing import Any, TypeAlias

from calopt.tables.sums import speaks_of_a_sum

CROSS = "*"

# calopt's own columns.
LABELS = ("variable", "level", "of", "unit", "among")
VALUES = ("total", "share", "percent")
TERMS = ("tolerance", "importance")  # whatever the unit of their row
NUMBERS = (*VALUES, "low", "high", "se", "published_se", *TERMS)
COLUMNS = (*LABELS, *NUMBERS)
REMARKS = ("note", "notes", "comment", "remarks", "source", "label")
_OWN = {name: name for name in COLUMNS} | {
    "count": "total",
    "percentage": "percent",
    "%": "percent",
    "published se": "published_se",
}

# Figures whose heading does not say whether they are counts or shares.
EITHER = "either"
MAIN = (*VALUES, EITHER)
ASIDE = "aside"

# Where a target stands, for messages; its cells by column; and what an interval there is of.
# A percentage has been divided by 100, and a level is text or a tuple of texts. It may also have its
# `group` and its `sheet`, and say that its figures are `blank`.
Row: TypeAlias = tuple[str, dict[str, Any], str]

YEAR = re.compile(r"(19|20)\d\d")
# Text that a spreadsheet would run, after any apostrophes that guard it.
FORMULA = re.compile(r"'*(?:[=+@]|-(?![\d.]+$))")

_KINDS = {
    ASIDE: r"margin of error|\bmoe\b|standard error|std\.? ?err|\bcv\b|flag|status|footnote|cumul"
    r"|^comments$|^remark$|^sources$|^cum\b|\b(ci|rse|rank)\b|confidence|\b(lower|upper) \d\d"
    r"|^record (offset|count)$",
    "percent": r"%|per ?cent|\bpct\b|^perc$|prozent|pourcent|porcent",
    "share": r"\bshares?\b|proportion|\bprop\b|fraction|relative freq",
    "total": r"\bcounts?\b|\bfreq\b|frequenc|\bnumbers?\b|\btotals?\b|^n$"
    r"|^persons$|^people$|anzahl|effectif",
    EITHER: r"\btargets?\b|^values?$|\bpop\b|population|estimate|^obs value$|^observation$|^weights?$"
    r"|^universe$|benchmark|control|^quota$|^margin$|^sum of|anteil",
}
VARIABLES_FOR_SURE = frozenset(
    "variable variables var varname variable_name question dimension characteristic "  # noqa: SIM905
    "characteristics demographic demographics attribute".split()
) | {"variable name"}
VARIABLE_WORDS = VARIABLES_FOR_SURE | {
    "factor",
    "field",
    "column",
    "name",
    "margin",
    "group",
    "category",
}
LEVEL_WORDS = frozenset(
    "level levels category categories value values label labels code answer option response group "  # noqa: SIM905
    "subgroup class subcategory modality item var1".split()
) | {"row labels", "label (grouping)", "value label", "subject"}

_STATISTICS = {"(mean)": ("shares", None), "(sd)": ("sds", None), "(median)": ("quantiles", 0.5)}
_QUANTILE = re.compile(r"\(quantile (\d*[.,]?\d+(?:e-\d+)?)( ?%)?\)")
_ABOUT = re.compile(
    r"year|date|wave|version|updated|last updated?|created|time|period|source|author|units?|n|page"
)
_BASE = re.compile(r"((un)?weighted )?(base|sample size)\b.{0,30}|(un)?weighted n")
_WHOLE = re.compile(r"(?i)\(?(population|universe)( size)?\)?:?")
_NO_NAME = re.compile(
    r"(?i)(sheet|tabelle|feuil|feuille|hoja|blad|table|data|targets?|totals?|margins?|population"
    r"|census|weights?|export|book|.?)[ _]?\d*"
)


def split_cross(text: str) -> tuple[str, ...]:
    """The names or labels in a text such as "sex * age"."""
    return tuple(part.strip() for part in text.split(CROSS))


def statistic_in(level: object) -> tuple[str, float | None] | None:
    """For a level such as "(sd)" or "(quantile 0.9)", its argument of `Targets` and its order."""
    text = level.strip().casefold() if isinstance(level, str) else ""
    if found := _QUANTILE.fullmatch(text):
        return "quantiles", float(found[1].replace(",", ".")) / (100 if found[2] else 1)
    return _STATISTICS.get(text)


def own_role(heading: str) -> str | None:
    """Which of calopt's own columns it is."""
    return _OWN.get(heading.casefold())


@functools.lru_cache(maxsize=1024)
def figure_role(heading: str) -> str | None:
    """What the figures below it would be, or `ASIDE` for what is never a target."""
    if (own := own_role(heading)) is not None:
        return own if own in NUMBERS else None
    # The Census Bureau puts the area first, as in Ohio!!Total!!Estimate.
    words = " ".join(heading.casefold().replace("_", " ").split("!!")[-2:])
    if words in REMARKS[:-1]:
        return ASIDE
    return next((role for role, form in _KINDS.items() if re.search(form, words[:200])), None)


def is_about_the_table(key: str, below: bool) -> bool:
    """Whether it starts a line such as "Year, 2021" above a table, or "Base, 1000" below one."""
    key = key.casefold().rstrip(": ")
    return bool(_BASE.fullmatch(key) or (not below and _ABOUT.fullmatch(key)))


def names_the_population(label: str) -> bool:
    return bool(_WHOLE.fullmatch(label))


def names_the_whole(label: str) -> bool:
    return speaks_of_a_sum(label) or names_the_population(label)


def without_office_marks(heading: str) -> str:
    """The name in "SEX (Labels)", "Sex (2 categories)" or C_SEX_NAME."""
    if found := re.fullmatch(r"C\d*_(\w+)_NAME", heading):
        return found[1]
    return re.sub(r"(?i) ?\((labels|codes|\d+ categories)\)$", "", heading)


def names_in(title: str, last: bool = True) -> list[str]:
    """The variables that a title such as "Table 2: Population by age group (%)" may name, best first.

    With `last`, what stands before a "by" is taken for the thing that is counted.
    """
    if len(title) > 200:
        return []
    bare = re.sub(r"(?i)^(table ?[\w.]{1,8}|[a-z]{1,3}\d{3}\w{0,4}|q?\d+\.)[ :.–—-]+", "", title)
    bare = re.sub(r"(?i)(\s?[(\[][^()\[\]]*[)\]]|[ :,]+(in )?(%|percent)|:)$", "", bare).strip()
    bare = re.sub(r"(?i)^targets?( for |[ _-])|[ _-](targets?|margins?|totals)$", "", bare)
    found = (re.sub(r"(?i)^(.* )?by ", "", bare) if last else bare, title)
    return [name for name in dict.fromkeys(found) if name]


def is_a_name(title: str) -> bool:
    """Whether a title, or the name of a sheet or a file, looks like that of a variable."""
    bare = next(iter(names_in(title)), "")
    return not (_NO_NAME.fullmatch(bare) or re.search(r"\d{4}", bare) or len(bare.split()) > 4)
