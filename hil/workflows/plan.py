"""Checking everything about a case before anything is sent to a device."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from firmware.kernel.program import Kernel
from hil.catalog.assembly import Design
from hil.catalog.plant import Process
from hil.core.case import Case, FaultKind
from hil.core.errors import InputError, KeyProblem
from hil.core.record import BaselineTrace
from hil.core.requirements import Baseline
from hil.core.rig import Rig
from hil.rigfile.cases import make_case
from hil.rigfile.document import locate_errors
from hil.rigfile.link_settings import check_bus, link_settings
from hil.rigfile.load import RigFile
from hil.rigfile.own_image import image_setup
from hil.rigfile.register_map import device_map
from hil.rigfile.setup import CaseSetup
from hil.rigfile.wiring import wire
from hil.storage.baseline_file import read_baseline
from hil.workflows.design import design, process_of
from hil.workflows.runtime_settings import runtime_settings, timer_period_s
from targets.devices.firmware import Timing
from targets.devices.third_party import DeviceMap
from targets.errors import SetupError
from targets.launch import MODEL, Options, check_name, has_board_time, keeps_time
from targets.links.buses import is_url
from targets.links.modbus.registers import Register
from targets.links.point import of_kind

# No chip here has a tenth of this much flash, debugging information included.
_MAX_IMAGE_BYTES = 64_000_000


@dataclass(frozen=True, kw_only=True)
class CasePlan:
    """One case on one target, checked and ready to run."""

    setup: CaseSetup
    rig: Rig
    case: Case
    process: Process
    """The plant that is simulated. A campaign's differs from the one that the firmware was designed for."""
    program: Kernel | DeviceMap
    """Our firmware, or the register map of a third party's."""
    design: Design | None
    target: str
    seed: int
    speed: float | None
    options: Options = field(default_factory=Options)
    checks_reference: bool = True
    """Whether each step is held to the integer reference."""
    baselines: Mapping[str, BaselineTrace] = field(default_factory=dict)


def plan_run(rig_file: RigFile, target: str | None = None, seed: int = 0, speed: float | None = None) -> list[CasePlan]:
    """Plan every case. Those that override no key share one design."""
    plans = []
    shared_design = None
    for setup in rig_file.setups():
        is_plain = setup.schema is rig_file.schema
        plans.append(plan_case(setup, target, seed, speed, firmware=shared_design if is_plain else None))
        if is_plain:
            shared_design = plans[-1].design
    return plans


def plan_case(
    setup: CaseSetup,
    target: str | None = None,
    seed: int = 0,
    speed: float | None = None,
    *,
    firmware: Design | None = None,
    needs_requirements: bool = True,
    device_is_master: bool = False,
) -> CasePlan:
    """Plan one case. Raise `InputError` if anything about it is wrong.

    Args:
        setup: The case.
        target: In place of `target.device`.
        seed: For all noise and faults.
        speed: Simulated seconds to one of the wall clock. None is lockstep, if the device can be waited for.
        firmware: A design that was made before, perhaps for another plant.
        needs_requirements: Whether a case with no requirement is an error.
        device_is_master: Whether the device polls the rig.
    """
    section = setup.schema.target
    name = checked_target(setup, target)
    if seed < 0 or (speed is not None and not 0 < speed < math.inf):
        raise InputError("the seed must be 0 or more, and the speed above 0")
    with locate_errors(setup.source):
        program: Kernel | DeviceMap
        if section.registers and (is_url(name) or section.image or not setup.schema.has_firmware):
            if not (is_url(name) or has_board_time(name)):
                raise KeyProblem(
                    "target.device",
                    "a register map needs a device at an address, such as rtu:PORT or tcp://HOST:PORT, "
                    "or an emulated chip with target.image",
                )
            program = device_map(setup, is_master=device_is_master)
            check_bus(setup, name, program)
            process = process_of(setup)
            firmware = None
            runs_free = section.handshake is None
        else:
            check_bus(setup, name, None)
            process = process_of(setup)
            firmware = firmware or design(setup, process)
            program = firmware.kernel
            runs_free = section.clock == "device"
        rig = wire(setup, [port.name for port in program.inputs], [port.name for port in program.outputs])
        case = make_case(setup, rig, needs_requirements=needs_requirements)
        _check_faults(case, name, program)
        # A device on its own clock cannot be waited for, unless that clock is an emulator's.
        speed = speed or (1.0 if runs_free and not has_board_time(name) else None)
        options = _launch_options(setup, name, None if has_board_time(name) else speed)
        if isinstance(program, DeviceMap) and has_board_time(name):
            options = replace(options, own_image=image_setup(setup, name, options.image, program))
        return CasePlan(
            setup=setup,
            rig=rig,
            case=case,
            process=process,
            program=program,
            design=firmware,
            target=name,
            seed=seed,
            speed=speed,
            options=options,
            checks_reference=firmware is not None and name != MODEL and not runs_free,
            baselines=_baselines(setup, case),
        )


def checked_target(setup: CaseSetup, target: str | None) -> str:
    """Return the target that was asked for, or else the rig's. Raise `InputError` if it names none."""
    name = target or setup.schema.target.device
    try:
        check_name(name)
    except SetupError as error:
        place = "--target" if target else f"{setup.source}: target.device"
        raise InputError(f"{place}: {error}") from error
    return name


def _check_faults(case: Case, target: str, program: Kernel | DeviceMap) -> None:
    for fault in case.faults:
        if fault.kind.is_on_link and target == MODEL:
            raise KeyProblem(f"{fault.key}.kind", "the model target has no link to fail")
        if not isinstance(program, DeviceMap):
            continue
        if fault.kind.is_on_link and has_board_time(target) and not of_kind(Register, program.registers):
            raise KeyProblem(f"{fault.key}.kind", "variables and pins have no link to fail. Use a fault on a signal")
        if fault.kind is FaultKind.RESET and program.reset is None and not has_board_time(target):
            raise KeyProblem(f"{fault.key}.kind", "a reset needs target.reset, the register that restarts the device")


def _launch_options(setup: CaseSetup, target: str, speed: float | None) -> Options:
    section = setup.schema.target
    period_s = timer_period_s(setup, speed)
    if (period_s or section.watchdog) and not keeps_time(target):
        chip = target.rpartition(":")[2]
        cause = f"the clock of {target} counts instructions, not seconds. Use {chip}, or a board"
        raise KeyProblem("target.clock" if period_s else "target.watchdog", cause)
    return Options(
        link_settings(setup, target),
        Timing(period_s, section.watchdog),
        runtime_settings(setup, speed),
        _image(setup, target),
    )


def _image(setup: CaseSetup, target: str) -> bytes | None:
    path = setup.schema.target.image
    if path is None:
        return None
    try:
        with (setup.folder / path).open("rb") as file:
            image = file.read(_MAX_IMAGE_BYTES)
    except OSError as error:
        raise KeyProblem("target.image", f"cannot read {path}: {error.strerror}") from error
    if target == MODEL or is_url(target):
        raise KeyProblem("target.image", f"the target {target} cannot run an image file")
    return image


def _baselines(setup: CaseSetup, case: Case) -> dict[str, BaselineTrace]:
    baselines = {}
    for requirement in case.requirements:
        if isinstance(requirement, Baseline):
            try:
                baselines[requirement.id] = read_baseline(setup.folder / requirement.path, requirement.signal.written)
            except ValueError as error:
                raise KeyProblem(f"{requirement.key}.baseline", f"{requirement.path}: {error}") from error
    return baselines
