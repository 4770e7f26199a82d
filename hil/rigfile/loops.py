"""The loops of a rig file, checked, and the controllers that close them."""

from __future__ import annotations

from collections.abc import Sequence

from hil.catalog.assembly import ControllerSpec
from hil.catalog.plant import PlantPorts
from hil.core.errors import KeyProblem, nearest
from hil.core.signals import ESTIMATE, SETPOINT, Loop
from hil.rigfile.schema.rig import RigSchema


def stated_loops(schema: RigSchema, ports: PlantPorts) -> tuple[Loop, ...]:
    """Return the loops of `[loops]` or, with none, the one loop that the plant has by itself."""
    if not schema.loops:
        return (Loop("", ports.controlled, SETPOINT, ports.actuator),) if ports.controlled and ports.actuator else ()
    loops = []
    for name, section in schema.loops.items():
        process_value = section.process_value.removesuffix(ESTIMATE)
        if process_value not in ports.outputs:
            cause = f"the plant has no output {process_value}. {nearest(process_value, ports.outputs)}"
            raise KeyProblem(f"loops.{name}.process_value", cause)
        on_estimate = process_value != section.process_value
        loops.append(Loop(name, process_value, section.setpoint, section.output, on_estimate))
    for loop in loops:
        _check_setpoint(loop, ports)
        _check_output(loop, loops, schema, ports)
    for loop in loops:
        _cascade_below(loop, loops)
    return tuple(loops)


def controller_specs(schema: RigSchema, loops: Sequence[Loop]) -> tuple[ControllerSpec, ...]:
    """Return our firmware's controllers, outer ones first. `[controller]` closes each loop that has none of its own."""
    if not schema.has_controller:
        return ()
    specs = []
    left_over = []
    for loop in loops:
        section = schema.loops[loop.name].controller if loop.name else None
        if section:
            specs.append(ControllerSpec(f"loops.{loop.name}.controller", section, (loop,)))
        else:
            left_over.append(loop)
    if schema.controller and not left_over:
        cause = "has no loop to close, since each has a controller of its own" if loops else "has no actuator to drive"
        raise KeyProblem("controller", cause)
    if schema.controller:
        specs.append(ControllerSpec("controller", schema.controller, tuple(left_over)))
    elif left_over:
        cause = "is missing. One device runs all the loops, so give every loop a controller, or none"
        raise KeyProblem(f"loops.{left_over[0].name}.controller", cause)
    for spec in specs:
        _check_ours(spec)
    return tuple(sorted(specs, key=lambda spec: -max(len(_cascade_below(loop, loops)) for loop in spec.loops)))


def _check_ours(spec: ControllerSpec) -> None:
    for loop in spec.loops:
        if loop.setpoint is None:
            raise KeyProblem(f"loops.{loop.name}.setpoint", "is missing. Name the signal that our controller follows")
        if loop.output is None and not spec.section.named_outputs():
            raise KeyProblem(f"loops.{loop.name}.output", "is missing. Name the signal that our controller drives")


def _check_setpoint(loop: Loop, ports: PlantPorts) -> None:
    if loop.setpoint in (*ports.inputs, *ports.outputs):
        cause = f"{loop.setpoint} is a signal of the plant. Give the set point a name of its own"
        raise KeyProblem(f"loops.{loop.name}.setpoint", cause)


def _check_output(loop: Loop, loops: Sequence[Loop], schema: RigSchema, ports: PlantPorts) -> None:
    if loop.output is None:
        return
    key = f"loops.{loop.name}.output"
    first = next(other for other in loops if other.output == loop.output)
    if first is not loop:
        remedy = "Give each loop its own output. If the device selects between them, leave `output` out of both"
        raise KeyProblem(key, f"{loop.output} is already the output of loops.{first.name}. {remedy}")
    if loop.output in ports.outputs:
        raise KeyProblem(key, f"the plant writes {loop.output}, so no loop can. Name an input of the plant")
    drivable = [*ports.inputs, *(other.setpoint for other in loops if other.setpoint)]
    is_their_own_signal = loop.output in schema.signals and not schema.has_controller
    if loop.output not in drivable and not is_their_own_signal:
        cause = f"{loop.output} is neither an input of the plant nor a loop's set point"
        raise KeyProblem(key, f"{cause}. {nearest(loop.output, drivable)}")


def _cascade_below(loop: Loop, loops: Sequence[Loop], above: tuple[Loop, ...] = ()) -> list[Loop]:
    """Return the longest chain of loops from this one down. Raise `KeyProblem` if it comes back on itself."""
    if loop in above:
        circle = " → ".join(member.name for member in (*above[above.index(loop) :], loop))
        cause = f"the set points run in a circle: {circle}. Let the innermost loop drive an input of the plant"
        raise KeyProblem(f"loops.{above[-1].name}.output", cause)
    inner_loops = [other for other in loops if loop.output and other.setpoint == loop.output]
    return [loop, *max((_cascade_below(inner, loops, (*above, loop)) for inner in inner_loops), key=len, default=[])]
