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

from firmware.blocks.station import Station
from firmware.design.injection import error_rates, sampled_injection
from firmware.design.kalman import Observer
from firmware.design.reduction import MARGINAL
from hil.analysis.metrics.estimation import estimation_metrics
from hil.catalog.controllers import Law, LawSection
from hil.catalog.controllers._estimates import write_observer
from hil.catalog.controllers._shared import channel, design_model
from hil.catalog.plants import Process, reactor
from hil.core.errors import KeyProblem
from hil.core.record import Record
from hil.core.report_items import Exhibit, Table
from hil.rigfile.base import NotNegative
from hil.rigfile.rig import Rig
from plant_sim.linear import sample
from plant_sim.reactor.equations import INLET, PROFILES, SENSORS, SPECIES, Parameters, Transport, uniform_state
from plant_sim.reactor.galerkin import low_order_transport, simulation_transport

_MAX_GAIN = 1e9
_HEADER = ("Slowest decay of the error, a second", *SPECIES)


def _gain(value: Any) -> Any:
    if value != "paper" and not (type(value) in (int, float) and 0 <= value <= _MAX_GAIN):
        raise ValueError(f'{value!r} is no gain. Give a number from 0 to {_MAX_GAIN:g}, or "paper" for its rule')
    return value


class Settings(LawSection):
    role = "estimator"

    gain: Annotated[float | Literal["paper"], BeforeValidator(_gain)]
    """g, a metre and a second."""
    measured: Literal["both", "product"] = "both"
    initial_reactant: NotNegative = 0.0
    initial_product: NotNegative = 1.0

    def design(self, rig: Rig, process: Process) -> Law:
        told = _told(rig)
        transport = low_order_transport(told, rig.model.N)
        model = sample(design_model(process, "estimator.law"), rig.sample_time)
        product = sampled_injection(transport.A, transport.window, self._g(told) * transport.indicator, rig.sample_time)
        # The reaction moves every pole of the reactant by −k0, with or without the correction.
        gains = {
            "reactant": np.append(product * np.exp(-told.k0 * rig.sample_time), 0 * product),
            "product": np.append(0 * product, product),
        }
        L = np.column_stack([gains[name] for name in self._measured])
        sensors = [SENSORS[name] for name in self._measured]
        A = model.system.A - L @ model.pick(sensors, [INLET]).system.C
        if np.abs(np.linalg.eigvals(A)).max() >= MARGINAL:
            cause = "the observer would not converge. Lower the gain, or sample more slowly if the flow is slow"
            raise KeyProblem("estimator.gain", cause)
        estimates = [replace(channel(rig, name), name=part) for name in SPECIES for part in PROFILES[name]]
        C = model.pick([estimate.name for estimate in estimates], [INLET]).system.C
        system = control.ss(A, np.hstack([model.system.B, L]), C, 0, rig.sample_time)
        observer = Observer(system, uniform_state(model, self.initial_reactant, self.initial_product))

        def write(station: Station) -> None:
            write_observer(station, observer, [channel(rig, name) for name in (INLET, *sensors)], estimates)

        def exhibits() -> list[Exhibit]:
            rows = (
                ("Law", f"the paper's observer {'(7), both species' if len(sensors) == 2 else '(11), product alone'}"),
                ("Gain", f"{self._g(told):.4g}, where the paper's rule gives {_papers_gain(told):.4g}"),
                ("States", f"{rig.model.N} a species"),
            )
            return [Table("Estimator", rows), Table("Decay rates, from the model", self._analysis(rig), _HEADER)]

        return Law(write, sensors=tuple(sensors), exhibits=exhibits)

    def run_exhibits(self, rig: Rig, record: Record) -> list[Exhibit]:
        metrics = estimation_metrics(rig, record, record.scenario)
        measured = _row("Measured on the target", [metrics.get(f"estimation.{name}.decay_per_s") for name in SPECIES])
        caption = (
            "Only the first row is measured; the others hold for the constants that the design was told. "
            "The paper guarantees a rate only for gains up to v²/(8 Da ω), twice its rule."
        )
        return [Table("Decay rates", (measured, *self._analysis(rig)), _HEADER, caption)]

    @property
    def _measured(self) -> tuple[str, ...]:
        return SPECIES if self.measured == "both" else ("product",)

    def _g(self, told: Parameters) -> float:
        return _papers_gain(told) if self.gain == "paper" else self.gain

    def _analysis(self, rig: Rig) -> tuple[tuple[str, ...], ...]:
        told = _told(rig)
        gain, rule = self._g(told), _papers_gain(told)
        fine, coarse = simulation_transport(told), low_order_transport(told, rig.model.N)
        return (
            _row("Eigenvalue analysis of the PDE", self._rates(told, fine, gain)),
            _row(f"The same, on {rig.model.N} states a species", self._rates(told, coarse, gain)),
            _row("With no correction", self._rates(told, fine, 0.0)),
            _row("With the paper's gain", self._rates(told, fine, rule)),
            _row("The paper's guarantee, at its gain", self._guarantee(told, rule)),
            _row("The paper's guarantee, at this gain", self._guarantee(told, gain)),
        )

    def _rates(self, told: Parameters, transport: Transport, gain: float) -> list[float | None]:
        free, corrected = (error_rates(transport.A, transport.window, g * transport.indicator)[0] for g in (0, gain))
        reactant = told.k0 + (corrected if self.measured == "both" else free)
        # The reaction feeds the reactant's error into the product's.
        return [reactant, min(corrected, reactant) if told.k0 else corrected]

    def _guarantee(self, told: Parameters, gain: float) -> list[float | None]:
        """The paper's propositions 2.1 and 2.2."""
        rate = told.transport_bound / 2 - gain * told.window_m
        corrected = rate if rate > 0 else None
        return [corrected if self.measured == "both" else told.transport_bound, corrected]


def _told(rig: Rig) -> Parameters:
    if not isinstance(rig.plant, reactor.Settings):
        raise KeyProblem("estimator.law", 'this observer is for plant.model = "reactor". Try "kalman"')
    return rig.plant.told(rig)


def _papers_gain(p: Parameters) -> float:
    """v²/(16 Da ω)."""
    return p.transport_bound / (4 * p.window_m)


def _row(label: str, rates: list[float | None]) -> tuple[str, ...]:
    return (label, *("none" if rate is None else f"{rate:.5g}" for rate in rates))
