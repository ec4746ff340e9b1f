"""The texts with which jobs and flags say what Python has other forms for."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

from calopt.convex.entropy import Entropy, PseudoHuber, Renyi
from calopt.errors import InputError
from calopt.files.targets.vocabulary import split_cross


def entropy_of(text: str) -> str | Entropy:
    """A name, renyi:ALPHA or pseudo_huber:M."""
    name, _, parameter = text.partition(":")
    family = {"renyi": Renyi, "pseudo_huber": PseudoHuber}.get(name.lower())
    if family is None:
        return text
    try:
        value = float(parameter)
    except ValueError:
        raise InputError(f"Give {name} its parameter, as in {name}:0.5.") from None
    entropy: Entropy = family(value)
    return entropy


def number_or_column(text: str | None) -> float | str | None:
    """A flag's value that may be a number, the name of a column, or `none`."""
    try:
        return None if text is None or text.lower() == "none" else float(text)
    except ValueError:
        return text


def crossed(given: Sequence[str], known: Iterable[object]) -> list[tuple[str, ...]]:
    """The columns of each text such as "a*b", unless that is the name of a column itself."""
    names = {str(name).strip().casefold() for name in known}
    return [(text,) if text.strip().casefold() in names else split_cross(text) for text in given]


def columns_in(given: Sequence[str], known: Iterable[object]) -> list[str]:
    """All the columns of such texts, in one list."""
    return [name for own in crossed(given, known) for name in own]


def in_either_reading(given: Sequence[str]) -> list[str]:
    """The columns that such texts may name, before the file's own are known."""
    return list(dict.fromkeys(name for text in given for name in (text, *split_cross(text))))


def labels_by_column(
    given: Sequence[str], known: Iterable[object], used: Sequence[Hashable]
) -> list[str] | dict[Hashable, list[str]]:
    """Labels for all the `used` columns, but for those that name their own, as "age=99" does."""
    names = {str(name).strip().casefold(): name for name in known}
    common, own = [], dict[Hashable, list[str]]()
    for text in given:
        name, equals, label = text.partition("=")
        if equals and (column := names.get(name.strip().casefold())) is not None:
            own.setdefault(column, []).append(label.strip())
        else:
            common.append(text)
    if not own:
        return common
    every = [names.get(str(name).strip().casefold(), name) for name in used if common]
    return {name: [*common, *own.get(name, ())] for name in (*every, *own)}


def levels_in(given: Sequence[str]) -> dict[str, list[str]]:
    """From texts such as "age=18-34,35+". Semicolons serve where the levels have commas."""
    pairs = [text.partition("=") for text in given]
    if not all(name.strip() and levels.strip() for name, _, levels in pairs):
        raise InputError("Give `levels` as a column and its levels, as in 'age=18-34,35-64,65+'.")
    return {
        x.strip(): [y.strip() for y in own.split(";" if ";" in own else ",")] for x, _, own in pairs
    }
