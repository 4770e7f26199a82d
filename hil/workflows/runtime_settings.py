"""What a rig file builds into our firmware beside its kernel: power-up values, the watchdog and the serial line."""

from __future__ import annotations

import math

from firmware.blocks.channel import CONTROLLER_STATUS, ControllerStatus, in_force_name, loop_status_name
from firmware.runtime.settings import RuntimeSettings, SerialLine
from firmware.runtime.settings_files import MICROPYTHON
from firmware.runtime.sources import chips
from hil.core.errors import KeyProblem, nearest
from hil.core.signals import ESTIMATE
from hil.rigfile.schema.target import TargetSection
from hil.rigfile.setup import CaseSetup

# The firmware's timer counts microseconds in 32 bits.
_SHORTEST_TIMER_S = 1e-6
_LONGEST_TIMER_S = 4000

# The unit ids that a device on a serial line may have. Others mean something only over TCP.
_SERIAL_UNITS = range(1, 248)


def runtime_settings(setup: CaseSetup, speed: float | None = None) -> RuntimeSettings:
    """Collect the settings of a case's firmware.

    Args:
        setup: The case.
        speed: Of a run that sets the device's timer itself. A sample time too long for that timer is then no error.
    """
    section = setup.schema.target
    can_be_built_in = speed is None or setup.schema.sample_time <= _LONGEST_TIMER_S
    return RuntimeSettings(
        power_up_inputs=_power_up_inputs(setup),
        power_up_outputs=_power_up_outputs(setup),
        period_s=timer_period_s(setup) if can_be_built_in else 0.0,
        watchdog_s=section.watchdog,
        line=_serial_line(section),
    )


def timer_period_s(setup: CaseSetup, speed: float | None = None) -> float:
    """Return how often the device steps by its own clock, or zero. Raise `KeyProblem` if its timer cannot do that."""
    if setup.schema.target.clock != "device":
        return 0.0
    period_s = setup.schema.sample_time / (speed or 1)
    if not _SHORTEST_TIMER_S <= period_s <= _LONGEST_TIMER_S:
        raise KeyProblem("target.clock", f"the device's timer runs from 1 us to {_LONGEST_TIMER_S} s")
    return period_s


def _power_up_inputs(setup: CaseSetup) -> dict[str, float]:
    """A reading that has never been written is out of range. Any other input has its nominal value."""
    readings = {*setup.ports.inputs, *setup.ports.outputs}
    return {name: -math.inf if name in readings else signal.nominal for name, signal in setup.signals.items()}


def _power_up_outputs(setup: CaseSetup) -> dict[str, float]:
    """These are what a first step with a freeze request would give, but for the estimates, which are nominal."""
    values: dict[str, float] = {}
    for name, signal in setup.signals.items():
        values[name] = signal.nominal if signal.safe is None else signal.safe
        values[name + ESTIMATE] = signal.nominal
        values.setdefault(in_force_name(name), signal.nominal)
    for status in (CONTROLLER_STATUS, *(loop_status_name(loop.name) for loop in setup.loops)):
        values[status] = ControllerStatus.FROZEN
    return values


def _serial_line(section: TargetSection) -> SerialLine:
    pins = section.direction_pin if isinstance(section.direction_pin, dict) else {"": section.direction_pin}
    with_pins = [*chips(), MICROPYTHON]
    for target in pins:
        if target and target not in with_pins:
            raise KeyProblem(f"target.direction_pin.{target}", f"is no target with pins. {nearest(target, with_pins)}")
    return SerialLine(
        unit=section.unit if section.unit in _SERIAL_UNITS else SerialLine.unit,
        baud=section.baud,
        parity=section.parity,
        direction_pins={target: str(pin) for target, pin in pins.items() if pin is not None},
    )
