"""From a device's address to its field bus."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum

from targets.device import FieldBus, Wire
from targets.links.modbus import wire as modbus
from targets.links.modbus.client import connect
from targets.links.modbus.link import ModbusLink
from targets.links.modbus.registers import Register
from targets.links.point import Point, of_kind
from targets.links.settings import LinkSettings


class Bus(StrEnum):
    """A protocol by which a device at an address is reached."""

    MODBUS = "Modbus"


def bus_of(target: str) -> Bus | None:
    """Return the bus that a target's name is meant for, or None if it is no address."""
    return Bus.MODBUS if modbus.is_url(target) else None


@contextmanager
def open_bus(
    url: str, points: Sequence[Point], settings: LinkSettings, wrap: Callable[[Wire], Wire] | None = None
) -> Iterator[FieldBus]:
    """Connect to a device, and wait for it to answer. Nothing is written.

    Args:
        url: The device's address.
        points: Its map.
        settings: The timeouts.
        wrap: Puts something between the rig and a Modbus wire, such as faults.
    """
    with connect(url, settings, wrap, reconnects=True) as client:
        link = ModbusLink(client, of_kind(Register, points))
        link.wait_for_boot()
        yield link
