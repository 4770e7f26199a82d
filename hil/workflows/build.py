"""What `hil build` hands an integrator: a target's files, the register map and the test vectors."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from firmware.emit.vectors import vectors_csv
from firmware.runtime.register_table import JSON, register_files
from firmware.runtime.registers import identity
from firmware.runtime.settings import RuntimeSettings
from hil.catalog.assembly import Design
from hil.catalog.channels import channel_of
from hil.core.errors import InputError
from hil.rigfile.document import locate_errors
from hil.rigfile.load import RigFile
from hil.rigfile.setup import CaseSetup
from hil.storage.folder import make_folder
from hil.workflows.design import design
from hil.workflows.runtime_settings import runtime_settings
from targets.launch import MODEL
from targets.links.buses import is_url
from targets.runners import FirmwareBuild, Runner, all_runners, find_runner

_VECTORS = "vectors.csv"

# Before the user's umask applies.
_PROGRAM_MODE = 0o777
_FILE_MODE = 0o666


def only_design(rig_file: RigFile, case: str | None = None) -> tuple[CaseSetup, Design]:
    """Design the firmware of one case or, with none named, the one that all cases share.

    Raises:
        InputError: No case is named, and they do not all test the same firmware.
    """
    setups = rig_file.only_cases([case] if case else []).setups()
    overriding = [setup for setup in setups if setup.section.set]
    plain = [setup for setup in setups if not setup.section.set]
    chosen, *others = [*plain[:1], *overriding]
    firmware = design(chosen)
    for other in others:
        if identity(design(other).kernel) != identity(firmware.kernel) or _built_in(other) != _built_in(chosen):
            raise InputError(
                f"{rig_file.source}: cases.{other.name}.set: gives this case other firmware than {chosen.name} has. "
                f"Say which you mean, as in --case {chosen.name}"
            )
    return chosen, firmware


def _built_in(setup: CaseSetup) -> RuntimeSettings:
    """Return the settings that a case could override without changing its kernel."""
    with locate_errors(setup.source):
        return replace(runtime_settings(setup), power_up_inputs={}, power_up_outputs={})


def runner_to_build(target: str) -> Runner:
    """Return what builds a target's firmware. Raise `InputError` for a target that has none."""
    if target == MODEL or is_url(target):
        choices = ", ".join(all_runners())
        raise InputError(f"the target {target} has no firmware of its own. Give --target one of {choices}")
    return find_runner(target)


def build_for(setup: CaseSetup, firmware: Design, runner: Runner) -> FirmwareBuild:
    """Build the firmware, and add its register map and its test vectors."""
    kernel = firmware.kernel
    with locate_errors(setup.source):
        built = runner.build(kernel, runtime_settings(setup))
    # The first input is the freeze request, which is no signal.
    channels = [channel_of(setup.signals[port.name]) for port in kernel.inputs[1:]]
    texts = register_files(kernel, runner.base) | {_VECTORS: vectors_csv(kernel, channels)}
    return replace(built, files=built.files | {name: text.encode() for name, text in texts.items()})


def write_build(built: FirmwareBuild, folder: Path) -> None:
    """Write a build. It replaces an earlier one, but never someone's own Makefile or main.py."""
    make_folder(folder)
    try:
        taken = sorted(name for name in built.files if (folder / name).exists())
        if taken and not (folder / JSON).exists():
            raise InputError(f"{folder}: holds {', '.join(taken)}, which no build wrote. Give --out another folder")
        # The map goes first, so that even a build that is cut short is known for one.
        for name in sorted(built.files, key=lambda name: name != JSON):
            path = folder / name
            path.unlink(missing_ok=True)
            path.touch(_PROGRAM_MODE if name == built.program else _FILE_MODE)
            path.write_bytes(built.files[name])
    except OSError as error:
        raise InputError(f"{folder}: cannot hold the build: {error.strerror}") from error
