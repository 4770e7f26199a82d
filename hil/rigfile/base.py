"""What every section of a rig file is made of."""

from __future__ import annotations

import importlib
import pkgutil
import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from hil.core.errors import KeyProblem, nearest

SECONDS = {"us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_DURATION = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*([a-zµ]+)\s*")
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")
_LARGEST = 1e30


def parse_duration(text: object) -> float:
    """Seconds."""
    match = _DURATION.fullmatch(text) if isinstance(text, str) else None
    if not match or match[2] not in SECONDS:
        raise ValueError(f'{text!r} is not a duration. Write a number and a unit (us, ms, s, min, h, d), as in "2 s"')
    if float(match[1]) < 0:
        raise ValueError(f"{text!r} is negative")
    return float(match[1]) * SECONDS[match[2]]


def duration_text(seconds: float) -> str:
    """For people: three digits, in the unit that suits."""
    for unit, least in (("d", 3), ("h", 3), ("min", 2), ("s", 1), ("ms", 1)):
        if abs(seconds) >= least * SECONDS[unit]:
            return f"{seconds / SECONDS[unit]:.3g} {unit}"
    return f"{seconds * 1e6:.3g} us" if seconds else "0 s"


def _name(text: str) -> str:
    if not _NAME.fullmatch(text):
        raise ValueError(f"{text!r} cannot name a signal. Use up to 40 letters, digits and _, starting with a letter")
    return text


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"[{pair[0]:g}, {pair[1]:g}] must run from low to high")
    return pair


def as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Number = Annotated[float, Field(strict=True, allow_inf_nan=False, ge=-_LARGEST, le=_LARGEST)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, Field(strict=True, ge=0)]
Flag = Annotated[bool, Field(strict=True)]
Duration = Annotated[float, BeforeValidator(parse_duration)]
"""Written with a unit, held in seconds."""
Period = Annotated[Duration, Field(gt=0)]
Name = Annotated[str, AfterValidator(_name)]
Names = Annotated[list[Name], BeforeValidator(as_list)]
"""One name, or a list."""
Range = Annotated[tuple[Number, Number], AfterValidator(_rising)]


class Section(BaseModel):
    """A table of a rig file. A validator raises `KeyProblem` to blame one of its keys."""

    model_config = ConfigDict(frozen=True, protected_namespaces=(), defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise KeyProblem(str(key), f"unknown key. {nearest(str(key), cls.model_fields)}")
        return data


def plugin_names(package: str) -> list[str]:
    modules = pkgutil.iter_modules(importlib.import_module(package).__path__)
    return sorted(module.name.replace("_", "-") for module in modules if not module.name.startswith("_"))


def plugin_section(package: str, key: str, data: object) -> Any:
    """Validate a table with the `Settings` of the module that its `key` names."""
    if not isinstance(data, dict):
        raise ValueError("must be a table")
    name, known = data.get(key), plugin_names(package)
    if name not in known:
        cause = "is missing." if name is None else f"{name!r} is unknown. {nearest(str(name), known)}"
        raise KeyProblem(key, f"{cause} The choices are {', '.join(known)}")
    return importlib.import_module(f"{package}.{str(name).replace('-', '_')}").Settings.model_validate(data)
