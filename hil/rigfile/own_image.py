"""A third party's image on an emulated chip: its pins, and all that can be checked before it runs."""

from __future__ import annotations

from dataclasses import replace

from hil.core.errors import KeyProblem, nearest
from hil.rigfile.schema.entries import PinEntry
from hil.rigfile.setup import CaseSetup
from targets.devices.own_image import ImageSetup
from targets.devices.third_party import DeviceMap
from targets.errors import SetupError
from targets.links.chip.points import Pin, PinKind, Variable
from targets.links.modbus.registers import Register
from targets.links.point import Point
from targets.runners.emulator.chip_model import ChipModel, chip_model
from targets.runners.emulator.program import Program, read_program


def pin_of(setup: CaseSetup, name: str, entry: PinEntry, *, is_output: bool) -> Pin:
    """Return a signal's pin. Its raw values span the signal's range, unless the entry has a scale or an offset."""
    key = f"target.registers.{name}"
    pin = entry.point(name)
    if pin.kind is (PinKind.ADC if is_output else PinKind.PWM):
        writer = "the device" if is_output else "the rig"
        raise KeyProblem(key, f"{name} is written by {writer}, so it cannot be on {pin.place}")
    signal = setup.signals.get(name)
    pin = replace(pin, is_output=is_output, nominal=signal.nominal if signal else 0.0)
    if entry.has_own_scale or (signal and not signal.is_analogue and pin.kind is PinKind.GPIO):
        return pin
    if not (signal and signal.has_range):
        raise KeyProblem(key, f"needs a scale, or else a range for {name} in [signals], which {pin.place} then spans")
    return replace(pin, scale=signal.span / pin.kind.full_scale, offset=signal.low)


def image_setup(setup: CaseSetup, chip_name: str, elf: bytes | None, mapped: DeviceMap) -> ImageSetup:
    """Check the image against its chip and its map. Raise `KeyProblem` if they do not fit."""
    target = setup.schema.target
    if elf is None:
        remedy = "Give the ELF file of your firmware, or a device at an address, such as rtu:PORT or tcp://HOST:PORT"
        raise KeyProblem("target.device", f"a register map on {chip_name} needs target.image. {remedy}")
    model = chip_model(chip_name)
    program = _program(elf, model, chip_name, str(target.image))
    _check_points(setup, mapped, program, model)
    uarts = model.of_model("stm32_usart", "nrf_uart")
    if target.uart and target.uart not in uarts:
        raise KeyProblem("target.uart", f"the {chip_name} has no {target.uart}. Use {', '.join(sorted(uarts))}")
    functions = [name for name, symbol in program.symbols.items() if symbol.is_function]
    if target.step_function and target.step_function not in functions:
        hint = nearest(target.step_function, functions)
        raise KeyProblem("target.step_function", f"the image has no such function: it may have been inlined. {hint}")
    discrete = [name for name, signal in setup.signals.items() if not signal.is_analogue]
    return ImageSetup(
        elf=elf,
        sample_time_s=setup.schema.sample_time,
        crystal_hz=target.crystal_hz,
        uart=target.uart,
        step_function=target.step_function,
        discrete_outputs=frozenset(discrete),
    )


def _program(elf: bytes, model: ChipModel, chip_name: str, path: str) -> Program:
    try:
        program = read_program(elf, model, chip_name)
    except SetupError as error:
        raise KeyProblem("target.image", f"{path}: {error}") from error
    if not program.all_symbols:
        raise KeyProblem("target.image", f"{path} is stripped: it has no symbols. Give the ELF file as it was linked")
    return program


def _check_points(setup: CaseSetup, mapped: DeviceMap, program: Program, model: ChipModel) -> None:
    names_by_place: dict[object, str] = {}
    for point in mapped.registers:
        key = f"target.registers.{point.name}" if point.name in setup.schema.target.registers else point.name
        for place in _places(point, key, program, model):
            if (other := names_by_place.setdefault(place, point.name)) != point.name:
                raise KeyProblem(key, f"is in the same place as {other}")
    if len({isinstance(point, Register) for point in mapped.outputs}) > 1:
        cause = "has outputs both in Modbus registers and in variables or pins, which reach the plant at other times"
        raise KeyProblem("target.registers", f"{cause}. Map them all in one of the two ways")


def _places(point: Point, key: str, program: Program, model: ChipModel) -> list[object]:
    """Return the bytes or the pin that a point takes. The Modbus map has checked its own."""
    if isinstance(point, Variable):
        try:
            address = point.address_in(program, model)
        except SetupError as error:
            raise KeyProblem(f"{key}.symbol", str(error)) from error
        return [*range(address, address + point.size)]
    if isinstance(point, Pin):
        if point.channel.peripheral not in model.peripherals or not key.startswith("target.registers."):
            raise KeyProblem(key, "cannot be a pin: only signals can, and only on the stm32f4. Use a symbol")
        return [point.channel]
    if not isinstance(point, Register):
        raise KeyProblem(key, "is not for an emulated chip. Give a Modbus address, a symbol, or adc, pwm or gpio")
    return []
