"""python-control systems, written into a rig file's document."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import control

from hil.core.durations import parse_duration
from hil.core.errors import InputError
from hil.rigfile.document import Document

# The keys of the file that a system does not replace.
_KEPT = {"plant": ("input", "output", "delay"), "controller": ("bumpless_start",)}


def with_systems(document: Document, **systems: Any) -> Document:
    """Let each system replace the table of its name. A plant keeps the file's signal names and dead time."""
    tables = dict(document.tables)
    for key, system in systems.items():
        if system is None:
            continue
        if not isinstance(system, control.TransferFunction | control.StateSpace):
            raise InputError(f"{key}: must be a python-control TransferFunction or StateSpace")
        old = tables[key] if isinstance(tables.get(key), dict) else {}
        kind, table = _table(key, system)
        if system.isdtime(strict=True):
            _check_sample_time(key, system.dt, tables.get("sample_time"))
            table["discrete"] = True
        kept = {name: old[name] for name in _KEPT[key] if name in old}
        tables[key] = {"model" if key == "plant" else "law": kind, **table, **kept}
    return replace(document, tables=tables)


def _table(key: str, system: Any) -> tuple[str, dict[str, Any]]:
    if isinstance(system, control.StateSpace) and system.nstates:
        return "state-space", {name: getattr(system, name).astype(float).tolist() for name in "ABCD"}
    if not system.issiso():
        raise InputError(f"{key}: give a system with several inputs or outputs as a StateSpace")
    ratio = control.tf(system)
    return "transfer-function", {name: getattr(ratio, name)[0][0].astype(float).tolist() for name in ("num", "den")}


def _check_sample_time(key: str, dt: float | bool, written: object) -> None:
    try:
        if dt is True or math.isclose(dt, parse_duration(written)):
            return
    except ValueError as error:
        raise InputError(f"sample_time: {error}") from error
    raise InputError(f"{key}: its sample time is {dt:g} s, and the rig's is {written}")
