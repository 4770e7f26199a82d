"""A rig file as plain TOML tables: reading it, overriding its keys, and writing it again."""

from __future__ import annotations

import codecs
import copy
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import tomli_w

from firmware.errors import DesignError
from hil.catalog.index import built_in_rigs
from hil.core.errors import InputError, KeyProblem, nearest
from plant_sim.plant import ParameterError

MAX_BYTES = 4_000_000

# °, ±, ², ³ and µ have the same byte in every Western code page of Windows.
_LONE_UNIT_SIGN = re.compile(rb"(?<![\x80-\xff])[\xb0-\xb3\xb5](?![\x80-\xff])")


@dataclass(frozen=True)
class Document:
    """A rig file that has been parsed, and not yet checked."""

    source: str
    """The file's path as given, or the built-in name."""
    folder: Path
    """What paths in the file are relative to."""
    tables: dict[str, Any]

    @property
    def text(self) -> str:
        """Its tables as TOML."""
        return tomli_w.dumps(self.tables)

    def with_overrides(self, overrides: Mapping[str, Any]) -> Document:
        """Return a copy with some dotted keys set. None removes a key."""
        tables = copy.deepcopy(self.tables)
        with locate_errors(self.source):
            for key, value in overrides.items():
                _override(tables, key, copy.deepcopy(value))
        return replace(self, tables=tables)


def read_document(source: str | os.PathLike[str]) -> Document:
    """Read a TOML file, or a built-in rig. Paths in a built-in rig are relative to the current folder."""
    name = os.fspath(source)
    path = built_in_rigs().get(name, Path(name)) if isinstance(source, str) else Path(name)
    try:
        if not path.is_file():
            cause = "is not a file" if path.exists() else "no such file"
            raise InputError(f"{name}: {cause}, nor a built-in rig. {nearest(name, built_in_rigs())}")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{name}: is larger than the limit of {MAX_BYTES:,} bytes for a rig file")
        return parse_document(name, Path(name).parent.resolve(), path.read_bytes())
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror}") from error


def parse_document(source: str, folder: Path, content: bytes) -> Document:
    """Parse the bytes of a rig file."""
    try:
        return Document(source, folder, tomllib.loads(_decode(content)))
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{source}: is not valid TOML: {error}") from error


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Parse each `KEY=VALUE`, where VALUE is TOML or else plain text."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (key and equals):
            raise InputError(f"--set {assignment}: write KEY=VALUE, as in loop.gain=1.3")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):
            overrides[key] = text
    return overrides


def dotted_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    """Flatten nested tables, since TOML reads `loop.gain = 2` as a table within a table."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict) and value:
            flat |= {f"{key}.{inner}": leaf for inner, leaf in dotted_keys(value).items()}
        else:
            flat[key] = value
    return flat


@contextmanager
def locate_errors(source: str) -> Iterator[None]:
    """Turn a wrong key, parameter or design into an `InputError` that names the rig file."""
    try:
        yield
    except (KeyProblem, DesignError) as error:
        raise InputError(f"{source}: {error}") from error
    except ParameterError as error:
        table = "" if error.name.partition(".")[0] in ("plant", "model") else "plant."
        raise InputError(f"{source}: {table}{error}") from error


def _decode(content: bytes) -> str:
    """UTF-8, UTF-16 with or without its mark, or Windows' ANSI where it holds only signs such as ° and µ."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16")
    elif b"\0" in content[:2]:
        text = content.decode("utf-16-le" if content[0] else "utf-16-be")
    else:
        try:
            text = content.decode("utf-8-sig")
        except UnicodeDecodeError as error:
            # Letters differ from one code page to the next, and nothing in the file says which it is.
            if not _LONE_UNIT_SIGN.sub(b"", content).isascii():
                line = content.count(b"\n", 0, error.start) + 1
                raise UnicodeError(f"line {line} is not UTF-8. Save the file as UTF-8") from error
            text = content.decode("cp1252")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _override(tables: dict[str, Any], key: str, value: Any) -> None:
    """A list is entered by position from 0, or by a requirement's id."""
    holder: Any = tables
    *path, last = key.split(".")
    for part in path:
        holder = holder.setdefault(part, {}) if isinstance(holder, dict) else holder[_position(holder, part, key)]
    place = last if isinstance(holder, dict) else _position(holder, last, key)
    holder[place] = value
    if value is None:
        del holder[place]


def _position(items: object, part: str, key: str) -> int:
    if not isinstance(items, list):
        raise KeyProblem(key, f"cannot be set: what comes before {part} is a value, not a table")
    for position, item in enumerate(items):
        if isinstance(item, dict) and item.get("id") == part:
            return position
    if part.isdecimal() and int(part) < len(items):
        return int(part)
    raise KeyProblem(key, f"cannot be set: the list has no item {part}. Its {len(items)} items count from 0")
