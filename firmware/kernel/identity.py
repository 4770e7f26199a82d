"""The number by which a flashed device is recognised: a hash of what its kernel computes, and how often.

It covers the sample time, the ports' names, every scale, coefficient and initial value, and every operation. It does
not cover comments, the names of internal variables, the language, or the code around the kernel.
"""

from __future__ import annotations

import functools
import hashlib
import json
from dataclasses import fields, is_dataclass

import numpy as np

from firmware.kernel.program import Kernel, Slice, Variable

# Flashed boards report a hash of this layout, so it never changes.
_FORMAT = 1
_IDENTITY_BYTES = 8
# A run asks for the identity of the same few kernels many times.
_CACHED_KERNELS = 8


def digest(content: bytes) -> int:
    """Compute the first 64 bits of the SHA-256."""
    return int.from_bytes(hashlib.sha256(content).digest()[:_IDENTITY_BYTES])


@functools.lru_cache(_CACHED_KERNELS)
def identity(kernel: Kernel) -> int:
    """Compute a firmware's identity, which is the same on every target."""
    return digest(canonical_form(kernel))


def canonical_form(kernel: Kernel) -> bytes:
    """Write all that the identity covers, as JSON. An operation names a variable by its position in the list."""
    positions = {variable: position for position, variable in enumerate(kernel.variables)}
    document = {
        "format": _FORMAT,
        "sample_time_s": float(kernel.nameplate.sample_time_s),
        "variables": [_variable(variable) for variable in kernel.variables],
        "operations": _node(kernel.operations, positions),
    }
    return json.dumps(document, separators=(",", ":"), sort_keys=True).encode()


def _variable(variable: Variable) -> dict[str, object]:
    entry: dict[str, object] = {"role": variable.role, "size": int(variable.size), "frac": int(variable.frac)}
    if variable.role in ("input", "output"):
        entry["name"] = variable.name
    if variable.role in ("table", "state"):
        entry["words"] = variable.words.tolist()
    return entry


def _node(node: object, positions: dict[Variable, int]) -> object:
    """Convert a tuple of operations, or any part of one. A field that takes no part in comparisons is a comment."""
    if isinstance(node, Variable):
        return positions[node]
    if isinstance(node, Slice):
        return {"variable": positions[node.variable], "index": np.asarray(node.index).tolist()}
    if isinstance(node, tuple):
        return [_node(item, positions) for item in node]
    if is_dataclass(node):
        parts = {field.name: _node(getattr(node, field.name), positions) for field in fields(node) if field.compare}
        return {type(node).__name__: parts}
    # What is left is a shift, a count or a flag.
    return np.asarray(node).astype(int).item()
