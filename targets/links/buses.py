"""From a device's address to its field bus."""

from __future__ import annotations

import importlib.util
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum

from targets.device import FieldBus, Wire
from targets.errors import TargetError
from targets.links.modbus import wire as modbus
from targets.links.modbus.client import connect
from targets.links.modbus.link import ModbusLink
from targets.links.modbus.registers import Register
from targets.links.opcua import addresses as opcua
from targets.links.point import Point, of_kind
from targets.links.s7 import addresses as s7
from targets.links.settings import LinkSettings


class Bus(StrEnum):
    """A protocol by which a device at an address is reached."""

    MODBUS = "Modbus"
    OPC_UA = "OPC UA"
    S7 = "S7"


POINT_OF_BUS: dict[Bus, type[Point]] = {Bus.MODBUS: Register, Bus.OPC_UA: opcua.Node, Bus.S7: s7.Variable}

_URL_PARSERS: dict[Bus, Callable[[str], object]] = {
    Bus.MODBUS: modbus.parse_url,
    Bus.OPC_UA: opcua.parse_url,
    Bus.S7: s7.parse_url,
}

# The module that each optional bus needs, and the extra that brings it.
_LIBRARIES = {Bus.OPC_UA: ("asyncua", "opcua"), Bus.S7: ("snap7", "s7")}


def bus_of(target: str) -> Bus | None:
    """Return the bus that a target's name is meant for, or None if it is no address."""
    if target.startswith("opc.tcp:"):
        return Bus.OPC_UA
    if target.startswith("s7:"):
        return Bus.S7
    return Bus.MODBUS if modbus.is_url(target) else None


def is_url(target: str) -> bool:
    """Return whether a target's name is meant as the address of a device. `check_url` checks its form."""
    return bus_of(target) is not None


def check_url(url: str) -> None:
    """Raise `SetupError` unless this is a well-formed address."""
    _URL_PARSERS[bus_of(url) or Bus.MODBUS](url)


def check_library(bus: Bus) -> None:
    """Raise `TargetError` if the library for a bus is not installed."""
    if bus in _LIBRARIES:
        module, extra = _LIBRARIES[bus]
        if importlib.util.find_spec(module) is None:
            raise TargetError(f"{bus} needs a library that is not installed: pip install 'hilrig[{extra}]'")


@contextmanager
def open_bus(
    url: str, points: Sequence[Point], settings: LinkSettings, wrap: Callable[[Wire], Wire] | None = None
) -> Iterator[FieldBus]:
    """Connect to a device, and wait for it to answer. Nothing is written.

    Args:
        url: The device's address.
        points: Its map.
        settings: The timeouts, and the security.
        wrap: Puts something between the rig and a Modbus wire, such as faults.
    """
    bus = bus_of(url) or Bus.MODBUS
    check_library(bus)
    link: FieldBus
    if bus is Bus.OPC_UA:
        from targets.links.opcua.link import connect as connect_opcua

        with connect_opcua(url, of_kind(opcua.Node, points), settings) as link:
            yield link
    elif bus is Bus.S7:
        from targets.links.s7.link import connect as connect_s7

        with connect_s7(url, of_kind(s7.Variable, points), settings) as link:
            yield link
    else:
        with connect(url, settings, wrap, reconnects=True) as client:
            modbus_link = ModbusLink(client, of_kind(Register, points))
            modbus_link.wait_for_boot()
            yield modbus_link
