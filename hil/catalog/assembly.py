"""Designing a rig's controllers and its estimator, and writing them into one kernel."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from firmware.errors import DesignError
from firmware.kernel.program import Kernel, Nameplate
from hil.catalog.law import Controller, Estimator, Law, LawContext, LawSection
from hil.catalog.nameplate import algorithm_line
from hil.catalog.plant import PlantContext, PlantSection, Process
from hil.core.errors import KeyProblem
from hil.core.record import Record
from hil.core.report_items import ReportItem
from hil.core.rig import ExtraMetrics
from hil.core.signals import ESTIMATE, Loop, Signal

if TYPE_CHECKING:
    from firmware.blocks.controller import VariableRoles

ESTIMATOR_KEY = "estimator"

# A design is refused if an output's round-off could pass this fraction of its range.
_WORST_ROUNDOFF = 0.01


@dataclass(frozen=True)
class ControllerSpec:
    """One controller, and the loops that it closes."""

    key: str
    """Its table in the rig file: `controller`, or `loops.NAME.controller`."""
    section: LawSection
    loops: tuple[Loop, ...]
    """Each has a set point, and an output unless the controller's table lists its outputs."""

    @property
    def outputs(self) -> tuple[str, ...]:
        """The signals that it drives: those that its table lists, or else its loops' outputs."""
        return self.section.named_outputs() or tuple(loop.output for loop in self.loops if loop.output)

    def prefix(self, loop_count: int) -> str:
        """Return what starts the names of its own signals, in a rig whose firmware closes this many loops."""
        return f"{self.loops[0].name}_" if loop_count > 1 else ""

    def operator_signals(self, signals: Mapping[str, Signal], loop_count: int) -> list[Signal]:
        """Return the inputs that its table adds for an operator."""
        outputs = [signals[name] for name in self.outputs if name in signals]
        return self.section.operator_signals(self.prefix(loop_count), outputs)


@dataclass(frozen=True, kw_only=True)
class FirmwareSpec:
    """All that the design of our firmware depends on."""

    name: str
    rig_sha256: str = ""
    """For the head of each generated file."""
    signals: Mapping[str, Signal]
    """Every signal, and each profile that `[signals]` describes."""
    sensors: tuple[str, ...]
    """The plant signals that the device is sent, whatever else a law asks for."""
    controllers: tuple[ControllerSpec, ...]
    """In a cascade, the outer one comes first."""
    estimator: LawSection | None
    plant: PlantSection
    plant_context: PlantContext

    @property
    def loops(self) -> tuple[Loop, ...]:
        """The loops that our firmware closes."""
        return tuple(loop for controller in self.controllers for loop in controller.loops)

    def sections(self) -> list[tuple[LawSection, LawContext]]:
        """Return each controller's table and then the estimator's, with what each is told of the rig."""
        driven = {name for controller in self.controllers for name in controller.outputs}
        shared = LawContext(
            key=ESTIMATOR_KEY,
            signals=self.signals,
            sensors=self.sensors,
            actuators=tuple(name for name in self.plant.ports().inputs if name in driven),
            loops=tuple(loop for loop in self.loops if loop.on_estimate),
            has_other_controllers=len(self.controllers) > 1,
            plant=self.plant,
            plant_context=self.plant_context,
        )
        sections = [(entry.section, self._controller_context(entry, shared)) for entry in self.controllers]
        return [*sections, (self.estimator, shared)] if self.estimator else sections

    def _controller_context(self, controller: ControllerSpec, shared: LawContext) -> LawContext:
        operator_signals = controller.operator_signals(self.signals, len(self.loops))
        return replace(
            shared,
            key=controller.key,
            loops=controller.loops,
            outputs=controller.outputs,
            operator_inputs=tuple(signal.name for signal in operator_signals if signal.is_analogue),
            manual_switch=next((signal.name for signal in operator_signals if not signal.is_analogue), None),
            prefix=controller.prefix(len(self.loops)),
        )

    def extra_metrics(self) -> tuple[ExtraMetrics, ...]:
        """Return the metrics that the laws add. This designs nothing."""
        found = (section.extra_metrics(context) for section, context in self.sections())
        return tuple(metrics for metrics in found if metrics is not None)


@dataclass(frozen=True)
class Design:
    """Our firmware for one rig."""

    spec: FirmwareSpec
    process: Process
    kernel: Kernel
    roundoff: dict[str, float] | None
    """A bound for each output of a linear law, for ever. Infinite behind an integrator."""
    laws: Mapping[str, Law]
    """Each controller by its spec's key, then any estimator under `ESTIMATOR_KEY`."""
    roles: Mapping[str, VariableRoles]
    """By the same keys, the kernel's variables that play a known part, so that nobody relies on what they are called.

    `windup_gaps` has a pair of scratch variables for each output of a linear controller: reading `tracked_gap` in
    place of `gap` removes its anti-windup. Their names are unique in the kernel. `estimator_states` has the state of
    the estimator, or of a predictive controller's own observer.
    """

    def design_items(self) -> list[ReportItem]:
        """Describe the laws, for `hil design` and for the end of a run's report."""
        return [item for law in self.laws.values() for item in law.design_items()]

    def run_items(self, record: Record) -> list[ReportItem]:
        """Return what the laws add to the report of a finished scenario."""
        return [item for section, context in self.spec.sections() for item in section.run_items(context, record)]


def design_firmware(spec: FirmwareSpec, process: Process) -> Design:
    """Design every law, and write the kernel. Raise `KeyProblem` or `DesignError` where that cannot be done."""
    # A rig with no firmware of ours never needs these, and they are slow to import.
    from firmware.kernel.roundoff import roundoff_bounds
    from hil.catalog.kernel_writer import first_release_kernel, write_kernel

    if not (spec.controllers or spec.estimator):
        raise KeyProblem("controller", "is missing. With no [controller] or [estimator] there is no firmware to design")
    for controller in spec.controllers:
        _check_controller(spec, controller)
    sections = spec.sections()
    with np.errstate(all="ignore"):
        try:
            designs = [(section.design(context, process), context) for section, context in sections]
            controllers = [(law, context) for law, context in designs if isinstance(law, Controller)]
            estimator = next(((law, context) for law, context in designs if isinstance(law, Estimator)), None)
            kernel, roles = write_kernel(spec.name, controllers, estimator)
            kernel = replace(kernel, first_release=first_release_kernel(kernel, controllers, estimator))
        except np.linalg.LinAlgError as error:
            raise DesignError(f"the design is numerically singular ({error}). Check the model and the law") from error
        roundoff = roundoff_bounds(kernel)
    _check_roundoff(spec.signals, roundoff or {})
    kernel = replace(kernel, nameplate=_nameplate(spec))
    return Design(spec, process, kernel, roundoff, {context.key: law for law, context in designs}, roles)


def _nameplate(spec: FirmwareSpec) -> Nameplate:
    return Nameplate(
        sample_time_s=spec.plant_context.sample_time_s,
        algorithms=tuple(algorithm_line(context.key, section) for section, context in spec.sections()),
        rig_sha256=spec.rig_sha256,
        signal_ranges={name: (signal.low, signal.high) for name, signal in spec.signals.items() if signal.has_range},
    )


def _check_controller(spec: FirmwareSpec, controller: ControllerSpec) -> None:
    section = controller.section
    if len(controller.loops) > 1 and not section.closes_several_loops:
        raise KeyProblem(
            controller.key,
            f"a {section.law} controller closes one loop, and this one is given {len(controller.loops)}. "
            'Give each loop a controller of its own, or use law = "state-space"',
        )
    if not controller.outputs:
        raise KeyProblem(controller.key, "has no actuator to drive")
    for loop in controller.loops:
        if loop.on_estimate and spec.estimator is None:
            cause = f"is missing, and {loop.title} acts on an estimate of {loop.process_value}. Add an [estimator]"
            raise KeyProblem(ESTIMATOR_KEY, cause)
        if loop.setpoint in controller.outputs:
            cause = f"drives {loop.setpoint}, which is its own set point. Give each level of a cascade a controller"
            raise KeyProblem(controller.key, cause)


def _check_roundoff(signals: Mapping[str, Signal], bounds: Mapping[str, float]) -> None:
    for name, bound in bounds.items():
        signal = signals.get(name.removesuffix(ESTIMATE))
        if signal and _WORST_ROUNDOFF * signal.span < bound < math.inf:
            raise DesignError(
                f"{name}: does not fit in fixed point. Its round-off could reach {bound:.3g}, over "
                f"{_WORST_ROUNDOFF:.0%} of its range. Lower the gains or the order, or narrow the input ranges"
            )
