"""Firmware that we did not generate, on an emulated chip."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from firmware.runtime.sources import chips
from targets.device import Device, Provenance, Reply, Wire
from targets.devices.on_board import CrashedAtStart, OnBoard
from targets.devices.third_party import DeviceMap, ThirdPartyDevice
from targets.errors import FirmwareCrash, Overwritten, TargetError
from targets.links.chip.link import ChipLink
from targets.links.modbus.link import ModbusLink
from targets.links.modbus.registers import Register
from targets.links.point import of_kind
from targets.links.settings import LinkSettings
from targets.runners.emulator.connection import await_receiver, board_client

if TYPE_CHECKING:
    from targets.runners.emulator.board import Board

# Start-up code that shows no sign of having ended is given this long. It could fill all of the RAM twice.
_LONGEST_START_UP_CODE_S = 0.1


@dataclass(frozen=True, kw_only=True)
class ImageSetup:
    """What the rig file says of an image and of its board, beyond the map."""

    elf: bytes
    sample_time_s: float
    crystal_hz: int
    uart: str | None = None
    """The one that carries Modbus. By default it is the one whose receiver the firmware switches on."""
    step_function: str | None = None
    discrete_outputs: frozenset[str] = frozenset()
    """The flags and enumerations, which have no mean."""


@contextmanager
def run_own_image(
    chip_name: str,
    setup: ImageSetup,
    device_map: DeviceMap,
    settings: LinkSettings,
    wrap: Callable[[Wire], Wire] | None,
) -> Iterator[tuple[Device, Provenance]]:
    """Power a chip on with the image in its flash, and yield the device and what is known of it."""
    # Unicorn is slow to import, and no other target needs it.
    from targets.runners.emulator.board import Board

    board = Board(chips()[chip_name], setup.elf, setup.crystal_hz)
    if setup.step_function:
        board.time_function(setup.step_function)
    provenance = Provenance(
        chip_name,
        f"The given image, unmodified, on a {board.chip.cpu.title()} emulated by Unicorn. Not a physical board.",
        image_sha256=hashlib.sha256(setup.elf).hexdigest(),
        flash_bytes=len(board.program.flash),
        ram_bytes=board.program.ram_bytes,
        has_board_time=True,
    )
    roles = device_map.roles
    done = roles.handshake.done if roles.handshake else None
    link = ChipLink(board, device_map.registers, roles.outputs, settings.total_timeout_s, done)
    uart = None

    def open_device() -> ThirdPartyDevice:
        board.boot(_LONGEST_START_UP_CODE_S)
        if uart:
            await_receiver(board, [uart], settings.boot_s)
        return ThirdPartyDevice(link, device_map.roles_for(link.type_of), link.requests_for, board)

    try:
        if registers := of_kind(Register, device_map.registers):
            uart = setup.uart or _modbus_uart(board, settings.boot_s)
            modbus = ModbusLink(board_client(board, settings, wrap, uart), registers)
            modbus.wait_for_boot()
            link.add_modbus(modbus)
            provenance = replace(provenance, description=f"{provenance.description} Modbus RTU is on {uart}.")
        device = _OwnImage(board, link, open_device, device_map, setup)
    except FirmwareCrash as crash:
        yield CrashedAtStart(roles.inputs, roles.outputs, crash), provenance
        return
    yield device, provenance
    if not board.crashes:
        link.finish()
        device.finish()


def _modbus_uart(board: Board, boot_s: float) -> str:
    receiving = await_receiver(board, board.model.of_model("stm32_usart", "nrf_uart"), boot_s)
    if len(receiving) > 1:
        raise TargetError(f"the firmware receives on {' and '.join(receiving)}. Name the one for Modbus in target.uart")
    return receiving[0]


class _OwnImage(OnBoard):
    """Without a handshake, firmware with wired outputs runs through each tick, and the plant gets their means."""

    def __init__(
        self,
        board: Board,
        link: ChipLink,
        open_device: Callable[[], ThirdPartyDevice],
        device_map: DeviceMap,
        setup: ImageSetup,
    ) -> None:
        super().__init__(open_device(), board)
        self._link = link
        self._open_device = open_device
        self._roles = device_map.roles_for(link.type_of)
        self._setup = setup
        self._is_first_tick = True

    def reset(self) -> None:
        """Restart the controller by its reset register, or else by the chip's reset pin."""
        if self._roles.reset:
            super().reset()
            return
        self._board.press_reset()
        self._device = self._open_device()

    def _exchange(self, time_s: float, values: Sequence[float]) -> Reply:
        try:
            reply = self._device.exchange(time_s, values)
        except Overwritten:
            if self._board.restarts == self._restarts:
                raise
            # A restart clears the inputs too.
            self._device = self._open_device()
            reply = self._device.exchange(time_s, values)
        if self._roles.handshake or not self._link.watches_outputs:
            return reply
        return self._with_means(reply)

    def _with_means(self, reply: Reply) -> Reply:
        self._link.take_means()
        self._board.sleep(self._setup.sample_time_s - self.time_in_tick_s())
        means = self._link.take_means()
        standing = zip(self.outputs, reply.outputs, strict=True)
        outputs = [value if name in self._setup.discrete_outputs else means[name] for name, value in standing]
        if self._is_first_tick:
            # For part of it, the outputs were not yet set up.
            self._is_first_tick = False
            outputs = self._link.read(self.outputs)
        # A "no value" code has no mean either.
        no_value = reply.no_value or self._roles.without_value(self._link.read(self.outputs))
        latency_s = reply.latency_s if self.counts.bytes else math.nan
        return reply._replace(outputs=outputs, latency_s=latency_s, no_value=no_value, is_mean=True)
