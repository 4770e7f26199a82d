"""The catalog's plants, control algorithms and rig files, by name. A module is imported only once a rig names it."""

from __future__ import annotations

import importlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hil.core.errors import KeyProblem, nearest

if TYPE_CHECKING:
    from hil.catalog.law import LawSection
    from hil.catalog.plant import PlantSection

BLANK_RIG = "third-party"

# The module that holds the `Settings` for each value of `plant.model`.
_PLANTS = {
    "digester": "digester.plant",
    "dryer": "dryer.plant",
    "fmu": "plants.fmu",
    "kappa": "kappa.plant",
    "python": "plants.python",
    "reactor": "reactor.plant",
    "state-space": "plants.state_space",
    "transfer-function": "plants.transfer_function",
    "transfer-matrix": "plants.transfer_matrix",
}

# The same for each value of `law`.
_LAWS = {
    "constant": "controllers.constant",
    "dmc": "controllers.dmc",
    "drying": "dryer.controller",
    "drying-ekf": "dryer.estimator",
    "kalman": "controllers.kalman",
    "loop-shaping": "controllers.loop_shaping",
    "mpc": "controllers.mpc",
    "pid": "controllers.pid",
    "reactor-observer": "reactor.observer",
    "state-space": "controllers.state_space",
    "transfer-function": "controllers.transfer_function",
}


def plant_names() -> list[str]:
    """Return the values that `plant.model` may take."""
    return sorted(_PLANTS)


def law_names() -> list[str]:
    """Return the values that a controller's or an estimator's `law` may take."""
    return sorted(_LAWS)


def plant_sections() -> dict[str, type[PlantSection]]:
    """Return the table of every kind of plant, by its name. This imports them all."""
    return {name: _settings(_PLANTS[name]) for name in plant_names()}


def law_sections() -> dict[str, type[LawSection]]:
    """Return the table of every control algorithm, by its name. This imports them all."""
    return {name: _settings(_LAWS[name]) for name in law_names()}


def plant_section(data: object) -> PlantSection:
    """Validate a `[plant]` table as the kind of plant that its `model` names."""
    section: PlantSection = _validate(data, "model", _PLANTS)
    return section


def law_section(data: object) -> LawSection:
    """Validate a controller's or an estimator's table as the algorithm that its `law` names."""
    section: LawSection = _validate(data, "law", _LAWS)
    return section


def built_in_rigs() -> dict[str, Path]:
    """Return the path of each built-in rig file, in the order of their names."""
    return dict(sorted((path.stem, path) for path in Path(__file__).parent.glob("*/*.toml")))


def starting_points() -> dict[str, Path]:
    """Return what `hil init` can copy: the built-in rigs, and a blank one for a third party's device."""
    return built_in_rigs() | {BLANK_RIG: Path(__file__).with_name(f"{BLANK_RIG}.toml")}


def _validate(data: object, key: str, modules: Mapping[str, str]) -> Any:
    if not isinstance(data, dict):
        raise ValueError("must be a table")
    name = data.get(key)
    known = sorted(modules)
    if name not in known:
        cause = "is missing." if name is None else f"{name!r} is unknown. {nearest(str(name), known)}"
        raise KeyProblem(key, f"{cause} The choices are {', '.join(known)}")
    return _settings(modules[str(name)]).model_validate(data)


def _settings(module: str) -> Any:
    return importlib.import_module(f"hil.catalog.{module}").Settings
