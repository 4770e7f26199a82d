"""Planning a run in which the plant is a Modbus or OPC UA server, and the device polls it."""

from __future__ import annotations

import math
import re
import socket
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from hil.core.errors import InputError, KeyProblem
from hil.core.progress import Progress
from hil.core.report_items import Table
from hil.core.signals import ESTIMATE, SETPOINT, Boolean, Signal, Source
from hil.rigfile.document import locate_errors
from hil.rigfile.load import RigFile
from hil.rigfile.schema.entries import OpcUaEntry
from hil.rigfile.schema.target import OUR_FIRMWARES_KEYS
from hil.rigfile.setup import CaseSetup
from hil.workflows.plan import CasePlan, plan_case
from targets.devices.polling_master import Serving, served_map
from targets.devices.third_party import DeviceMap
from targets.errors import SetupError
from targets.links.buses import Bus, bus_of
from targets.links.modbus.registers import Register
from targets.links.modbus.wire import SerialAddress, parse_url
from targets.links.opcua import addresses as opcua
from targets.links.opcua.addresses import Node

# In the default map, what the master writes starts at the first multiple of this after what it reads.
_BLOCK_REGISTERS = 100
_FLOAT32_REGISTERS = 2

# In OPC UA, namespace 0 is the standard's and 1 the server's own.
_NAMESPACE = 2

# How a requirement names an estimate: in its metric, or in an expression.
_ESTIMATE_NAME = re.compile(rf"^estimation\.(\w+)\.|\b(\w+){ESTIMATE}\b")


def with_register_map(rig_file: RigFile, listen: str = "") -> RigFile:
    """Give a rig that has no `[target.registers]` the default map, which is the same for all its cases.

    For OPC UA, a map that names no nodes is replaced by one that has a node for each of its signals.
    """
    target = rig_file.schema.target
    if not target.registers:
        removed = {f"target.{key}": None for key in ("image", *OUR_FIRMWARES_KEYS) if key in target.model_fields_set}
        rig_file = rig_file.with_overrides({"target.registers": _default_registers(rig_file.setups())} | removed)
    target = rig_file.schema.target
    if bus_of(listen) is not Bus.OPC_UA or any(isinstance(entry, OpcUaEntry) for entry in target.registers.values()):
        return rig_file
    nodes: dict[str, Any] = {"target.registers": {name: _node(name) for name in target.registers}}
    if target.handshake:
        nodes["target.handshake"] = {"request": _node("handshake.request"), "done": _node("handshake.done")}
    if target.heartbeat:
        nodes["target.heartbeat"] = _node("rig.heartbeat") | {"period": f"{target.heartbeat.period} s"}
    if target.reset:
        nodes["target.reset"] = None
    return rig_file.with_overrides(nodes)


def plan_serving(
    rig_file: RigFile,
    listen: str,
    *,
    seed: int,
    speed: float,
    wait_s: float,
    progress: Progress,
    is_manual: bool = False,
) -> list[CasePlan]:
    """Plan each case. The server starts afresh for each, at the same address.

    Args:
        rig_file: It has a register map.
        listen: A URL, or a port number alone.
        seed: For all noise and faults.
        speed: Simulated seconds to one of the wall clock.
        wait_s: The longest wait for a case's first poll.
        progress: Told each time that the server listens.
        is_manual: Whether it is for a manual run, which needs no requirement.
    """
    url = _listening_url(listen, is_reused=len(rig_file.case_names) > 1)

    def announce(actual_url: str) -> None:
        progress.say(f"Listening on {actual_url}. The scenario starts at the first poll.")

    plans = []
    for setup in rig_file.setups():
        with locate_errors(setup.source):
            _check_faults(setup)
            plan = plan_case(setup, url, seed, speed, needs_requirements=not is_manual, device_is_master=True)
            plan = replace(plan, program=_as_served(plan))
        nominal_outputs = {name: plan.rig.signals[name].nominal for name in plan.rig.device_outputs}
        nominal_outputs |= {name + ESTIMATE: plan.rig.signals[name].nominal for name in plan.rig.estimated}
        flags = frozenset(name for name, signal in plan.rig.signals.items() if isinstance(signal.type, Boolean))
        serving = Serving(plan.rig.sample_time_s / speed, wait_s, nominal_outputs, announce, flags)
        plans.append(replace(plan, options=replace(plan.options, serving=serving)))
    return plans


def register_table(plan: CasePlan) -> Table:
    """List where the master finds each signal."""
    device_map = plan.program
    assert isinstance(device_map, DeviceMap)
    read = list(device_map.inputs)
    written = list(device_map.outputs)
    if device_map.handshake:
        request, done = device_map.handshake
        read.append(request)
        written.append(done)
    if device_map.heartbeat:
        read.append(device_map.heartbeat[0])
    accesses = [*((point, "reads") for point in read), *((point, "writes") for point in written)]
    if bus_of(plan.target) is Bus.OPC_UA:
        nodes = [(point, access) for point, access in accesses if isinstance(point, Node)]
        node_rows = tuple(
            (node.name, node.node, f"{node.scale:g}", f"{node.offset:g}", access) for node, access in nodes
        )
        return Table("Nodes", node_rows, ("signal", "node", "scale", "offset", "the client"))
    rows = tuple(_row(point, access) for point, access in accesses if isinstance(point, Register))
    header = ("signal", "address", "type", "order", "scale", "offset", "the master", "table", "bit")
    return Table("Registers, zero-based", rows, header)


def _row(register: Register, access: str) -> tuple[str, ...]:
    is_flag = register.type == "bool"
    coding = ["", "", ""] if is_flag else [register.order, f"{register.scale:g}", f"{register.offset:g}"]
    bit = "" if register.bit is None else str(register.bit)
    return register.name, str(register.address), register.type, *coding, access, register.table, bit


def _listening_url(listen: str, *, is_reused: bool) -> str:
    """Port 0 is any free one. For several cases it is chosen now, so that the master finds them all there."""
    port = listen.lstrip(":")
    url = f"tcp://:{port}" if port.isdecimal() else listen
    try:
        if bus_of(url) is Bus.S7:
            raise SetupError("the plant can be served over Modbus or OPC UA, but not over S7")
        address = opcua.parse_url(url) if bus_of(url) is Bus.OPC_UA else parse_url(url)
    except SetupError as error:
        raise InputError(f"--listen: {error}") from error
    if isinstance(address, SerialAddress) or not (is_reused and address.port == 0):
        return url
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    with socket.create_server((address.host, 0), family=family) as probe:
        before, _, after = url.rpartition(":0")
        return f"{before}:{probe.getsockname()[1]}{after}"


def _node(name: str) -> dict[str, Any]:
    return {"node": f"ns={_NAMESPACE};s={name}"}


def _check_faults(setup: CaseSetup) -> None:
    for key, faults in (("fault", setup.schema.fault), (f"cases.{setup.name}.fault", setup.section.fault)):
        for position, fault in enumerate(faults):
            if fault.signal is None:
                cause = f"`hil serve` cannot cause a {fault.kind}: the link is the master's"
                raise KeyProblem(f"{key}.{position}.kind", cause)


def _as_served(plan: CasePlan) -> DeviceMap:
    assert isinstance(plan.program, DeviceMap)
    if bus_of(plan.target) is Bus.OPC_UA:
        return replace(plan.program, reset=None)
    try:
        return served_map(plan.program)
    except SetupError as error:
        name, _, cause = str(error).partition(": ")
        table = "registers" if name in plan.setup.schema.target.registers else "handshake"
        key = "target.heartbeat" if name == "heartbeat" else f"target.{table}.{name}"
        remark = "`hil serve` keeps one table for holding and input registers"
        raise KeyProblem(key, f"{cause}. {remark}") from error


def _default_registers(setups: Sequence[CaseSetup]) -> dict[str, Any]:
    """Values are float32: those that the master reads from 0, and those that it writes from 100.

    Flags that it reads are discrete inputs, and those that it writes are coils, each from 0.
    """
    read: list[str] = []
    written: list[str] = []
    signals: dict[str, Signal] = {}
    has_setpoint = any(SETPOINT in setup.waveforms for setup in setups)
    estimates = [name + ESTIMATE for setup in setups for name in _judged_estimates(setup)]
    for setup in setups:
        only_estimates = bool(estimates) and not (setup.schema.has_controller or has_setpoint)
        read += _sent_to_device(setup, only_estimates=only_estimates)
        written += _sent_by_device(setup, only_estimates=only_estimates)
        signals |= setup.signals

    reads = _entries([name for name in read if name not in written], signals, 0, "discrete")
    value_count = sum(entry["type"] != "bool" for entry in reads.values())
    blocks = max(1, math.ceil(_FLOAT32_REGISTERS * value_count / _BLOCK_REGISTERS))
    return reads | _entries([*written, *estimates], signals, blocks * _BLOCK_REGISTERS, "coil")


def _sent_to_device(setup: CaseSetup, *, only_estimates: bool) -> list[str]:
    """The sensors, the set points, and the test signals that are not the plant's, such as a mode."""
    ports = setup.ports
    if setup.schema.loops:
        settings = [loop.setpoint for loop in setup.loops if loop.setpoint]
    elif ports.actuator:
        settings = [ports.actuator if only_estimates else SETPOINT]
    else:
        settings = []
    tests = [name for name, signal in setup.signals.items() if signal.source is Source.TEST]
    return [*setup.sensors, *settings, *(name for name in tests if name not in (*ports.inputs, SETPOINT))]


def _sent_by_device(setup: CaseSetup, *, only_estimates: bool) -> list[str]:
    """The loops' outputs, and then any other signal whose source is the device."""
    if setup.schema.loops:
        outputs = [loop.output for loop in setup.loops if loop.output]
    else:
        outputs = [setup.ports.actuator] if setup.ports.actuator and not only_estimates else []
    return [*outputs, *(name for name, signal in setup.signals.items() if signal.source is Source.DEVICE)]


def _judged_estimates(setup: CaseSetup) -> list[str]:
    """List the plant outputs whose estimates a requirement names."""
    judged = set()
    for requirement in (*setup.schema.require, *setup.section.require):
        for text in requirement.model_dump(include={"metric", "always", "when", "then", "signal"}).values():
            judged |= {in_metric or in_expression for in_metric, in_expression in _ESTIMATE_NAME.findall(text or "")}
    ports = setup.ports
    return [part for name in sorted(judged) for part in ports.profiles.get(name, [name]) if part in ports.outputs]


def _entries(names: Sequence[str], signals: Mapping[str, Signal], start: int, flag_table: str) -> dict[str, Any]:
    unique = list(dict.fromkeys(names))
    flags = [name for name in unique if name in signals and isinstance(signals[name].type, Boolean)]
    values = [name for name in unique if name not in flags]
    entries = {name: {"address": start + _FLOAT32_REGISTERS * n, "type": "float32"} for n, name in enumerate(values)}
    return entries | {name: {"address": n, "type": "bool", "table": flag_table} for n, name in enumerate(flags)}
