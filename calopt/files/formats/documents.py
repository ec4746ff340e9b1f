"""JSON and TOML files, as plain data."""

from __future__ import annotations

import json
import tomllib
from pathlib import Path

from calopt.errors import InputError
from calopt.files.formats import limits
from calopt.files.formats.text import decoded
from calopt.wording import quote


def load(path: Path, encoding: str | None = None) -> object:
    """The content of a JSON file, or of a TOML file if the name has any other ending."""
    size = path.stat().st_size if path.is_file() else 0
    limits.check(path, size, limits.DOCUMENT_BYTES, "bytes", "Use a CSV file.")
    text, is_json = decoded(path, encoding), path.suffix.lower() == ".json"
    try:
        content = json.loads(text, object_pairs_hook=_once) if is_json else tomllib.loads(text)
    except ValueError as error:
        kind = "JSON" if is_json else "TOML"
        raise InputError(f"{path.name} is not valid {kind}: {error}. Correct it there.") from error
    except RecursionError:
        content, depth = None, limits.NESTING + 1
    else:
        depth = _depth(content)
    limits.check(path, depth, limits.NESTING, "levels of nesting", "Flatten it.")
    return content


def _once(pairs: list[tuple[str, object]]) -> dict[str, object]:
    found: dict[str, object] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"the key {quote(key)} appears twice")
        found[key] = value
    return found


def _depth(content: object) -> int:
    depth, layer = 0, [content]
    while layer := [x for x in layer if isinstance(x, dict | list)]:
        layer = [item for x in layer for item in (x.values() if isinstance(x, dict) else x)]
        depth += 1
    return depth
