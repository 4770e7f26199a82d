"""`estimator.law = "drying-ekf"`: the dryer's bank of extended Kalman filters."""

from __future__ import annotations

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from firmware.blocks.station import WHOLE_NUMBERS, Station
from hil.catalog.controllers import ESTIMATE, Law, LawSection, _drying_report
from hil.catalog.controllers._drying_model import drying_model
from hil.catalog.controllers._drying_report import DEVIATION, DRY, FACTORS, INNOVATION, LOST
from hil.catalog.controllers._shared import channel
from hil.catalog.dryer.filter_kernel import FilterTuning, drying_filter
from hil.catalog.plants import Process
from hil.catalog.plants._dryer_cache import remembered
from hil.catalog.plants.dryer import DesignModel
from hil.core.errors import KeyProblem
from hil.core.record import Record
from hil.core.report_items import Exhibit, Table
from hil.rigfile.base import Flag, Number, Positive
from hil.rigfile.rig import Rig, Signal
from plant_sim.dryer.cubature import Skeleton, train
from plant_sim.dryer.grid import make_grid
from plant_sim.dryer.simulation import AIR, MOISTURE, SECTION, SURFACE, section_nodes

_WIDEST_RATIO, _OFFSET = 1.27, 0.1
"""Each filter covers this ratio in moisture + offset. They crowd at the dry end, where the model bends most."""
_GUESS_DEVIATION = 0.2
_MODEL_NOISE_K = 0.05
"""The reduced model's error in the reading, which counts as noise."""
_NOISIEST_K, _LONGEST_SAMPLE_S = 5.0, 60.0
_FALSE_STUCK = 1e-10
"""The chance, at each sample, that a sound sensor is called stuck."""

Share = Annotated[Number, Field(ge=0, le=0.2)]


class Settings(LawSection):
    role = "estimator"

    first_guess: Number | None = None
    heat_transfer_deviation: Share = 0.06
    mass_transfer_deviation: Share = 0.05
    sensor_noise: Annotated[Positive, Field(le=_NOISIEST_K)] | None = None
    dry_below: Annotated[Positive, Field(le=2)] = 0.1
    correction: Flag = True

    def design(self, rig: Rig, process: Process) -> Law:
        told = rig.model
        if not isinstance(told, DesignModel):
            raise KeyProblem("estimator.law", 'drying-ekf needs plant.model = "dryer"')
        if rig.sample_time > _LONGEST_SAMPLE_S:
            raise KeyProblem("sample_time", f"is too long for this filter. The limit is {_LONGEST_SAMPLE_S:g} s")
        chip, tuning = told.parameters(), self._tuning(told.moisture_range, rig.signal(SURFACE))
        skeleton = remembered(Skeleton, train, chip, told.moisture_range, told.air_range)
        model = drying_model(chip, skeleton, told.moisture_range[1], told.air_range)
        section = skeleton.moisture_modes[section_nodes(make_grid(chip))]

        def write(station: Station) -> None:
            k, unit = station.kernel, "kg/kg"
            found = drying_filter(station, model, tuning, channel(rig, SURFACE), channel(rig, AIR), rig.sample_time)
            k.output(MOISTURE + ESTIMATE, found.state[0], unit=unit)
            k.output(DEVIATION, found.deviation, unit=unit)
            k.output(DRY, found.dry, WHOLE_NUMBERS)
            k.output(LOST, found.lost, WHOLE_NUMBERS)
            k.output(INNOVATION, found.innovation)
            for position, name in enumerate(FACTORS):
                k.output(name, found.state[model.order + position])
            cells = k.let("section", section @ found.state[model.moisture])
            for position, name in enumerate(SECTION):
                k.output(name + ESTIMATE, cells[position], unit=unit)

        rows = (
            ("Law", f"{len(tuning.starts)} extended Kalman filters" + ("" if self.correction else ", correction off")),
            ("They start at", ", ".join(f"{start:.2f}" for start in tuning.starts) + " kg/kg"),
            ("States of each", f"{len(model.Kx)} of moisture, {len(model.KT)} of temperature, 2 transfer factors"),
            ("Surface points", str(len(skeleton.points))),
            ("Sensor noise assumed", f"{tuning.sensor_noise_k:.3g} K"),
            ("Stuck after", f"{tuning.stuck_after} repeats" if tuning.stuck_after else "not judged by repeats"),
        )
        table: Exhibit = Table("Estimator", rows)
        return Law(write, exhibits=lambda: [table])

    def _tuning(self, moisture_range: tuple[float, float], sensor: Signal) -> FilterTuning:
        low, high = moisture_range
        count = max(math.ceil(math.log((high + _OFFSET) / (low + _OFFSET), _WIDEST_RATIO)), 1)
        edges = np.geomspace(low + _OFFSET, high + _OFFSET, count + 1) - _OFFSET
        starts, widths = (edges[:-1] + edges[1:]) / 2, np.diff(edges)
        weights = widths / widths.sum()
        if self.first_guess is not None:
            if not low <= self.first_guess <= high:
                raise KeyProblem("estimator.first_guess", f"lies outside model.moisture_range, {low:g} to {high:g}")
            weights *= np.exp(-0.5 * ((starts - self.first_guess) / _GUESS_DEVIATION) ** 2)
            weights /= weights.sum()
            starts += self.first_guess - weights @ starts
        noise = self.sensor_noise or math.hypot(sensor.noise, sensor.resolution / math.sqrt(12))
        if noise > _NOISIEST_K:
            raise KeyProblem(f"signals.{SURFACE}.noise", f"is too much for this filter. The limit is {_NOISIEST_K:g} K")
        deviations = (self.heat_transfer_deviation, self.mass_transfer_deviation)
        noise = math.hypot(noise, _MODEL_NOISE_K)
        return FilterTuning(
            starts, weights, widths / 2, deviations, noise, self.dry_below, _repeats(sensor), self.correction
        )

    def metric_names(self) -> tuple[str, ...]:
        return _drying_report.METRICS

    def metrics(self, rig: Rig, record: Record, ticks: slice) -> dict[str, float]:
        return _drying_report.metrics(record, ticks, self.dry_below)

    def run_exhibits(self, rig: Rig, record: Record) -> list[Exhibit]:
        return _drying_report.exhibits(rig, record, self.dry_below)


def _repeats(sensor: Signal) -> int | None:
    """How many repeats of a reading its noise all but rules out. None for a sensor that is too quiet to tell."""
    if sensor.noise <= sensor.resolution:
        return None
    # No reading is likelier than the one at the middle of the noise. A word's own step is far below a millikelvin.
    chance = max(sensor.resolution, 1e-3) / (sensor.noise * math.sqrt(2 * math.pi))
    return math.ceil(math.log(_FALSE_STUCK) / math.log(chance)) if chance < 0.5 else None
