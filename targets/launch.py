"""From a target's name to a running, connected device."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from firmware.kernel.program import Kernel
from firmware.runtime.settings import DEFAULT_SETTINGS, RuntimeSettings
from firmware.runtime.sources import chips
from targets.device import Device, Link, Provenance, Wire
from targets.devices.firmware import FirmwareDevice, Timing, read_identity, url_on_line
from targets.devices.float_model import FloatModel
from targets.devices.master import Master, Serving
from targets.devices.on_board import CrashedAtStart, OnBoard
from targets.devices.own_image import ImageSetup, run_own_image
from targets.devices.polling_master import PollingMaster
from targets.devices.third_party import DeviceMap, ThirdPartyDevice
from targets.errors import FirmwareCrash, NoReply, SetupError, TargetError
from targets.links.buses import Bus, bus_of, check_library, check_url, is_url, open_bus
from targets.links.modbus.client import Client, LinkSettings, connect
from targets.links.modbus.wire import parse_url
from targets.links.opcua import addresses as opcua
from targets.runners import FirmwareBuild, Runner, all_runners, find_runner
from targets.runners.elf import read_image
from targets.runners.emulator.connection import board_client, frame_gap_s

if TYPE_CHECKING:
    from targets.runners.emulator.board import Board

# The target that evaluates the kernel in floating point, with no firmware.
MODEL = "model"

# An image of hilrig 0.1.0 answers to this Modbus unit id, whatever its rig file says.
_FIRST_RELEASE_UNIT = 1


@dataclass(frozen=True)
class Options:
    """How to start a target and to reach it."""

    link: LinkSettings = field(default_factory=LinkSettings)
    timing: Timing = field(default_factory=Timing)
    runtime: RuntimeSettings = DEFAULT_SETTINGS
    """What is built into our firmware beside its kernel."""
    image: bytes | None = None
    """An ELF file to run in place of the one that would be built."""
    own_image: ImageSetup | None = None
    """For a third party's firmware on an emulated chip."""
    wrap: Callable[[Wire], Wire] | None = None
    """Puts something between the rig and the wire, such as faults."""
    wrap_link: Callable[[Link, int], Link] | None = None
    """The same for a link whose wire the rig cannot reach. It is also given the number of retries."""
    serving: Serving | None = None
    """Listen at the address, for a device that is the master."""


def check_name(name: str) -> None:
    """Raise `SetupError` unless this names a target."""
    if is_url(name):
        check_url(name)
    elif name != MODEL:
        find_runner(name)


def keeps_time(name: str) -> bool:
    """Return whether the target's own clock follows the wall clock."""
    runner = all_runners().get(name)
    return runner is None or runner.keeps_time


def has_board_time(name: str) -> bool:
    """Return whether the target is an emulated chip, which runs in virtual time with the plant."""
    runner = all_runners().get(name)
    return runner is not None and runner.has_board_time


@contextmanager
def launch(name: str, program: Kernel | DeviceMap, options: Options) -> Iterator[tuple[Device, Provenance]]:
    """Build, start and connect to a target. Leaving the context ends whatever was started.

    Args:
        name: A runner's name, `MODEL`, or a device's address.
        program: Our control algorithm, or the register map of a third party's.
        options: How to reach the device.

    Yields:
        The device, and what is known of it.

    Raises:
        SetupError: The name, the map or the image is wrong.
        TargetError: The device cannot be started or reached. On leaving: the run was not a valid test of it.
    """
    launcher: AbstractContextManager[tuple[Device, Provenance]]
    if isinstance(program, DeviceMap) and options.serving:
        launcher = _serve_master(name, program, options.serving, options.link)
    elif isinstance(program, DeviceMap) and options.own_image:
        launcher = run_own_image(name, options.own_image, program, options.link, options.wrap)
    elif isinstance(program, DeviceMap):
        launcher = _connect_third_party(name, program, options)
    elif name == MODEL:
        description = "The control algorithm in floating point. No firmware ran, and no link."
        launcher = nullcontext((FloatModel(program), Provenance(name, description)))
    elif is_url(name):
        launcher = _connect_firmware(name, program, options)
    else:
        launcher = _start_firmware(find_runner(name), program, options)
    with launcher as launched:
        yield launched


@contextmanager
def _serve_master(
    url: str, device_map: DeviceMap, serving: Serving, settings: LinkSettings
) -> Iterator[tuple[Device, Provenance]]:
    # Each server is slow to import, and only `hil serve` needs it.
    master: Master
    server: AbstractContextManager[str]
    if bus_of(url) is Bus.OPC_UA:
        check_library(Bus.OPC_UA)
        from targets.devices.opcua_master import OpcUaMaster

        master = OpcUaMaster(device_map, serving, settings.total_timeout_s)
        server = master.served(opcua.parse_url(url), settings.security)
    else:
        from targets.links.modbus.server import serve

        master = PollingMaster(device_map, serving, settings.total_timeout_s)
        server = serve(parse_url(url), settings.unit, master)
    with server as listening_url:
        serving.listening(listening_url)
        master.await_master()
        description = f"The master that polled {listening_url}. The rig cannot tell what it is."
        yield master, Provenance(listening_url, description, physical=True)
        master.finish()


@contextmanager
def _connect_third_party(url: str, device_map: DeviceMap, options: Options) -> Iterator[tuple[Device, Provenance]]:
    with open_bus(url, device_map.registers, options.link, options.wrap) as bus:
        link: Link = bus
        if options.wrap_link and bus_of(url) is not Bus.MODBUS:
            link = options.wrap_link(bus, options.link.retries)
        try:
            device = ThirdPartyDevice(link, device_map.roles_for(bus.type_of), bus.requests_for)
        except SetupError as error:
            # Only the device could tell that a value is read-only.
            raise TargetError(f"{error} on {url}") from error
        description = f"The device at {url}, through its own registers. The rig cannot tell what it is."
        if bus_of(url) is Bus.OPC_UA:
            description += f" {options.link.security.description}"
        if device.write_only_inputs:
            names = ", ".join(device.write_only_inputs)
            description += f" It refuses reads of {names}, so the rig cannot tell whether it also writes there."
        with device.beating():
            yield device, Provenance(url, description, physical=True)
        device.finish()


@contextmanager
def _connect_firmware(url: str, kernel: Kernel, options: Options) -> Iterator[tuple[Device, Provenance]]:
    with connect(url_on_line(url, options.runtime.line), options.link, options.wrap, reconnects=True) as client:
        device = FirmwareDevice(client, kernel, options.timing, options.runtime)
        description = f"Our firmware on the device at {url}. The rig cannot tell a board from an emulator."
        yield device, _identified(Provenance(url, description, physical=True), device)


@contextmanager
def _start_firmware(runner: Runner, kernel: Kernel, options: Options) -> Iterator[tuple[Device, Provenance]]:
    if missing := runner.missing():
        raise TargetError(missing)
    build = runner.build(kernel, options.runtime) if options.image is None else _build_from_image(runner, options.image)
    with runner.start(build) as running:
        provenance = Provenance(
            runner.name,
            running.description,
            image_sha256=hashlib.sha256(build.files[runner.image]).hexdigest() if runner.image else None,
            flash_bytes=build.flash_bytes,
            ram_bytes=build.ram_bytes,
            instructions_per_tick=running.instructions_per_tick,
            clock_hz=running.clock_hz,
            has_board_time=runner.has_board_time,
            character_s=options.runtime.line.character_s if running.url.startswith("rtu:") else 0.0,
        )
        if running.board:
            yield _firmware_on_board(running.board, kernel, options, provenance)
            return
        try:
            link = _firmware_link(options, lambda settings: connect(running.url, settings))
            with connect(running.url, link, options.wrap) as client:
                device = FirmwareDevice(client, kernel, options.timing, options.runtime)
                yield device, _identified(provenance, device)
        except TargetError as error:
            if exit_message := running.exit_message():
                raise TargetError(f"{error}; {exit_message}") from error
            raise


def _firmware_on_board(board: Board, kernel: Kernel, options: Options, known: Provenance) -> tuple[Device, Provenance]:
    try:
        link = _firmware_link(options, lambda settings: nullcontext(board_client(board, settings)))
        device = FirmwareDevice(board_client(board, link, options.wrap), kernel, options.timing, options.runtime)
    except FirmwareCrash as crash:
        inputs, outputs = (tuple(port.name for port in ports) for ports in (kernel.inputs, kernel.outputs))
        return CrashedAtStart(inputs, outputs, crash), known
    uses_its_clock = options.timing.period_s or options.timing.watchdog_s
    # Firmware that only answers requests does nothing between them, once the line has been silent for long enough.
    longest_pause_s = (
        math.inf if uses_its_clock else 2 * frame_gap_s(board, board.model.uart) + options.link.request_gap_s
    )
    return OnBoard(device, board, longest_pause_s), _identified(known, device)


def _firmware_link(
    options: Options, open_client: Callable[[LinkSettings], AbstractContextManager[Client]]
) -> LinkSettings:
    """Find the unit id at which firmware that we have started answers."""
    link = replace(options.link, unit=options.runtime.line.unit)
    if options.image is None or link.unit == _FIRST_RELEASE_UNIT:
        return link
    try:
        with open_client(link) as client:
            read_identity(client)
    except NoReply:
        return replace(link, unit=_FIRST_RELEASE_UNIT)
    return link


def _identified(known: Provenance, device: FirmwareDevice) -> Provenance:
    description = known.description
    if device.is_first_release:
        description += " Built by hilrig 0.1.0: not safe at power-up, and with no watchdog unless a master sets one."
    return replace(known, description=description, identity=f"{device.identity:016x}")


def _build_from_image(runner: Runner, elf: bytes) -> FirmwareBuild:
    if runner.image is None:
        raise SetupError(f"the target {runner.name} cannot run an image file")
    chip_name = runner.name.removeprefix("qemu:")
    image = read_image(elf, chips()[chip_name])
    return FirmwareBuild({runner.image: elf}, len(image.flash), image.ram_bytes)
