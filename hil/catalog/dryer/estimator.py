"""`estimator.law = "drying-ekf"`: the dryer's bank of extended Kalman filters."""

from __future__ import annotations

import math
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field

from firmware.blocks.channel import WHOLE_NUMBERS
from firmware.blocks.controller import VariableRoles, Workspace, WrittenEstimator
from hil.catalog.channels import channel_of, require_range
from hil.catalog.dryer.cache import remembered
from hil.catalog.dryer.filter_kernel import FilterTuning, drying_filter
from hil.catalog.dryer.metrics import DEVIATION, DRY, FACTORS, LOST, METRICS, drying_metrics
from hil.catalog.dryer.model_tables import drying_model
from hil.catalog.dryer.plant import DesignModel
from hil.catalog.dryer.report import filter_items
from hil.catalog.law import INNOVATION, Estimator, LawContext, LawSection
from hil.catalog.plant import Process
from hil.catalog.section import Flag, NotNegative, Number, Positive
from hil.core.errors import KeyProblem
from hil.core.record import Record
from hil.core.report_items import ReportItem, Table
from hil.core.rig import ExtraMetrics
from hil.core.signals import ESTIMATE, Signal
from plant_sim.dryer.cubature import Skeleton, train
from plant_sim.dryer.grid import make_grid
from plant_sim.dryer.simulation import AIR, MOISTURE, SECTION, SURFACE, section_nodes

_MOISTURE_UNIT = "kg/kg"

# Each filter covers this ratio in moisture plus the offset. They crowd at the dry end, where the model bends most.
_WIDEST_RATIO = 1.27
_RATIO_OFFSET = 0.1

# The standard deviation of a first guess at the moisture, in kg/kg.
_GUESS_DEVIATION = 0.2

# The reduced model's error in the reading, which counts as noise.
_MODEL_NOISE_K = 0.05

# The limits within which the filter's words are scaled.
_NOISIEST_K = 5.0
_LONGEST_SAMPLE_S = 60.0

# The chance, at each sample, that a healthy sensor is called stuck.
_FALSE_STUCK_CHANCE = 1e-10

# Readings closer than this count as a repeat, where the sensor has no coarser step. A word's own is far finer.
_FINEST_STEP_K = 1e-3

Share = Annotated[Number, Field(ge=0, le=0.2)]


class Settings(LawSection):
    """An estimator of a chip's moisture from its surface temperature."""

    role = "estimator"

    first_guess: Number | None = None
    """Of the moisture. Without it, all of the model's range is equally likely."""
    heat_transfer_deviation: Share = 0.06
    mass_transfer_deviation: Share = 0.05
    sensor_noise: Annotated[Positive, Field(le=_NOISIEST_K)] | None = None
    dry_below: Annotated[Positive, Field(le=2)] = 0.1
    dry_margin: Annotated[NotNegative, Field(le=0.1)] = 0.0
    """For the reduced model's error near the target: the chip is called dry only this much further below it."""
    correction: Flag = True

    def design(self, context: LawContext, process: Process) -> Estimator:
        """Reduce the chip's model, and spread the filters over the range of moisture."""
        told = context.plant_context.model
        if not isinstance(told, DesignModel):
            raise KeyProblem(f"{context.key}.law", 'drying-ekf needs plant.model = "dryer"')
        if context.sample_time_s > _LONGEST_SAMPLE_S:
            raise KeyProblem("sample_time", f"is too long for this filter. The limit is {_LONGEST_SAMPLE_S:g} s")
        chip = told.parameters()
        tuning = self._tuning(told.moisture_range, require_range(context.signals[SURFACE]))
        skeleton = remembered(Skeleton, train, chip, told.moisture_range, told.air_range)
        model = drying_model(chip, skeleton, told.moisture_range[1], told.air_range)
        section_modes = skeleton.moisture_modes[section_nodes(make_grid(chip))]
        surface = channel_of(context.signals[SURFACE])
        air = channel_of(context.signals[AIR])

        def write(workspace: Workspace) -> WrittenEstimator:
            kernel = workspace.kernel
            found = drying_filter(workspace, model, tuning, surface, air, context.sample_time_s)
            kernel.stage("Send the estimates", "moisture = state[0]; cross-section = its modes times the state")
            moisture = kernel.output(MOISTURE + ESTIMATE, found.state[0], unit=_MOISTURE_UNIT)
            kernel.output(DEVIATION, found.deviation, unit=_MOISTURE_UNIT)
            kernel.output(DRY, found.dry, WHOLE_NUMBERS)
            lost = kernel.output(LOST, found.lost, WHOLE_NUMBERS)
            kernel.output(INNOVATION, found.innovation)
            for position, name in enumerate(FACTORS):
                kernel.output(name, found.state[model.order + position])
            cells = kernel.let("section", section_modes @ found.state[model.moisture])
            for position, name in enumerate(SECTION):
                kernel.output(name + ESTIMATE, cells[position], unit=_MOISTURE_UNIT)

            def update() -> VariableRoles:
                found.update()
                return VariableRoles(estimator_states=found.memory)

            return WrittenEstimator({MOISTURE + ESTIMATE: moisture, LOST: lost}, update)

        rows = (
            ("Law", f"{len(tuning.starts)} extended Kalman filters" + ("" if self.correction else ", correction off")),
            ("They start at", ", ".join(f"{start:.2f}" for start in tuning.starts) + " kg/kg"),
            ("States of each", f"{len(model.Kx)} of moisture, {len(model.KT)} of temperature, 2 transfer factors"),
            ("Surface points", str(len(skeleton.points))),
            ("Sensor noise assumed", f"{tuning.sensor_noise_k:.3g} K"),
            ("Stuck after", f"{tuning.stuck_after} repeats" if tuning.stuck_after else "not judged by repeats"),
        )
        return Estimator(write=write, reads=(SURFACE, AIR), design_items=lambda: [Table("Estimator", rows)])

    def extra_metrics(self, context: LawContext) -> ExtraMetrics:
        """Return the metrics of the filter's flags and of its consistency."""
        return ExtraMetrics(METRICS, partial(drying_metrics, dry_below=self.dry_below))

    def run_items(self, context: LawContext, record: Record) -> list[ReportItem]:
        """Show what the filter claimed, beside the true values."""
        return filter_items(record, self.dry_below)

    def _tuning(self, moisture_range: tuple[float, float], sensor: Signal) -> FilterTuning:
        low, high = moisture_range
        count = max(math.ceil(math.log((high + _RATIO_OFFSET) / (low + _RATIO_OFFSET), _WIDEST_RATIO)), 1)
        edges = np.geomspace(low + _RATIO_OFFSET, high + _RATIO_OFFSET, count + 1) - _RATIO_OFFSET
        starts = (edges[:-1] + edges[1:]) / 2
        widths = np.diff(edges)
        weights = widths / widths.sum()
        if self.first_guess is not None:
            if not low <= self.first_guess <= high:
                raise KeyProblem("estimator.first_guess", f"lies outside model.moisture_range, {low:g} to {high:g}")
            weights *= np.exp(-0.5 * ((starts - self.first_guess) / _GUESS_DEVIATION) ** 2)
            weights /= weights.sum()
            starts += self.first_guess - weights @ starts
        noise_k = self.sensor_noise or math.hypot(sensor.noise, sensor.resolution / math.sqrt(12))
        if noise_k > _NOISIEST_K:
            raise KeyProblem(f"signals.{SURFACE}.noise", f"is too much for this filter. The limit is {_NOISIEST_K:g} K")
        return FilterTuning(
            starts=starts,
            weights=weights,
            start_deviations=widths / 2,
            factor_deviations=(self.heat_transfer_deviation, self.mass_transfer_deviation),
            sensor_noise_k=math.hypot(noise_k, _MODEL_NOISE_K),
            dry_below=self.dry_below,
            stuck_after=_repeats_until_stuck(sensor),
            correction=self.correction,
            dry_margin=self.dry_margin,
        )


def _repeats_until_stuck(sensor: Signal) -> int | None:
    """Count the repeats of a reading that its noise all but rules out. None for a sensor that is too quiet to tell."""
    if sensor.noise <= sensor.resolution:
        return None
    # No reading is likelier than the one at the middle of the noise.
    chance = max(sensor.resolution, _FINEST_STEP_K) / (sensor.noise * math.sqrt(2 * math.pi))
    return math.ceil(math.log(_FALSE_STUCK_CHANCE) / math.log(chance)) if chance < 0.5 else None
