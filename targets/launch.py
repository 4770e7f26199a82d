"""From a target's name to a running, connected target."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from firmware.kernel.program import Kernel
from firmware.runtime.sources import chips
from targets.device import Device, Provenance, Wire
from targets.devices.firmware import FirmwareDevice, Timing
from targets.devices.float_model import FloatModel
from targets.devices.polling_master import PollingMaster, Serving
from targets.devices.third_party import DeviceMap, ThirdPartyDevice
from targets.errors import SetupError, TargetError
from targets.links.modbus.client import LinkSettings, connect
from targets.links.modbus.link import ModbusLink
from targets.links.modbus.wire import is_url, parse_url
from targets.runners import FirmwareBuild, Runner, all_runners, find_runner
from targets.runners.elf import read_image

MODEL = "model"


@dataclass(frozen=True)
class Options:
    link: LinkSettings = field(default_factory=LinkSettings)
    timing: Timing = field(default_factory=Timing)
    image: bytes | None = None
    """To run in place of the one that would be built."""
    wrap: Callable[[Wire], Wire] | None = None
    serving: Serving | None = None
    """Listen at the address, for a device that is the master."""


def check_name(name: str) -> None:
    """Raise `SetupError` unless this names a target."""
    if is_url(name):
        parse_url(name)
    elif name != MODEL:
        find_runner(name)


def keeps_time(name: str) -> bool:
    """Whether the target's own clock follows the wall clock."""
    kind = all_runners().get(name)
    return kind is None or kind.keeps_time


@contextmanager
def launch(name: str, program: Kernel | DeviceMap, options: Options) -> Iterator[tuple[Device, Provenance]]:
    """Build, load and connect. Leaving it ends whatever was started."""
    if isinstance(program, DeviceMap) and options.serving:
        with _serve_master(name, program, options.serving, options.link) as launched:
            yield launched
    elif isinstance(program, DeviceMap):
        with _connect_third_party(name, program, options) as launched:
            yield launched
    elif name == MODEL:
        yield FloatModel(program), Provenance(name, "The law in floating point. No firmware ran, and no link.")
    elif is_url(name):
        with connect(name, options.link, options.wrap) as client:
            target = FirmwareDevice(client, program, options.timing)
            description = f"Our firmware on the device at {name}. The rig cannot tell a board from an emulator."
            yield target, Provenance(name, description, True, f"{target.identity:016x}")
    else:
        with _launch_kind(find_runner(name), program, options) as launched:
            yield launched


@contextmanager
def _serve_master(
    url: str, device_map: DeviceMap, serving: Serving, settings: LinkSettings
) -> Iterator[tuple[Device, Provenance]]:
    # pymodbus's server is slow to import, and only `hil serve` needs it.
    from targets.links.modbus.server import serve

    master = PollingMaster(device_map, serving, settings.total_timeout_s)
    with serve(parse_url(url), settings.unit, master) as listening_url:
        serving.listening(listening_url)
        master.await_master()
        description = f"The master that polled {listening_url}. The rig cannot tell what it is."
        yield master, Provenance(listening_url, description, physical=True)
        master.finish()


@contextmanager
def _connect_third_party(url: str, device_map: DeviceMap, options: Options) -> Iterator[tuple[Device, Provenance]]:
    with connect(url, options.link, options.wrap) as client:
        link = ModbusLink(client, device_map.registers)
        link.wait_for_boot()
        device = ThirdPartyDevice(link, device_map.roles)
        description = f"The device at {url}, through its own registers. The rig cannot tell what it is."
        if device.write_only_inputs:
            names = ", ".join(device.write_only_inputs)
            description += f" It refuses reads of {names}, so the rig cannot tell whether it also writes there."
        yield device, Provenance(url, description, physical=True)
        device.finish()


@contextmanager
def _launch_kind(kind: Runner, kernel: Kernel, options: Options) -> Iterator[tuple[Device, Provenance]]:
    if missing := kind.missing():
        raise TargetError(missing)
    build = kind.build(kernel) if options.image is None else _given(kind, options.image)
    with kind.start(build) as running:
        try:
            with connect(running.url, replace(options.link, unit=1), options.wrap) as client:
                target = FirmwareDevice(client, kernel, options.timing)
                yield (
                    target,
                    Provenance(
                        kind.name,
                        running.description,
                        identity=f"{target.identity:016x}",
                        image_sha256=hashlib.sha256(build.files[kind.image]).hexdigest() if kind.image else None,
                        flash_bytes=build.flash_bytes,
                        ram_bytes=build.ram_bytes,
                        instructions_per_tick=running.instructions_per_tick,
                        clock_hz=running.clock_hz,
                    ),
                )
        except TargetError as error:
            if exit_message := running.exit_message():
                raise TargetError(f"{error}; {exit_message}") from error
            raise


def _given(kind: Runner, elf: bytes) -> FirmwareBuild:
    if kind.image is None:
        raise SetupError(f"the target {kind.name} cannot run an image file")
    image = read_image(elf, chips()[kind.name.rpartition(":")[2]])
    return FirmwareBuild({kind.image: elf}, len(image.flash), image.ram_bytes)
