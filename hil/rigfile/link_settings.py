"""From `[target]` to the settings of its link."""

from __future__ import annotations

from pathlib import Path

from hil.core.errors import KeyProblem
from hil.rigfile.schema.opcua import OpcUaSection, SecretSection
from hil.rigfile.setup import CaseSetup
from targets.devices.third_party import DeviceMap
from targets.errors import SetupError
from targets.links.buses import POINT_OF_BUS, Bus, bus_of, check_library
from targets.links.opcua.security import Secret, Security
from targets.links.settings import LinkSettings

_EXAMPLE_ENTRIES = {
    Bus.MODBUS: '{ address = 0, type = "float32" }',
    Bus.OPC_UA: '{ node = "ns=2;s=Valve" }',
    Bus.S7: '{ address = "DB1.DBD0", type = "float32" }',
}


def link_settings(setup: CaseSetup, target: str) -> LinkSettings:
    """Return how to reach a target. Raise `KeyProblem` if a certificate or a password that it needs is not there."""
    section = setup.schema.target
    is_secured = section.opcua is not None and bus_of(target) is Bus.OPC_UA
    return LinkSettings(
        unit=section.unit,
        timeout_s=section.timeout,
        retries=section.retries,
        boot_s=section.boot,
        max_registers=section.max_registers,
        request_gap_s=section.request_gap,
        max_gap=section.max_gap,
        security=_security(section.opcua, setup.folder) if section.opcua and is_secured else Security(),
    )


def check_bus(setup: CaseSetup, target: str, device_map: DeviceMap | None) -> None:
    """Raise `KeyProblem` unless the map, or our firmware if there is none, suits the bus of a target's address."""
    bus = bus_of(target)
    if bus is None:
        return
    if device_map is None:
        if bus is not Bus.MODBUS:
            cause = f"is missing: our firmware speaks Modbus, so a device on {bus} needs a map"
            raise KeyProblem("target.registers", f"{cause}, with entries such as {_EXAMPLE_ENTRIES[bus]}")
        return
    for point in device_map.registers:
        if not isinstance(point, POINT_OF_BUS[bus]):
            key = f"target.registers.{point.name}" if point.name in setup.schema.target.registers else point.name
            raise KeyProblem(key, f"is no entry for {bus}, which {target} speaks. Write {_EXAMPLE_ENTRIES[bus]}")


def _security(section: OpcUaSection, folder: Path) -> Security:
    def path(name: str | None) -> Path | None:
        return None if name is None else folder / name

    def secret(key: str, place: SecretSection | None) -> Secret | None:
        return None if place is None else Secret(key, place.env, path(place.file))

    security = Security(
        mode=section.security,
        policy=section.policy,
        certificate=path(section.certificate),
        private_key=path(section.private_key),
        key_password=secret("key_password", section.key_password),
        trusted=tuple(folder / name for name in section.trusted),
        user=section.user,
        password=secret("password", section.password),
    )
    check_library(Bus.OPC_UA)
    # The cryptography library comes with the extra for OPC UA.
    from targets.links.opcua.certificates import load_credentials

    try:
        load_credentials(security)
        if security.password:
            security.password.reveal()
    except SetupError as error:
        key, _, cause = str(error).partition(": ")
        raise KeyProblem(f"target.opcua.{key}", cause) from None
    return security
