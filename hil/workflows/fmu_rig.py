"""`hil init --fmu`: a first rig file for an FMU, with its signals, units and parameters."""

from __future__ import annotations

import contextlib
import json
import os
import re
from pathlib import Path

from hil.catalog.plants.fmu_process import open_fmu
from hil.core.errors import InputError
from hil.rigfile.signals import is_reserved
from plant_sim.fmu import FmuError
from plant_sim.fmu.archive import Archive, Variable
from plant_sim.fmu.simulation import FmuModel, FmuPlant

# A model may have thousands of parameters. This many are listed, as comments.
_MOST_PARAMETERS = 40
_LONGEST_NAME = 30

# A signal with no limits gets a range of this many nominal values each way, and at least its start value each way.
_GUESSED_HALF_RANGE = 100
# A limit beyond this only stands for infinity.
_NO_LIMIT = 1e20

# The first scenario lasts this many ticks, and steps the set point by this share of its range after a tenth of them.
_SCENARIO_TICKS = 500
_STEP_SHARE = 0.02
# The first controller's integral time.
_INTEGRAL_TICKS = 20

_TEMPLATE = """\
# Written from an FMU. Running this rig runs the FMU's native code.
format = 2
name = {name}
sample_time = "{tick_s:g} s"  # your controller's

[plant]
model = "fmu"
source = {source}
input = {inputs}  # the first is the actuator
output = {outputs}  # the first is controlled
{renamed}
[plant.parameters]  # the model's own values: uncomment one to change it
{parameters}
[signals]
{signals}
[controller]  # not tuned for this plant: put in yours
law = "pid"
kp = {kp:.3g}
ti = "{integral_s:g} s"

[scenario]
duration = "{duration_s:g} s"
setpoint = [["0 s", {before:.9g}], ["{step_s:g} s", {after:.9g}]]

[[require]]
id = "gain-margin"
metric = "margins.gain_db"
min = 6

[[require]]
id = "phase-margin"
metric = "margins.phase_deg"
min = 45
"""


def fmu_rig_text(fmu_path: Path, rig_path: Path) -> str:
    """Write a rig file for an FMU, which is started to find its first outputs. Raise `InputError` if that fails."""
    try:
        archive, interface = open_fmu(fmu_path, None)
        inputs = _with_causality(archive, "input")
        outputs = _with_causality(archive, "output")
        names = _signal_names([*inputs, *outputs])
        model = FmuModel(archive=archive, interface=interface, outputs={names[one.name]: one.name for one in outputs})
        with contextlib.closing(FmuPlant(model, step_s=1.0)) as plant:
            starts = [*(variable.start for variable in inputs), *plant.read()]
    except FmuError as error:
        raise InputError(f"--fmu: {error}") from error

    signals = list(zip([*inputs, *outputs], starts, strict=True))
    actuator_low, actuator_high = _range(*signals[0])
    controlled, before = signals[len(inputs)]
    low, high = _range(controlled, before)
    step = _STEP_SHARE * (high - low)
    tick_s = _sample_time_s(archive)
    renamed = ", ".join(f"{signal} = {_quoted(name)}" for name, signal in names.items() if name != signal)
    parameters = [one for one in archive.variables.values() if one.declaration.causality == "parameter"]
    parameters = [one for one in parameters if one.is_numeric and one.is_settable]
    return _TEMPLATE.format(
        name=_quoted(_plain_name(fmu_path.stem).replace("_", "-")),
        tick_s=tick_s,
        source=_quoted(_relative_path(fmu_path, rig_path.parent)),
        inputs=json.dumps([names[variable.name] for variable in inputs]),
        outputs=json.dumps([names[variable.name] for variable in outputs]),
        renamed=f"variables = {{ {renamed} }}\n" if renamed else "",
        parameters="".join([_parameter_line(one) for one in parameters[:_MOST_PARAMETERS]]),
        signals="".join(_signal_line(names[variable.name], variable, start) for variable, start in signals),
        kp=(actuator_high - actuator_low) / (high - low) / 2,
        integral_s=_INTEGRAL_TICKS * tick_s,
        duration_s=_SCENARIO_TICKS * tick_s,
        before=before,
        step_s=_SCENARIO_TICKS * tick_s / 10,
        after=before + step if before + step < high else before - step,
    )


def _with_causality(archive: Archive, causality: str) -> list[Variable]:
    """List the inputs or the outputs, analogue ones first, since the first of each closes the loop."""
    by_storage: dict[object, Variable] = {}
    for variable in archive.variables.values():
        if variable.declaration.causality == causality and variable.is_numeric:
            by_storage.setdefault(variable.storage, variable)
    found = by_storage.values()
    if not any(variable.is_real for variable in found):
        raise FmuError(f"{archive.name} has no analogue {causality}, so no loop can be closed. Export it with one")
    return sorted(found, key=lambda variable: not variable.is_real)


def _signal_names(variables: list[Variable]) -> dict[str, str]:
    names: dict[str, str] = {}
    for position, variable in enumerate(variables, 1):
        name = _plain_name(variable.name)
        while is_reserved(name) or name in names.values():
            name = f"{name}_{position}"
        names[variable.name] = name
    return names


def _plain_name(text: str) -> str:
    name = "_".join(re.findall(r"[A-Za-z0-9]+", text))[-_LONGEST_NAME:].strip("_")
    return name if name[:1].isalpha() else f"fmu_{name}".strip("_")


def _range(variable: Variable, start: float) -> tuple[float, float]:
    """Return the model's limits, with a guess for any that it lacks."""
    low, high = variable.limits
    half = max(_GUESSED_HALF_RANGE * abs(float(variable.attribute("nominal") or 1)), abs(start))
    low = min(low, start) if low > -_NO_LIMIT else start - half
    high = max(high, start) if high < _NO_LIMIT else start + half
    return (low, high) if low < high else (start - half, start + half)


def _signal_line(name: str, variable: Variable, start: float) -> str:
    if variable.declaration.type == "Boolean":
        return f'{name} = {{ type = "bool", nominal = {json.dumps(bool(start))} }}\n'
    low, high = _range(variable, start)
    unit = f"unit = {_quoted(variable.attribute('unit'))}, " if variable.attribute("unit") else ""
    remark = "" if (low, high) == variable.limits else "  # the range is a guess"
    return f"{name} = {{ {unit}range = [{low:.9g}, {high:.9g}], nominal = {start:.9g} }}{remark}\n"


def _parameter_line(variable: Variable) -> str:
    value = json.dumps(bool(variable.start)) if variable.declaration.type == "Boolean" else f"{variable.start:.12g}"
    key = variable.name if re.fullmatch(r"\w+", variable.name, re.ASCII) else _quoted(variable.name)
    remark = ", ".join(filter(None, (variable.attribute("unit"), variable.declaration.description)))
    remark = "".join(character if character.isprintable() else " " for character in remark)
    return f"# {key} = {value}  # {remark}\n" if remark else f"# {key} = {value}\n"


def _sample_time_s(archive: Archive) -> float:
    """Take the step of the model's own experiment, or else a second."""
    with contextlib.suppress(AttributeError, TypeError, ValueError):
        step_s = float(archive.description.defaultExperiment.stepSize)
        if step_s > 0:
            return float(f"{step_s:.3g}")
    return 1.0


def _relative_path(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:
        # They are on different drives.
        return path.resolve().as_posix()


def _quoted(text: str) -> str:
    """Write text as a TOML string, whose escapes are JSON's."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", " ")
