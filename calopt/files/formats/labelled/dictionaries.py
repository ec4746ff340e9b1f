"""The parts of SPSS and Stata files that pyreadstat does not show or cannot write."""

from __future__ import annotations

import re
import struct
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import BinaryIO

from calopt.files.portable import Losses

# By subtype, the extension records of SPSS that are lost. Every variable has the attribute of its role.
_EXTENSIONS = {
    5: "variable sets",
    17: "attributes of the file",
    19: "extended multiple response sets",
}
_ATTRIBUTES, _USUAL_ROLE = 18, b"$@Role('0'\n)"
# The places in Stata's map: of the characteristics, and of the data after them.
_CHARACTERISTICS, _DATA, _PLACES = 8, 9, 14
_BLOCK = 1 << 20


def _start(path: Path | None) -> bytes:
    if path is None:
        return b""
    with path.open("rb") as file:
        return file.read(1000)


def is_compressed(path: Path | None) -> bool:
    """Whether it is an SPSS file with compressed rows."""
    start = _start(path)
    return start.startswith(b"$FL") and any(start[72:76])


def name_extensions(source: Path, losses: Losses) -> None:
    """Say what an SPSS file has that its copy has not."""
    start = _start(source)
    if not start.startswith(b"$FL"):
        return
    if any(start[76:80]):
        losses.add("It is no longer weighted by a variable, as its source was. Use WEIGHT BY.")
    with source.open("rb") as file:
        for subtype, content in _extensions(file, "<" if start[64] else ">"):
            if subtype in _EXTENSIONS:
                losses.add(f"The {_EXTENSIONS[subtype]} are lost.")
            for part in content.split(b"\n)/") if subtype == _ATTRIBUTES else ():
                name, _, own = (part.removesuffix(b"\n)") + b"\n)").partition(b":")
                if own not in (_USUAL_ROLE, b""):
                    losses.add(
                        "The role or attributes of {} are lost.", name.decode(errors="replace")
                    )


def _extensions(file: BinaryIO, order: str) -> Iterator[tuple[int, bytes]]:
    def numbers(count: int) -> tuple[int, ...]:
        return struct.unpack(f"{order}{count}i", file.read(4 * count))

    file.seek(176)
    while (kind := numbers(1)[0]) in (2, 3, 4, 6, 7):
        if kind == 2:  # a variable
            _, labelled, missing, *_ = numbers(7)
            file.seek((-(-numbers(1)[0] // 4) * 4 if labelled else 0) + 8 * abs(missing), 1)
        elif kind == 3:  # value labels
            for _ in range(numbers(1)[0]):
                file.seek((file.read(9)[8] + 8) // 8 * 8 - 1, 1)
        elif kind == 7:
            subtype, size, count = numbers(3)
            yield subtype, file.read(size * count)
        else:  # the variables that have those labels, or lines of notes
            file.seek(numbers(1)[0] * (4 if kind == 4 else 80), 1)


def stata_release(path: Path | None) -> int | None:
    start = _start(path)
    found = re.match(rb"<stata_dta><header><release>(\d+)", start)
    return int(found[1]) if found else start[0] if start else None


def _map(path: Path) -> tuple[int, str, list[int]]:
    """Where a file of Stata 13 or later has its map; its byte order; and the places in it."""
    start = _start(path)
    at, order = start.rindex(b"</header><map>") + 14, "<" if b"<byteorder>LSF" in start else ">"
    return at, order, list(struct.unpack_from(f"{order}{_PLACES}Q", start, at))


def copy_notes(source: Path | None, out: Path, names: Collection[str]) -> bool:
    """Give a Stata file the notes and other characteristics of its source, if both can have them."""
    release = stata_release(source) or 0
    if source is None or min(release, stata_release(out) or 0) < 117:
        return False
    (_, their_order, theirs), (at, order, ours) = _map(source), _map(out)
    with source.open("rb") as file:
        file.seek(theirs[_CHARACTERISTICS] + len(b"<characteristics>"))
        # Each has the name of a variable, its own name, and its text.
        old, new = (33 if x == 117 else 129 for x in (release, stata_release(out)))
        owners, found = {"_dta", *names}, b""
        while file.read(4) == b"<ch>":
            content = file.read(struct.unpack(f"{their_order}I", file.read(4))[0] + 5)[:-5]
            parts = [content[:old].partition(b"\0")[0], content[old : 2 * old].partition(b"\0")[0]]
            text = content[2 * old :]
            if old != new:
                text = text.decode("cp1252", "replace").encode()
            if parts[0].decode(errors="replace") in owners:
                content = b"".join(x.ljust(new, b"\0") for x in parts) + text
                found += b"<ch>" + struct.pack(f"{order}I", len(content)) + content + b"</ch>"
    if found:
        place = ours[_CHARACTERISTICS] + len(b"<characteristics>")
        ours[_DATA:] = [x + len(found) for x in ours[_DATA:]]
        _insert(out, place, found)
        with out.open("r+b") as file:
            file.seek(at)
            file.write(struct.pack(f"{order}{_PLACES}Q", *ours))
    return True


def _insert(path: Path, place: int, content: bytes) -> None:
    with path.open("r+b") as file:
        for end in range(file.seek(0, 2), place, -_BLOCK):
            start = file.seek(max(end - _BLOCK, place))
            part = file.read(end - start)
            file.seek(start + len(content))
            file.write(part)
        file.seek(place)
        file.write(content)
