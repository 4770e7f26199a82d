"""`estimator.law = "reactor-observer"`: the two observers of Barje, Achhab and Wertz, their (7) and (11).

Each is a copy of the reactor. Inside the window, a measured species gains g times the gap between
its sensor and the copy's.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, Any, Literal

import control
import numpy as np
from pydantic import BeforeValidator

from firmware.blocks.observer import linear_observer
from firmware.design.injection import error_rates, sampled_injection
from firmware.design.kalman import Observer
from firmware.design.reduction import MARGINAL
from hil.analysis.metrics.estimation import decay_rate_per_s
from hil.catalog.channels import channel_of
from hil.catalog.law import Estimator, LawContext, LawSection, LinearLaw
from hil.catalog.plant import Process
from hil.catalog.reactor import plant as reactor
from hil.catalog.section import NotNegative
from hil.core.errors import KeyProblem
from hil.core.record import Record
from hil.core.report_items import ReportItem, Table
from hil.core.signals import ESTIMATE, Real, Signal, Source, Tap
from plant_sim.linear import sample
from plant_sim.reactor.equations import INLET, PROFILES, SENSORS, SPECIES, Parameters, Transport, uniform_state
from plant_sim.reactor.galerkin import low_order_transport, simulation_transport

# Far above any gain that helps, and low enough for the matrix exponential.
_MAX_GAIN = 1e9

_HEADER = ("Slowest decay of the error, a second", *SPECIES)


def _checked_gain(value: Any) -> Any:
    if value != "paper" and not (type(value) in (int, float) and 0 <= value <= _MAX_GAIN):
        raise ValueError(f'{value!r} is no gain. Give a number from 0 to {_MAX_GAIN:g}, or "paper" for its rule')
    return value


class Settings(LawSection):
    """An observer of both concentration profiles."""

    role = "estimator"

    gain: Annotated[float | Literal["paper"], BeforeValidator(_checked_gain)]
    """g, a metre and a second."""
    measured: Literal["both", "product"] = "both"
    initial_reactant: NotNegative = 0.0
    initial_product: NotNegative = 1.0

    def design(self, context: LawContext, process: Process) -> Estimator:
        """Sample the observer on the design model."""
        told = _design_parameters(context)
        sensors = [SENSORS[name] for name in self._measured_species]
        observer = self._observer(context, process, sensors)
        inputs = [channel_of(context.signals[name]) for name in (INLET, *sensors)]
        # Every point of a profile has the range that the rig file gives its species.
        profiles = {name: context.signals.get(name, Signal(name, Real(), Source.PLANT)) for name in SPECIES}
        estimates = [
            replace(channel_of(profiles[name]), name=part + ESTIMATE) for name in SPECIES for part in PROFILES[name]
        ]

        def design_items() -> list[ReportItem]:
            which = "(7), both species" if self.measured == "both" else "(11), product alone"
            rows = (
                ("Law", f"the paper's observer {which}"),
                ("Gain", f"{self._gain_value(told):.4g}, where the paper's rule gives {_papers_gain(told):.4g}"),
                ("States", f"{context.plant_context.model.N} a species"),
            )
            return [Table("Estimator", rows), Table("Decay rates, from the model", self._analysis(context), _HEADER)]

        return Estimator(
            write=lambda workspace: linear_observer(workspace, observer, inputs, estimates),
            reads=(INLET, *sensors),
            linear=LinearLaw(observer.system, (INLET, *sensors), tuple(estimate.name for estimate in estimates)),
            design_items=design_items,
        )

    def run_items(self, context: LawContext, record: Record) -> list[ReportItem]:
        """Set the measured decay rates beside those of the model and of the paper."""
        rates = [
            decay_rate_per_s(record, parts, context.signals, record.scenario)
            if (parts[0], Tap.ESTIMATED) in record.columns
            else None
            for parts in PROFILES.values()
        ]
        caption = (
            "Only the first row is measured; the others hold for the constants that the design was told. "
            "The paper guarantees a rate only for gains up to v²/(8 Da ω), twice its rule."
        )
        rows = (_row("Measured on the target", rates), *self._analysis(context))
        return [Table("Decay rates", rows, _HEADER, caption)]

    @property
    def _measured_species(self) -> tuple[str, ...]:
        return SPECIES if self.measured == "both" else ("product",)

    def _gain_value(self, told: Parameters) -> float:
        return _papers_gain(told) if self.gain == "paper" else self.gain

    def _observer(self, context: LawContext, process: Process, sensors: list[str]) -> Observer:
        told = _design_parameters(context)
        sample_time_s = context.sample_time_s
        transport = low_order_transport(told, context.plant_context.model.N)
        points = [part for name in SPECIES for part in PROFILES[name]]
        model = sample(context.design_model(process).pick([*sensors, *points], [INLET]), sample_time_s)
        injection = self._gain_value(told) * transport.indicator
        product_gain = sampled_injection(transport.A, transport.window, injection, sample_time_s)
        # The reaction moves every pole of the reactant by −k0, with or without the correction.
        gains = {
            "reactant": np.append(product_gain * np.exp(-told.k0 * sample_time_s), 0 * product_gain),
            "product": np.append(0 * product_gain, product_gain),
        }
        L = np.column_stack([gains[name] for name in self._measured_species])
        A = model.system.A - L @ model.pick(sensors, [INLET]).system.C
        if np.abs(np.linalg.eigvals(A)).max() >= MARGINAL:
            cause = "the observer would not converge. Lower the gain, or sample more slowly if the flow is slow"
            raise KeyProblem(f"{context.key}.gain", cause)
        C = model.pick(points, [INLET]).system.C
        system = control.ss(A, np.hstack([model.system.B, L]), C, 0, sample_time_s)
        return Observer(system, uniform_state(model, self.initial_reactant, self.initial_product))

    def _analysis(self, context: LawContext) -> tuple[tuple[str, ...], ...]:
        told = _design_parameters(context)
        states = context.plant_context.model.N
        gain = self._gain_value(told)
        papers_gain = _papers_gain(told)
        fine = simulation_transport(told)
        coarse = low_order_transport(told, states)
        return (
            _row("Eigenvalue analysis of the PDE", self._rates(told, fine, gain)),
            _row(f"The same, on {states} states a species", self._rates(told, coarse, gain)),
            _row("With no correction", self._rates(told, fine, 0.0)),
            _row("With the paper's gain", self._rates(told, fine, papers_gain)),
            _row("The paper's guarantee, at its gain", self._guarantee(told, papers_gain)),
            _row("The paper's guarantee, at this gain", self._guarantee(told, gain)),
        )

    def _rates(self, told: Parameters, transport: Transport, gain: float) -> list[float | None]:
        """Return the slowest decay of each species' error."""
        uncorrected = error_rates(transport.A, transport.window, 0 * transport.indicator)[0]
        corrected = error_rates(transport.A, transport.window, gain * transport.indicator)[0]
        reactant = told.k0 + (corrected if self.measured == "both" else uncorrected)
        # The reaction feeds the reactant's error into the product's.
        return [reactant, min(corrected, reactant) if told.k0 else corrected]

    def _guarantee(self, told: Parameters, gain: float) -> list[float | None]:
        """Return the rates of the paper's propositions 2.1 and 2.2."""
        rate = told.transport_bound / 2 - gain * told.window_m
        corrected = rate if rate > 0 else None
        return [corrected if self.measured == "both" else told.transport_bound, corrected]


def _design_parameters(context: LawContext) -> Parameters:
    if not isinstance(context.plant, reactor.Settings):
        raise KeyProblem(f"{context.key}.law", 'this observer is for plant.model = "reactor". Try "kalman"')
    return context.plant.design_parameters(context.plant_context.model)


def _papers_gain(reactor: Parameters) -> float:
    """Return v²/(16 Da ω)."""
    return reactor.transport_bound / (4 * reactor.window_m)


def _row(label: str, rates: list[float | None]) -> tuple[str, ...]:
    return (label, *("none" if rate is None else f"{rate:.5g}" for rate in rates))
