"""A rig file's schema as JSON Schema, which editors use for completion."""

from __future__ import annotations

import ast
import functools
import inspect
import itertools
import textwrap
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue, models_json_schema
from pydantic_core import core_schema

from hil.catalog.index import law_sections, plant_sections
from hil.catalog.section import Section
from hil.core.durations import duration_text
from hil.rigfile.schema.entries import Entry
from hil.rigfile.schema.requirements import KINDS
from hil.rigfile.schema.rig import FORMATS, RigSchema


def rig_json_schema() -> dict[str, Any]:
    """Return the schema. It knows each key and its type, and leaves it to `hil run` to check that they fit together."""
    plants = plant_sections()
    laws = law_sections()
    sections = [
        RigSchema,
        *plants.values(),
        *(plant.Model for plant in plants.values()),
        *laws.values(),
        *KINDS.values(),
    ]
    sections += Entry.__subclasses__()
    wanted = [(section, "validation") for section in dict.fromkeys(sections)]
    references, document = models_json_schema(wanted, schema_generator=_Generator)  # type: ignore[arg-type]
    definitions = document["$defs"]

    def reference(section: type[Section]) -> JsonSchemaValue:
        return references[section, "validation"]

    definitions["PlantSection"] = _chosen_by("model", {name: reference(plant) for name, plant in plants.items()})
    definitions["LawSection"] = _chosen_by("law", {name: reference(law) for name, law in laws.items()})
    for kind in KINDS.values():
        definitions[kind.__name__]["required"].remove("id")
    definitions["RequirementSection"] = {"anyOf": [reference(kind) for kind in KINDS.values()]}
    definitions["Entry"] = {"anyOf": [reference(kind) for kind in Entry.__subclasses__()]}
    _allow_short_forms(definitions)

    rig = definitions.pop(RigSchema.__name__)
    rig["properties"]["format"] |= {"enum": list(FORMATS)}
    rig["allOf"] = [
        {
            "if": {"properties": {"plant": {"properties": {"model": {"const": name}}}}},
            "then": {"properties": {"model": reference(plant.Model)}},
        }
        for name, plant in plants.items()
    ]
    return {"$schema": GenerateJsonSchema.schema_dialect, **rig, "title": "hilrig rig file", "$defs": definitions}


def _allow_short_forms(definitions: dict[str, Any]) -> None:
    """The rig's own registers may be a bare address, or an entry with no type and with further keys among its own."""
    any_entry = {"anyOf": [{"type": "integer"}, {"type": "string"}, {"type": "object"}]}
    for key in ("request", "done"):
        count = definitions["Handshake"]["properties"][key]
        del count["$ref"]
        count |= any_entry
    for name in ("Reset", "Heartbeat"):
        table = definitions[name]
        del table["properties"]["entry"], table["required"], table["additionalProperties"]
        table["type"] = ["object", "integer", "string"]
    names = definitions["TargetSection"]["properties"]["write_on_change"]
    names["anyOf"] = [{"type": "boolean"}, *names["anyOf"]]


def _chosen_by(key: str, choices: dict[str, JsonSchemaValue]) -> JsonSchemaValue:
    """A table whose other keys depend on the value of one."""
    branches = [{"if": {"properties": {key: {"const": name}}}, "then": choice} for name, choice in choices.items()]
    return {"type": "object", "required": [key], "properties": {key: {"enum": list(choices)}}, "allOf": branches}


class _Generator(GenerateJsonSchema):
    """Describes tables as TOML has them: closed, with no null, and with each key's docstring."""

    def nullable_schema(self, schema: core_schema.NullableSchema) -> JsonSchemaValue:
        return self.generate_inner(schema["schema"])

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def model_schema(self, schema: core_schema.ModelSchema) -> JsonSchemaValue:
        table: dict[str, Any] = super().model_schema(schema) | {"additionalProperties": False}
        section: Any = schema["cls"]
        for name, field in section.model_fields.items():
            entry = table["properties"][field.alias or name]
            if description := _key_docstrings(section).get(name):
                entry["description"] = description
            if "default" in entry and entry["default"] is None:
                del entry["default"]
            elif entry.get("format") == "duration-with-unit" and "default" in entry:
                entry["default"] = duration_text(entry["default"])
        return table


@functools.cache
def _key_docstrings(section: type) -> dict[str, str]:
    """Read the text under each field of a table, and of the tables that it extends."""
    found = {}
    for owner in reversed(section.__mro__):
        if not issubclass(owner, Section):
            continue
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(owner))).body
        for first, second in itertools.pairwise(ast.iter_child_nodes(definition)):
            if isinstance(first, ast.AnnAssign) and isinstance(second, ast.Expr):
                found[ast.unparse(first.target)] = " ".join(ast.literal_eval(second.value).split())
    return found
