"""Results as text or JSON, and the library's messages with their options as flags or keys of a job."""

from __future__ import annotations

import ast
import json
import re
import shlex
from collections.abc import Mapping
from typing import Any

import click

from calopt.calibration.posing.methods import METHODS
from calopt.files.targets.vocabulary import CROSS
from calopt.guesses import heard
from calopt.jobs import schema
from calopt.jobs.pipeline import Pipeline
from calopt.jobs.record import plain

# An option with a value, as messages write it. Text in single quotes is the user's own.
_START = r"(?<![\w'-])"
_VALUE = r'"[^"]*"|\([^()]*\)|\[[^\[\]]*\]|True\b|False\b|-?\d+(?:\.\d+)?(?:e[+-]?\d+)?'
_SETTING = re.compile(rf"{_START}([a-z_]+)=({_VALUE})")

_SECTIONS: dict[str, type[schema.Section]] = {
    "[calibration]": schema.CalibrationSection,
    "[design]": schema.DesignSection,
    "[replicates]": schema.Replicates,
    "[[estimates]]": schema.Wanted,
    "[tables]": schema.Tables,
}
_STEPS = {"[calibration]": "the calibrate step", "[replicates]": "the replicate step"}
_HAS_STEPS = "calopt.steps"

# The keys of a targets file, whose flags start with --targets.
_OF_TARGETS = ("variable", "column")

# What has no option, but another form outside Python.
_PHRASES = {
    "Between(0, None)": "a blank cell",
    "use `among`": "use a column `among`",
    "call .compute() first": "give the sample as one file",
    "Use `proportion`": 'Use statistic="proportion"',
    "give a mapping from level to count": "give a target for each level",
    "or in a mapping from each group to its own targets": "such as group*variable",
    "`misses`": "the table of misses",
}


def in_its_syntax(pipeline: Pipeline) -> Pipeline:
    """The job, in whose version later messages name the keys."""
    click.get_current_context().meta[_HAS_STEPS] = bool(pipeline.job.steps)
    return pipeline


def show(as_json: bool, record: Mapping[str, object], *results: object) -> None:
    """Print the record as JSON, or the results as text."""
    if as_json:
        click.echo(json.dumps(plain({**record, "warnings": heard()}), indent=2))
    else:
        command = click.get_current_context().command
        click.echo(in_syntax_of(command, "\n\n".join(map(str, results)), names=False))


def in_syntax_of(command: click.Command, message: str, names: bool = True) -> str:
    """The message for a user of this command. With `names`, options without a value change too."""
    flags = _flags(command)
    if command.name == "check":  # what it finds is put right in the flags of calibrate
        group: Any = click.get_current_context().find_root().command
        flags = _flags(group.commands["calibrate"])
    if "targets_column" in flags:
        flags["sheet"] = flags[
            "targets_sheet" if "sheet=" in message and "The targets of" in message else "sheet"
        ]
        flags |= {key: flags[f"targets_{key}"] for key in _OF_TARGETS}
    for phrase, other in _PHRASES.items():
        message = message.replace(phrase, other)

    def setting(found: re.Match[str]) -> str:
        try:
            name, value = found[1], ast.literal_eval(found[2])
        except (ValueError, SyntaxError):
            return found[0]
        if command.name == "run" or (
            command.name == "estimate" and (name not in flags or value == "spread")
        ):
            return _as_key(name, value) or found[0]
        omitting = value == "omit" or (value == "spread" and name not in flags)
        if name == "missing" and omitting and "omit_missing" in flags:
            return flags["omit_missing"]
        if (name, value) == ("keep_targets", False) and "give_up_targets" in flags:
            return flags["give_up_targets"]
        if (name, value) == ("ratio_bounds", "auto") and "auto_bounds" in flags:
            return flags["auto_bounds"]
        return _as_flag(name, flags[name], value) if name in flags else found[0]

    message = _SETTING.sub(setting, message)
    for name, flag in flags.items() if names else ():
        message = re.sub(rf"`{name}`", flag, message)
        message = re.sub(rf"{_START}{name}=", f"{flag} ", message)
        if "_" in name:
            message = re.sub(rf"{_START}{name}\b(?! =)", flag, message)
    return message


def _flags(command: click.Command) -> dict[str, str]:
    options = [each for each in command.params if isinstance(each, click.Option)]
    flags = {each.opts[0].removeprefix("--").replace("-", "_"): each.opts[0] for each in options}
    return flags | {x.name: x.opts[0] for x in options if x.name in ("missing_levels", "questions")}


def _words(name: str, value: object) -> object:
    """The value as a job or a command has it: crossed columns in one word, and None as a word."""
    if isinstance(value, tuple) and name in ("strata", "clusters"):
        return CROSS.join(value)
    if isinstance(value, tuple | list):
        return [_words(name, item) for item in value]
    return "none" if value is None else value


def _as_flag(name: str, flag: str, value: object) -> str:
    words = _words(name, value)
    if value is True:
        return flag
    if isinstance(value, list) and isinstance(words, list):  # one for each stage
        return " ".join(f"{flag} {shlex.quote(str(word))}" for word in words)
    return shlex.join([flag, *map(str, words if isinstance(words, list) else [words])])


def _as_key(name: str, value: object) -> str | None:
    sections = [section for section, model in _SECTIONS.items() if name in model.model_fields]
    if value == "omit":
        sections = ["[[estimates]]"]
    if name == "keep_targets":
        return "keep_targets = false"
    if name in _OF_TARGETS:
        return f"targets = {{file = …, {name} = {json.dumps(value, ensure_ascii=False)}}}"
    if not sections:
        return None
    place = sections[0]
    place = _STEPS.get(place, place) if click.get_current_context().meta.get(_HAS_STEPS) else place
    where = "" if name == "method" and value not in METHODS else f" in {place}"
    return f"{name} = {json.dumps(_words(name, value), ensure_ascii=False)}{where}"
