"""What `hil build` hands an integrator: a target's files, the register map and the test vectors."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from firmware.emit.vectors import vectors_csv
from firmware.runtime.register_table import JSON, register_files
from hil.catalog.controllers._shared import channel, loop_signals, setpoint_channel
from hil.core.errors import InputError
from hil.rigfile.load import blaming
from hil.rigfile.rig import SETPOINT, Rig
from hil.storage.folder import make_folder
from hil.workflows.design import Design
from targets.launch import MODEL
from targets.links.modbus.wire import is_url
from targets.runners import FirmwareBuild, Runner, all_runners, find_runner


def kind_to_build(name: str) -> Runner:
    if name == MODEL or is_url(name):
        raise InputError(
            f"the target {name} has no firmware of its own. Give --target one of {', '.join(all_runners())}"
        )
    return find_runner(name)


def build_for(rig: Rig, designed: Design, kind: Runner) -> FirmwareBuild:
    kernel = designed.kernel
    with blaming(rig.origin.source):
        built = kind.build(kernel)
    channels = [
        setpoint_channel(rig, loop_signals(designed.process)[1]) if port.name == SETPOINT else channel(rig, port.name)
        for port in kernel.inputs[1:]
    ]
    texts = register_files(kernel, kind.base) | {"vectors.csv": vectors_csv(kernel, channels)}
    return replace(built, files=built.files | {name: text.encode() for name, text in texts.items()})


def write_build(built: FirmwareBuild, folder: Path) -> None:
    """It replaces an earlier build, but never someone's own Makefile or main.py."""
    make_folder(folder)
    try:
        if not (folder / JSON).exists() and (taken := sorted(n for n in built.files if (folder / n).exists())):
            raise InputError(f"{folder}: holds {', '.join(taken)}, which no build wrote. Give --out another folder")
        # The map goes first, so that even a build that is cut short is known for one.
        for name in sorted(built.files, key=lambda name: name != JSON):
            path = folder / name
            path.unlink(missing_ok=True)
            path.touch(0o777 if name == built.program else 0o666)
            path.write_bytes(built.files[name])
    except OSError as error:
        raise InputError(f"{folder}: cannot hold the build: {error.strerror}") from error
