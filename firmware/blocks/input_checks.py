"""The start of every kernel: it declares the inputs, checks each reading, and finds the controller status."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from firmware.blocks.channel import (
    CONTROLLER_STATUS,
    FREEZE_REQUEST,
    RANGE_TOLERANCE,
    WHOLE_NUMBERS,
    Channel,
    ControllerStatus,
    manual_value_name,
)
from firmware.blocks.output_stage import ManualMode
from firmware.kernel.builder import KernelBuilder, Named
from firmware.kernel.expression import Value, View


class InputChecks:
    """A kernel's checked inputs.

    A reading that is out of range is replaced by the last good one. A set point is limited to its range.

    Attributes:
        values: Each checked reading and set point, by name.
        status: The worst `ControllerStatus` over the freeze request and every sensor.
        reported_status: The same, or else manual if any controller is. It is a kernel output.
    """

    def __init__(
        self,
        kernel: KernelBuilder,
        sensors: Sequence[Channel],
        setpoints: Sequence[Channel] = (),
        manual_switches: Sequence[str] = (),
    ) -> None:
        """Write the inputs and their checks into a kernel that is still empty."""
        self._kernel = kernel
        self._fault_tests: dict[str, list[tuple[Value, Value]]] = {}
        kernel.stage("Freeze request", "status = 1 (frozen) if hold > 0, else 0 (automatic)")
        request = kernel.input(FREEZE_REQUEST, WHOLE_NUMBERS)
        self._freeze_request = kernel.clamp("held", request, ControllerStatus.AUTOMATIC, ControllerStatus.FROZEN)
        self.status = self._freeze_request
        self.values: dict[str, View] = {}
        for sensor in sensors:
            self.values[sensor.name] = self._check(sensor)
        for setpoint in setpoints:
            kernel.stage(f"Limit the set point {setpoint.name}", "r = min(max(r, low), high)")
            raw = kernel.input(setpoint.name, setpoint.peak, setpoint.unit)
            self.values[setpoint.name] = kernel.clamp(setpoint.name, raw, setpoint.low, setpoint.high)
        kernel.stage("Report the status", "holding = the worst status so far, or else manual if that is chosen")
        self.reported_status = self.status
        for switch in manual_switches:
            self.values[switch] = kernel.input(switch, WHOLE_NUMBERS)
            self.reported_status = self.or_manual(CONTROLLER_STATUS, self.reported_status, switch)
        kernel.output(CONTROLLER_STATUS, self.reported_status, WHOLE_NUMBERS)

    def or_manual(self, name: str, status: View, switch: str) -> View:
        """Write a status that is manual where it would be automatic, if the switch is on."""
        mode = self._kernel.select(f"{switch}_mode", self.values[switch], 0, ControllerStatus.MANUAL, status)
        return self._kernel.select(name, status, 0, status, mode)

    def manual_mode(self, switch: str, outputs: Sequence[str], input_status: View) -> ManualMode:
        """Write whether the operator drives these outputs: whatever the sensors say, but not while frozen."""
        self._kernel.stage(f"Manual mode: {switch}", "engaged = the switch is on, and there is no freeze request")
        engaged = self._kernel.select(f"{switch}_engaged", self._freeze_request, 0, 0, self.values[switch])
        return ManualMode(engaged, {name: self.values[manual_value_name(name)] for name in outputs}, input_status)

    def status_from(self, name: str, sensors: Collection[str]) -> View:
        """Write the status of a controller that uses only some of the sensors, into a variable of this name."""
        self._kernel.stage(
            f"Find {name}", "status = 2 if one of this loop's sensors is at fault, else the freeze request"
        )
        status = self._freeze_request
        for sensor, tests in self._fault_tests.items():
            if sensor in sensors:
                for left, right in tests:
                    status = self._kernel.select(name, left, right, ControllerStatus.SENSOR_FAULT, status)
        return status

    def _check(self, sensor: Channel) -> View:
        kernel = self._kernel
        kernel.stage(
            f"Check the sensor {sensor.name}",
            f"fault = it lies outside its range by over {RANGE_TOLERANCE:.1%} of its span",
            "In a fault: y = the last good reading, and status = 2 (sensor fault).",
        )
        raw = kernel.input(sensor.name, sensor.peak, sensor.unit)
        last_good = kernel.state_like(f"{sensor.name}_good", raw, sensor.nominal)
        tolerance = RANGE_TOLERANCE * sensor.span
        highest = Named(f"{sensor.name}_fault_high", sensor.high + tolerance)
        lowest = Named(f"{sensor.name}_fault_low", sensor.low - tolerance)
        # The sensor is at fault where the left of a pair is above its right.
        self._fault_tests[sensor.name] = [(raw, highest), (lowest, raw)]
        reading = raw
        for left, right in self._fault_tests[sensor.name]:
            reading = kernel.select(f"{sensor.name}_checked", left, right, last_good, reading)
            self.status = kernel.select(CONTROLLER_STATUS, left, right, ControllerStatus.SENSOR_FAULT, self.status)
        kernel.assign(last_good, reading)
        return reading
