"""Builds the FMU of `_heater.c`, for the benchmark and the tests."""

from __future__ import annotations

import functools
import re
import zipfile
from pathlib import Path

import fmpy
from fmpy.fmi2 import FMU2Model, FMU2Slave
from fmpy.fmi3 import FMU3Model, FMU3Slave

from targets.system.toolchain import compile_c

_PARAMETER = 'causality="parameter" variability="fixed"'
# In the order of their value references: each name, the attributes of the variable, and those of its type.
_REALS = (
    ("valve", 'causality="input"', 'start="0" unit="%" min="-100" max="100"'),
    ("temperature", 'causality="output" initial="exact"', 'start="0" unit="K"'),
    ("tank.temperature", 'initial="exact"', 'start="0"'),
    ("der(tank.temperature)", "", 'derivative="{tank}"'),
    ("der(temperature)", "", 'derivative="{temperature}"'),
    ("gain", _PARAMETER, 'start="1.5"'),
    ("tank.lag", _PARAMETER, 'start="40" unit="s" min="0"'),
    ("sensor_lag", _PARAMETER, 'start="10" unit="s"'),
    ("trip_level", _PARAMETER, 'start="1e9"'),
    ("fail_time", _PARAMETER, 'start="1e9"'),
    ("trip.time", 'causality="output" variability="discrete"', 'unit="s"'),
)
_FLAG = f'name="tripped" valueReference="{len(_REALS)}" causality="output" variability="discrete"'
_INTERFACES = '<ModelExchange modelIdentifier="heater"/><CoSimulation modelIdentifier="heater"/>'


def heater_members(version: int, *, crashes: bool = False) -> dict[str, bytes]:
    """Return the files of the FMU for FMI 2 or 3, by their path in the archive."""
    system = fmpy.platform if version == 2 else fmpy.platform_tuple
    return {
        "modelDescription.xml": (_description_2() if version == 2 else _description_3()).encode(),
        f"binaries/{system}/heater{fmpy.sharedLibraryExtension}": _binary(crashes),
    }


def write_fmu(path: Path, members: dict[str, bytes]) -> Path:
    """Write an archive with these files."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@functools.cache
def _binary(crashes: bool) -> bytes:
    source = Path(__file__).with_suffix(".c").read_text("utf-8")
    # An FMU must export every function of the standard. Those that this model has no use for do nothing.
    classes = (FMU2Model, FMU2Slave, FMU3Model, FMU3Slave)
    functions = sorted({name for one in classes for name in dir(one) if re.match(r"fmi\d", name)})
    unused = [name for name in functions if f"{name}(" not in source and f"BOTH({name[4:]}," not in source]
    source += "".join(f"EXPORT int {name}(void) {{ return OK; }}\n" for name in unused)
    flags = ["-shared", "-fPIC", "-Wno-unused-parameter", *(["-DCRASH"] if crashes else [])]
    if fmpy.system == "linux":
        # It needs no C library, which the compiler would take many seconds to prepare.
        flags.append("-nostdlib")
    return compile_c({"heater.c": source}, flags)


def _description_2() -> str:
    variables = "".join(
        f'<ScalarVariable name="{name}" valueReference="{reference}" {role}><Real {typed}/></ScalarVariable>'
        for reference, (name, role, typed) in enumerate(_REALS)
    )
    # FMI 2 refers to a variable by its position from 1.
    return f"""<fmiModelDescription fmiVersion="2.0" modelName="heater" guid="1" numberOfEventIndicators="1">
        {_INTERFACES}
        <ModelVariables>
          {variables.format(tank=3, temperature=2)}<ScalarVariable {_FLAG}><Boolean/></ScalarVariable>
        </ModelVariables>
        <ModelStructure><Derivatives><Unknown index="4"/><Unknown index="5"/></Derivatives></ModelStructure>
        </fmiModelDescription>"""


def _description_3() -> str:
    variables = "".join(
        f'<Float64 name="{name}" valueReference="{reference}" {role} {typed}/>'
        for reference, (name, role, typed) in enumerate(_REALS)
    )
    return f"""<fmiModelDescription fmiVersion="3.0" modelName="heater" instantiationToken="1">
        {_INTERFACES}
        <ModelVariables>{variables.format(tank=2, temperature=1)}<Boolean {_FLAG}/></ModelVariables>
        <ModelStructure>
          <ContinuousStateDerivative valueReference="3"/><ContinuousStateDerivative valueReference="4"/>
        </ModelStructure>
        </fmiModelDescription>"""
