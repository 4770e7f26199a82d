"""The defects that are tried, for any controller or estimator."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from firmware.blocks.controller import Workspace, WrittenController
from firmware.blocks.output_stage import DrivenOutput
from firmware.kernel import defects
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.program import Kernel, Variable, to_words
from hil.catalog.assembly import ESTIMATOR_KEY, ControllerSpec, Design
from hil.catalog.kernel_writer import write_kernel
from hil.catalog.law import Controller, Estimator
from hil.core.rig import Rig
from hil.core.signals import ESTIMATE

# About what a coefficient keeps if it is typed in with one or two digits.
_COEFFICIENT_BITS = 4

# The error of reading a 4-20 mA signal with the span of a 0-20 mA one.
_WRONG_SCALE = 1.25

# Each defect of a controller's output: its name, what the output then does, and its gain.
_OUTPUT_DEFECTS = (
    ("sign-actuator", "moves the wrong way", -1.0),
    ("gain-double", "moves twice as far", 2.0),
    ("gain-half", "moves half as far", 0.5),
)


@dataclass(frozen=True)
class Mutant:
    """Our firmware with one defect."""

    name: str
    defect: str
    kernel: Kernel | None
    """None where the firmware has nothing for this defect to act on."""
    why_dormant: str = "the scenario never brings it into play"
    """Why it may change nothing at all."""


def mutants(rig: Rig, design: Design) -> Iterator[Mutant]:
    """Make each mutant of a design. Where a defect could be in one of several controllers, each gets its own."""
    kernel = design.kernel
    sensors = [port for port in kernel.inputs if port.name in rig.sensors]

    yield from _output_mutants(rig, design)
    for sensor in sensors:
        name = sensor.name
        yield Mutant(f"sign-{name}", f"{name} is read with the wrong sign", _scaled(rig, kernel, [sensor], -1))
        misread = _scaled(rig, kernel, [sensor], _WRONG_SCALE)
        yield Mutant(f"gain-{name}", f"{name} is read with a gain of {_WRONG_SCALE}", misread)
    misscaled = _scaled(rig, kernel, _estimate_ports(rig, kernel), _WRONG_SCALE)
    yield Mutant("gain-estimates", f"Estimates go out with a gain of {_WRONG_SCALE}", misscaled)
    truncated = defects.cut_coefficients(kernel, _COEFFICIENT_BITS)
    yield Mutant("coefficients-cut", f"Coefficients keep {_COEFFICIENT_BITS} bits", truncated)
    yield from _windup_mutants(design)
    yield from _delay_mutants(rig, kernel)
    swapped = defects.patch_ports(kernel, dict.fromkeys(sensors, defects.swapped))
    yield Mutant("swapped-words", "Each reading's two registers are swapped", swapped)
    yield from _frozen_estimator_mutants(design)
    yield Mutant(
        "wrapping-limits",
        "A value past a limit wraps to the other limit",
        defects.wrap_limits(kernel),
        why_dormant="no value passes a limit in this run",
    )
    yield Mutant(
        "wrapping-words",
        "A sum too large for its word wraps",
        defects.wrap_words(kernel),
        why_dormant="no sum overflows its word in this run",
    )


def _output_mutants(rig: Rig, design: Design) -> Iterator[Mutant]:
    outputs = [name for controller in design.spec.controllers for name in controller.outputs]
    if len(outputs) <= 1:
        for name, effect, gain in _OUTPUT_DEFECTS:
            kernel = _scaled(rig, design.kernel, _output_ports(design.kernel, outputs), gain)
            yield Mutant(name, f"The actuator {effect}", kernel)
        return
    for output in outputs:
        for name, effect, gain in _OUTPUT_DEFECTS:
            if output in rig.actuators:
                kernel = _scaled(rig, design.kernel, _output_ports(design.kernel, [output]), gain)
            else:
                kernel = _with_scaled_inner_setpoint(design, output, gain)
            yield Mutant(f"{name}-{output}", f"{output} {effect}", kernel)


def _windup_mutants(design: Design) -> Iterator[Mutant]:
    why_dormant = "the actuator never reaches a limit. Add a set point that is out of reach"
    controllers = design.spec.controllers
    if len(controllers) <= 1:
        kernel = _without_anti_windup(design, controllers[0]) if controllers else None
        yield Mutant("no-anti-windup", "The integrator is not told of the actuator's limits", kernel, why_dormant)
        return
    for controller in controllers:
        loop = controller.loops[0]
        defect = f"The integrator of {loop.title} is not told of its output's limits"
        yield Mutant(f"no-anti-windup-{loop.name}", defect, _without_anti_windup(design, controller), why_dormant)


def _without_anti_windup(design: Design, controller: ControllerSpec) -> Kernel | None:
    """The controller then feeds each gap back only in a bumpless transfer."""
    gaps = design.roles[controller.key].windup_gaps
    kernel = design.kernel if gaps else None
    for pair in gaps:
        kernel = kernel and defects.misread(kernel, pair.gap.name, pair.tracked_gap.name)
    return kernel


def _delay_mutants(rig: Rig, kernel: Kernel) -> Iterator[Mutant]:
    actuators = _output_ports(kernel, rig.actuators)
    estimates = _estimate_ports(rig, kernel)

    def delayed(ports: Sequence[Variable]) -> Kernel | None:
        return _patched(rig, kernel, ports, defects.delayed)

    if len(actuators) <= 1:
        yield Mutant("delay", "Answers come one sample late", delayed([*actuators, *estimates]))
        return
    for actuator in actuators:
        yield Mutant(f"delay-{actuator.name}", f"{actuator.name} comes one sample late", delayed([actuator]))
    yield Mutant("delay-estimates", "Estimates come one sample late", delayed(estimates))


def _frozen_estimator_mutants(design: Design) -> Iterator[Mutant]:
    """A predictive controller has an estimator of its own, which publishes nothing."""
    states = {key: roles.estimator_states for key, roles in design.roles.items() if roles.estimator_states}
    if len(states) <= 1:
        kernel = defects.freeze(design.kernel, next(iter(states.values()), ()))
        yield Mutant("frozen-estimator", "The estimator's state never advances", kernel)
        return
    suffixes = {spec.key: f"-{spec.loops[0].name or 'controller'}" for spec in design.spec.controllers}
    suffixes[ESTIMATOR_KEY] = ""
    for key, variables in states.items():
        defect = f"The estimated state in [{key}] never advances"
        yield Mutant(f"frozen-estimator{suffixes[key]}", defect, defects.freeze(design.kernel, variables))


def _output_ports(kernel: Kernel, names: Sequence[str]) -> list[Variable]:
    return [port for port in kernel.outputs if port.name in names]


def _estimate_ports(rig: Rig, kernel: Kernel) -> list[Variable]:
    return _output_ports(kernel, [name + ESTIMATE for name in rig.estimated])


def _scaled(rig: Rig, kernel: Kernel, ports: Sequence[Variable], gain: float) -> Kernel | None:
    """Multiply each port's deviation from its nominal value."""
    return _patched(rig, kernel, ports, lambda nominal_word: defects.scaled(gain, nominal_word))


def _patched(
    rig: Rig, kernel: Kernel, ports: Sequence[Variable], patch: Callable[[float], defects.Patch]
) -> Kernel | None:
    """`patch` is given the word that holds each port's nominal value."""
    signals = dict(rig.signals)
    for estimate in rig.estimates.values():
        for part in estimate.parts:
            # A point of a profile has the profile's nominal value, unless the rig file describes it by itself.
            signals[part + ESTIMATE] = rig.signals[part] if rig.signals[part].has_range else estimate.signal
    patches = {port: patch(float(to_words(signals[port.name].nominal, port.frac))) for port in ports}
    return defects.patch_ports(kernel, patches)


def _with_scaled_inner_setpoint(design: Design, setpoint: str, gain: float) -> Kernel:
    """Write a cascade again, with a gain between an outer controller and its inner loop.

    Patching the port would not do, since the inner loop gets its set point inside the kernel.
    """

    def scaled(kernel: KernelBuilder, output: DrivenOutput) -> DrivenOutput:
        channel = output.channel
        if channel.name != setpoint:
            return output
        value = kernel.let(f"{setpoint}_scaled", gain * output.port + (1 - gain) * channel.nominal)
        return replace(output, port=kernel.clamp(f"{setpoint}_scaled", value, channel.low, channel.high))

    def with_defect(controller: Controller) -> Controller:
        def write(workspace: Workspace) -> WrittenController:
            written = controller.write(workspace)
            return replace(written, outputs=tuple(scaled(workspace.kernel, output) for output in written.outputs))

        return replace(controller, write=write)

    laws = [(design.laws[context.key], context) for _, context in design.spec.sections()]
    controllers = [(with_defect(law), context) for law, context in laws if isinstance(law, Controller)]
    estimator = next(((law, context) for law, context in laws if isinstance(law, Estimator)), None)
    kernel, _ = write_kernel(design.spec.name, controllers, estimator)
    return kernel
