"""The plan for a run in which the plant is the Modbus server."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from hil.catalog.controllers import ESTIMATE
from hil.core.errors import InputError, KeyProblem
from hil.core.report_items import Table
from hil.rigfile.load import blaming, build_rig
from hil.rigfile.rig import SETPOINT, Rig
from hil.workflows.design import process_of
from hil.workflows.execute import Plan, plan
from targets.devices.polling_master import Serving
from targets.devices.third_party import DeviceMap
from targets.errors import SetupError
from targets.links.modbus.wire import parse_url

_OUTPUTS_AT = 100


def serving_plan(
    rig: Rig, listen: str, seed: int, speed: float, wait_s: float, listening: Callable[[str], None]
) -> Plan:
    url = f"tcp://:{listen.lstrip(':')}" if listen.lstrip(":").isdecimal() else listen
    try:
        parse_url(url)
    except SetupError as error:
        raise InputError(f"--listen: {error}") from error
    if not rig.target.registers:
        ours = dict.fromkeys(
            f"target.{key}" for key in ("image", "clock", "watchdog") if key in rig.target.model_fields_set
        )
        rig = build_rig(rig.origin, {"target.registers": _default_registers(rig)} | ours)
    with blaming(rig.origin.source):
        for number, fault in enumerate(rig.fault):
            if fault.signal is None:
                raise KeyProblem(
                    f"fault.{number}.kind", f"`hil serve` cannot cause a {fault.kind}: the link is the master's"
                )
    # A server keeps one table, which functions 3 and 4 both read.
    one_table = {f"target.registers.{name}.table": "holding" for name in rig.target.registers}
    planned = plan(build_rig(rig.origin, one_table), url, seed, speed)
    rests = {name: rig.rest(name) for name in planned.wiring.device_outputs}
    serving = Serving(rig.sample_time / speed, wait_s, rests, listening)
    return replace(planned, options=replace(planned.options, serving=serving))


def register_table(planned: Plan) -> Table:
    layout = planned.law
    assert isinstance(layout, DeviceMap)
    request, done = ([register] for register in layout.handshake) if layout.handshake else ([], [])
    rows = tuple(
        (r.name, str(r.address), r.type, r.order, f"{r.scale:g}", f"{r.offset:g}", access)
        for access, side in (("reads", [*layout.inputs, *request]), ("writes", [*layout.outputs, *done]))
        for r in side
    )
    return Table("Registers, zero-based", rows, ("signal", "address", "type", "order", "scale", "offset", "the master"))


def _default_registers(rig: Rig) -> dict[str, Any]:
    """float32 values: what the master reads from 0, and what it writes from 100."""
    process = process_of(rig)
    judged = {r.metric.split(".")[1] for r in rig.require if r.metric.startswith("estimation.")}
    parts = [part for name in sorted(judged) for part in process.profiles.get(name, [name]) if part in process.outputs]
    controls = process.actuator is not None and (rig.controller or rig.scenario.setpoint or not parts)
    actuator = [process.actuator] if process.actuator else []
    read = [*process.sensors, *([SETPOINT] if controls else actuator)]
    written = [*(actuator if controls else []), *(part + ESTIMATE for part in parts)]
    places = [(name, 2 * n) for n, name in enumerate(dict.fromkeys(read))]
    places += [(name, _OUTPUTS_AT + 2 * n) for n, name in enumerate(written)]
    return {name: {"address": address, "type": "float32"} for name, address in places}
