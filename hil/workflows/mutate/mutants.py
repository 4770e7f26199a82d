"""The defects that are tried, for any law."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from firmware.blocks.station import HOLDING
from firmware.kernel import defects
from firmware.kernel.program import Kernel, Variable, to_words
from hil.catalog.controllers import ESTIMATE
from hil.rigfile.rig import Rig
from hil.rigfile.wiring import Wiring

_BITS = 4
_WRONG_SCALE = 1.25


@dataclass(frozen=True)
class Mutant:
    name: str
    defect: str
    kernel: Kernel | None
    """None where the law has nothing for this defect to act on."""
    dormant: str = "the scenario never brings it into play"
    """Why it may change nothing at all."""


def mutants(rig: Rig, wiring: Wiring, kernel: Kernel) -> Iterator[Mutant]:
    sensors = [port for port in kernel.inputs if port.name in wiring.sensors]
    actuator = [port for port in kernel.outputs if port.name == wiring.actuator]
    estimates = [port for port in kernel.outputs if port.name.endswith(ESTIMATE)]
    holding = [port for port in kernel.outputs if port.name == HOLDING]
    profile_of = {part: name for name, parts in wiring.estimates.items() for part in parts}

    def patched(ports: Sequence[Variable], patch: Callable[[float], defects.Patch]) -> Kernel | None:
        """`patch` is given the word of each port's operating point."""
        names = [port.name.removesuffix(ESTIMATE) for port in ports]
        rests = [rig.rest(name if name in rig.signals else profile_of.get(name, name)) for name in names]
        return defects.patch_ports(
            kernel, {port: patch(float(to_words(rest, port.frac))) for port, rest in zip(ports, rests, strict=True)}
        )

    def times(gain: float, ports: Sequence[Variable]) -> Kernel | None:
        return patched(ports, lambda rest: defects.scaled(gain, rest))

    yield Mutant("sign-actuator", "The actuator moves the wrong way", times(-1, actuator))
    yield Mutant("gain-double", "The actuator moves twice as far", times(2, actuator))
    yield Mutant("gain-half", "The actuator moves half as far", times(0.5, actuator))
    for sensor in sensors:
        name = sensor.name
        yield Mutant(f"sign-{name}", f"{name} is read with the wrong sign", times(-1, [sensor]))
        yield Mutant(f"gain-{name}", f"{name} is read with a gain of {_WRONG_SCALE}", times(_WRONG_SCALE, [sensor]))
    yield Mutant("gain-estimates", f"Estimates go out with a gain of {_WRONG_SCALE}", times(_WRONG_SCALE, estimates))
    yield Mutant("coefficients-cut", f"Coefficients keep {_BITS} bits", defects.cut_coefficients(kernel, _BITS))
    yield Mutant(
        "no-anti-windup",
        "The integrator is not told of the actuator's limits",
        # A linear controller then feeds the gap back only in a bumpless transfer.
        defects.misread(kernel, "gap", "tracked_gap"),
        "the actuator never reaches a limit. Add a set point that is out of reach",
    )
    yield Mutant("delay", "Answers come one sample late", patched([*actuator, *estimates], defects.delayed))
    yield Mutant(
        "swapped-words", "Each reading's two registers are swapped", patched(sensors, lambda _: defects.swapped)
    )
    estimator = defects.behind(kernel, estimates) - defects.behind(kernel, [*actuator, *holding])
    # A predictive controller has an estimator of its own, which publishes nothing.
    estimator |= {variable for variable in kernel.variables if variable.name == "observer"}
    yield Mutant("frozen-estimator", "The estimator's state never advances", defects.freeze(kernel, estimator))
    yield Mutant(
        "wrapping-limits",
        "A value past a limit wraps to the other limit",
        defects.wrap_limits(kernel),
        "no value passes a limit in this run",
    )
    yield Mutant(
        "wrapping-words",
        "A sum too large for its word wraps",
        defects.wrap_words(kernel),
        "no sum overflows its word in this run",
    )
