"""Reading a rig file, with its overrides."""

from __future__ import annotations

import codecs
import copy
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from firmware.errors import DesignError
from hil.catalog.rigs import built_in
from hil.core.errors import InputError, KeyProblem, nearest
from hil.rigfile.rig import FORMAT, Origin, Rig
from plant_sim.plant import ParameterError

MAX_BYTES = 4_000_000
_UNIT_SIGN = re.compile(rb"(?<![\x80-\xff])[\xb0-\xb3\xb5](?![\x80-\xff])")
_PLAIN_CAUSES = {"missing": "is missing", "model_type": "must be a table", "dict_type": "must be a table"}


def load_rig(source: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Rig:
    """A built-in name or a TOML file. `overrides` maps dotted keys to values."""
    return build_rig(read_rig(source), overrides)


def read_rig(source: str | os.PathLike[str]) -> Origin:
    """Parsed, and not yet checked. Paths in a built-in rig are relative to the current folder."""
    name = os.fspath(source)
    path = built_in().get(name, Path(name)) if isinstance(source, str) else Path(name)
    try:
        if not path.is_file():
            cause = "is not a file" if path.exists() else "no such file"
            raise InputError(f"{name}: {cause}, nor a built-in rig. {nearest(name, built_in())}")
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"{name}: is larger than the limit of {MAX_BYTES:,} bytes for a rig file")
        document = tomllib.loads(_decode(path.read_bytes()))
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror}") from error
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{name}: is not valid TOML: {error}") from error
    return Origin(name, Path(name).parent.resolve(), document)


def build_rig(origin: Origin, overrides: Mapping[str, Any] | None = None) -> Rig:
    """A rig from a parsed document. `build_rig(rig.origin, overrides)` varies an existing one."""
    document = copy.deepcopy(origin.document)
    with blaming(origin.source):
        for key, value in (overrides or {}).items():
            _override(document, key, copy.deepcopy(value))
        if document.get("format", FORMAT) != FORMAT:
            raise KeyProblem("format", f"is {document['format']!r}, and this release reads format {FORMAT}")
    try:
        rig = Rig.model_validate(document)
    except ValidationError as error:
        problems = dict.fromkeys(f"{origin.source}: {_problem(item)}" for item in error.errors())
        raise InputError("\n".join(list(problems)[:10])) from error
    rig._origin = Origin(origin.source, origin.folder, document)
    return rig


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """`KEY=VALUE`, where VALUE is TOML or else plain text."""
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


@contextmanager
def blaming(source: str) -> Iterator[None]:
    """Turn a wrong key, parameter or design into an `InputError` that names the rig file."""
    try:
        yield
    except (KeyProblem, DesignError) as error:
        raise InputError(f"{source}: {error}") from error
    except ParameterError as error:
        section = "" if error.name.partition(".")[0] in ("plant", "model") else "plant."
        raise InputError(f"{source}: {section}{error}") from error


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
            if re.search(rb"[\x80-\xff]", _UNIT_SIGN.sub(b"", content)):
                line = content.count(b"\n", 0, error.start) + 1
                raise UnicodeError(f"line {line} is not UTF-8. Save the file as UTF-8") from error
            text = content.decode("cp1252")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _override(document: dict[str, Any], key: str, value: Any) -> None:
    """A list is entered by position from 0, or by a requirement's id. None removes the key."""
    holder: Any = document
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


def _problem(item: Mapping[str, Any]) -> str:
    path = [str(part) for part in item["loc"] if part != "[key]"]
    error = item.get("ctx", {}).get("error")
    if isinstance(error, KeyProblem | ParameterError):
        return f"{'.'.join([*path, error.args[0]])}: {error.cause}"
    message = item["msg"].replace("Input should", "should").replace("Tuple", "List").replace("tuple", "list")
    cause = str(error) if error else _PLAIN_CAUSES.get(item["type"], f"{message}, not {item['input']!r:.60}")
    return f"{'.'.join(path)}: {cause}"
