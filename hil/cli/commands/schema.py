"""`hil schema`."""

from __future__ import annotations

import json
from typing import Annotated

import typer


def register(app: typer.Typer) -> None:
    """Add the command."""
    app.command()(schema)


def schema(markdown: Annotated[bool, typer.Option("--markdown", help="As a reference page.")] = False) -> None:
    """Print the rig file's JSON Schema, for completion in editors."""
    from hil.report.key_reference import key_reference
    from hil.rigfile.json_schema import rig_json_schema

    document = rig_json_schema()
    print(key_reference(document) if markdown else json.dumps(document, indent=2))
