"""The built-in rig files."""

from __future__ import annotations

from pathlib import Path


def built_in() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"), key=lambda path: path.stem)}
