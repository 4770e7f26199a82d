"""The reference page of a rig file's keys, written from its JSON Schema."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

_HEAD = """# Every key of a rig file

`hil schema --markdown` writes this page from the schema that the rig checks a file against.
[The rig file](rig-file.md) says how the keys work together, and each built-in plant's page explains its constants.
NAME stands for a name of your own, and N for a position in a list.
A `law` whose table is shown under `controller` may also belong under `estimator`."""

_TYPE_WORDS = {"integer": "whole number", "boolean": "true or false", "string": "text", "object": "table"}
_LIMIT_SIGNS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}

# Every number is bounded by this, only so that arithmetic on it stays finite.
_NO_LIMIT = 1e30

Schema = dict[str, Any]


def key_reference(schema: Schema) -> str:
    """Write a section for each table of the schema, in Markdown."""
    return "\n\n".join([_HEAD, *_Writer(schema["$defs"]).sections("", schema)])


class _Writer:
    def __init__(self, definitions: dict[str, Schema]) -> None:
        self._definitions = definitions
        self._first_places: dict[int, str] = {}

    def sections(self, path: str, table: Schema, variant: str = "") -> Iterator[str]:
        """Describe a table, and then each table inside it that has not been described before."""
        heading = f"`{path}`{variant}" if path else "Top level"
        if id(table) in self._first_places or not table.get("properties"):
            return
        self._first_places[id(table)] = heading
        # The heading has the key that chose this table. A case's tables are those of the top level, so it comes last.
        keys = {key: entry for key, entry in table["properties"].items() if f"`{key} =" not in variant}
        rows = [self._row(key, entry, key in table.get("required", ())) for key, entry in keys.items()]
        summary = table.get("description", "").partition("\n")[0]
        yield "\n".join(
            [f"## {heading}", "", summary, "", "| Key | Type | Default | Meaning |", "| --- " * 4 + "|", *rows]
        )
        for key, entry in sorted(keys.items(), key=lambda item: item[0] == "cases"):
            for inner_path, inner, inner_variant in self._tables_in(f"{path}.{key}".lstrip("."), entry):
                yield from self.sections(inner_path, inner, inner_variant)
        for branch in table.get("allOf", ()):
            name = branch["if"]["properties"]["plant"]["properties"]["model"]["const"]
            model = self._resolved(branch["then"]["properties"]["model"])
            yield from self.sections("model", model, f", for the plant `{name}`")

    def _resolved(self, entry: Schema) -> Schema:
        return self._definitions[entry["$ref"].rpartition("/")[2]] if "$ref" in entry else entry

    def _tables_in(self, path: str, entry: Schema) -> Iterator[tuple[str, Schema, str]]:
        entry = self._resolved(entry)
        if "allOf" in entry:
            for branch in entry["allOf"]:
                ((key, choice),) = branch["if"]["properties"].items()
                yield path, self._resolved(branch["then"]), f', with `{key} = "{choice["const"]}"`'
        elif "properties" in entry:
            yield path, entry, ""
        for choice in entry.get("anyOf", ()):
            yield from self._tables_in(path, choice)
        for key, step in (("additionalProperties", "NAME"), ("items", "N")):
            if isinstance(entry.get(key), dict):
                yield from self._tables_in(f"{path}.{step}", entry[key])

    def _row(self, key: str, entry: Schema, is_required: bool) -> str:
        default = f"`{json.dumps(entry['default'])}`" if "default" in entry else "required" * is_required
        meaning = entry.get("description", "").replace("|", "\\|")
        return f"| `{key}` | {self._type(entry)} | {default} | {meaning} |"

    def _type(self, entry: Schema) -> str:
        entry = self._resolved(entry)
        if "enum" in entry or "const" in entry:
            return ", ".join(f"`{json.dumps(value)}`" for value in entry.get("enum", [entry.get("const")]))
        if "anyOf" in entry:
            return " or ".join(dict.fromkeys(map(self._type, entry["anyOf"])))
        if entry.get("format") == "duration-with-unit":
            return "duration"
        if "prefixItems" in entry:
            return f"[{', '.join(map(self._type, entry['prefixItems']))}]"
        if entry.get("type") == "array":
            return f"list of {self._type(entry['items'])}" if entry.get("items") else "list"
        kind = entry.get("type", "any")
        if isinstance(kind, list):
            return " or ".join(self._type({"type": one}) for one in kind)
        limits = [
            f"{sign} {entry[key]:g}" for key, sign in _LIMIT_SIGNS.items() if abs(entry.get(key, _NO_LIMIT)) < _NO_LIMIT
        ]
        return " ".join([_TYPE_WORDS.get(kind) or kind, " and ".join(limits)]).strip()
