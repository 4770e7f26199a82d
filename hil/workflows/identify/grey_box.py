"""A rig's own plant, with chosen parameters fitted to a log."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hil.catalog.plant import FittedLog, ModelFit
from hil.core.durations import first_tick_at
from hil.core.errors import InputError
from hil.core.report_items import ReportItem, Table
from hil.core.result import Result
from hil.core.signals import MEASURED
from hil.rigfile.load import RigFile
from hil.storage.logs import Reading
from hil.storage.logs.log import LogFile
from hil.storage.logs.signals import assigned, column_of, namesakes
from hil.workflows.design import process_of
from hil.workflows.identify import MIN_FIT_PCT, Findings
from hil.workflows.identify.scoring import refused, run_plot, scored
from hil.workflows.identify.simulation import (
    PLANT_PREFIX,
    LoggedPlant,
    plant_alone,
    plant_keys,
    unknown_start,
    without_cases,
)
from hil.workflows.identify.uncertainty import MOST_BOX_KEYS, Box, Uncertainty, box_bound, uncertainty
from plant_sim.identify import DataError
from plant_sim.identify.error_model import error_model
from plant_sim.identify.grey_box import Estimate
from plant_sim.identify.noise import CONFIDENCE
from plant_sim.identify.subspace import Identified, fit_pct, free_run
from plant_sim.identify.weight import angles_for
from plant_sim.linear import sample

# An estimate whose interval is this many times the value that it started from is of no use in a rig file.
_USELESS_INTERVAL = 100.0


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user asked for, option by option."""

    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
    keys: Sequence[str] = ()
    lead_in_s: float = 0.0
    min_fit_pct: float = MIN_FIT_PCT


def fit_plant(rig_file: RigFile, path: Path, reading: Reading, request: Request) -> Findings:
    """Fit a rig's plant to a log and, if that passes, make the same rig with the fitted values."""
    keys = plant_keys(rig_file, request.keys)
    plant = _logged_plant(plant_alone(rig_file), path, reading, request)
    log = plant.log
    lead = (log.summary, f"The plant of {rig_file.schema.name}, fitted and scored on the whole log. {plant.start_text}")
    try:
        estimate = plant.fit(keys)
    except DataError as problem:
        return Findings(refused(log, str(problem), request.min_fit_pct), lead)

    values = dict(zip(keys, estimate.values.tolist(), strict=True))
    lows = np.maximum(estimate.values - estimate.half_widths, plant.lower_bounds(keys))
    highs = estimate.values + estimate.half_widths
    intervals = {key: (float(low), float(high)) for key, low, high in zip(keys, lows, highs, strict=True)}
    result = _judged(plant, estimate, intervals, request.min_fit_pct)
    items: list[ReportItem] = [_parameter_table(plant, estimate, intervals)] if keys else []
    items.append(run_plot(log, estimate.outputs, "The plant's equations, run on the logged inputs alone."))
    if not result.passed:
        return Findings(result, lead, tuple(items))

    model_fit = _design_model_fit(rig_file, plant, values, intervals)
    items += model_fit.report_items
    fitted = _fitted_rig(rig_file, values, intervals, model_fit)
    tables = fitted.document.tables
    bounds, notes = _uncertainty(fitted, plant)
    result = replace(result, notes=(*result.notes, *notes))
    if bounds:
        tables = tables | {"uncertainty": bounds.table}
        result = replace(result, metrics=result.metrics | bounds.metrics)
        items.append(bounds.plot("actuator to controlled output"))
    return Findings(result, lead, tuple(items), tables)


def _logged_plant(plant_file: RigFile, path: Path, reading: Reading, request: Request) -> LoggedPlant:
    setup = plant_file.setup("")
    ports = setup.ports
    sensors = [name for name in ports.outputs if name in setup.sensors]
    driven = sorted(ports.inputs, key=lambda name: name != ports.actuator)
    given = [column_of(text) for text in (*request.inputs, *request.outputs)]
    file = LogFile(path, reading, [*given, *driven, *sensors])
    inputs = namesakes(file, driven, ("", MEASURED)) | assigned("--input", request.inputs, driven, driven)
    outputs = assigned("--output", request.outputs, ports.outputs, sensors) or namesakes(file, sensors, (MEASURED, ""))
    if not outputs:
        raise InputError(f"{path}: has no column {sensors[0]}. Name it: --output {sensors[0]}=COLUMN")
    if ports.actuator and not inputs:
        raise InputError(f"{path}: has no column {driven[0]}. Name it: --input {driven[0]}=COLUMN")
    sample_time_s = setup.schema.sample_time
    log = file.read(list(inputs.values()), list(outputs.values()), sample_time_s)
    return LoggedPlant(plant_file, log, list(inputs), list(outputs), first_tick_at(request.lead_in_s, sample_time_s))


def _judged(plant: LoggedPlant, estimate: Estimate, intervals: Box, min_fit_pct: float) -> Result:
    """The fit must be good enough, the search must have converged, and each estimate must be of some use."""
    keys = list(intervals)
    fits = fit_pct(plant.measured.T, estimate.outputs.T)
    result = scored(plant.log, plant.input_names, plant.output_names, estimate.outputs, fits, min_fit_pct)
    sizes = np.abs(plant.stated_values(keys))
    undetermined = estimate.undetermined(sizes)

    metrics = dict(result.metrics)
    for (key, (low, high)), value in zip(intervals.items(), estimate.values.tolist(), strict=True):
        metrics |= {f"identify.{key}": value, f"identify.{key}.low": low, f"identify.{key}.high": high}
    metrics["identify.undetermined"] = len(undetermined)

    notes = [*result.notes, *plant.notes]
    problems = list(result.problems)
    is_useless = (sizes > 0) & (estimate.half_widths >= _USELESS_INTERVAL * sizes)
    if any(is_useless[position] for position, _ in undetermined):
        problems += _undetermined_texts(keys, undetermined)
    else:
        notes += _undetermined_texts(keys, undetermined)
    if not estimate.converged:
        problems.append("the fit did not converge. Start nearer with --set, or fit fewer parameters")
    result = replace(result, metrics=metrics, notes=tuple(notes), problems=tuple(problems))
    return replace(result, verdict="fail") if problems else result


def _undetermined_texts(keys: Sequence[str], undetermined: Sequence[tuple[int, int | None]]) -> list[str]:
    names = [key.removeprefix(PLANT_PREFIX) for key in keys]
    texts = []
    for position, stand_in in undetermined:
        if stand_in is None:
            texts.append(f"The log does not determine {names[position]}: its interval is as wide as its value.")
        else:
            first, second = sorted((position, stand_in))
            texts.append(
                f"The log cannot tell {names[first]} and {names[second]} apart: one makes up for the other. "
                "Fit only one of them, or log another output."
            )
    return list(dict.fromkeys(texts))


def _parameter_table(plant: LoggedPlant, estimate: Estimate, intervals: Box) -> Table:
    keys = list(intervals)
    cross_correlation = estimate.correlation - np.eye(len(keys))
    rows = []
    for key, before, value, row in zip(
        keys, plant.stated_values(keys), estimate.values, cross_correlation, strict=True
    ):
        low, high = intervals[key]
        closest = int(np.abs(row).argmax())
        partner = f"{keys[closest]}, {row[closest]:+.3f}" if row[closest] else ""
        rows.append((key, f"{before:.5g}", f"{value:.5g}", f"{low:.5g} to {high:.5g}", partner))
    header = ("Parameter", "Before", "Estimate", f"{CONFIDENCE:.0%} interval", "Most correlated with")
    return Table("Parameters", tuple(rows), header, "The intervals hold if the plant's equations are right.")


def _design_model_fit(rig_file: RigFile, plant: LoggedPlant, values: Mapping[str, float], intervals: Box) -> ModelFit:
    """Ask the plant for a fit of its design model. Most have none, and the design is then told what was fitted."""
    setup = plant_alone(rig_file).with_overrides(values).setup("")
    log = FittedLog(
        inputs=plant.inputs,
        output_names=plant.output_names,
        outputs=plant.measured,
        intervals={key.removeprefix(PLANT_PREFIX): ends for key, ends in intervals.items()},
        unknown_start=unknown_start,
    )
    if values and (own_fit := setup.schema.plant.fit_design_model(setup.plant_context, log)):
        return own_fit
    model = rig_file.schema.model
    # A `[model]` that was empty gets the rest of `[plant]` too.
    known = {} if model.model_fields_set else rig_file.document.tables["plant"]
    known = known | {key.removeprefix(PLANT_PREFIX): value for key, value in values.items()}
    shared = [name for name in known if name in type(model).model_fields and getattr(model, name) is not None]
    return ModelFit({name: known[name] for name in shared})


def _fitted_rig(rig_file: RigFile, values: Mapping[str, float], intervals: Box, model_fit: ModelFit) -> RigFile:
    schema = rig_file.schema
    overrides: dict[str, Any] = {**values, **{f"model.{name}": value for name, value in model_fit.keys.items()}}
    overrides["campaign.box"] = {key: list(ends) for key, ends in {**schema.campaign.box, **intervals}.items()}
    if schema.target.image:
        # The new file lies in another folder.
        overrides["target.image"] = str(rig_file.document.folder / schema.target.image)
    return rig_file.with_overrides(overrides)


def _uncertainty(rig_file: RigFile, plant: LoggedPlant) -> tuple[Uncertainty | None, list[str]]:
    """Bound the design model's error, if the rig has a loop. Also return notes on whatever had to be left out."""
    setup = without_cases(rig_file).setup("")
    design_model = process_of(setup).design_model
    if not setup.loops or design_model is None:
        return None, []
    unchanged = "The uncertainty weight was left as it was"
    actuator = setup.loops[0].output
    output = setup.loops[0].process_value
    if len(setup.loops) > 1 or actuator is None or actuator not in design_model.inputs:
        return None, [f"{unchanged}: it is for a rig with one loop, whose output is an actuator."]

    logged = {name: column.values for name, column in zip(plant.input_names, plant.log.held, strict=True)}
    moving = [name for name in design_model.inputs if name in logged and np.ptp(logged[name])]
    if actuator not in moving or output not in plant.output_names:
        return None, [f"{unchanged}: that takes a log of {output} in which {actuator} moves."]
    model = sample(design_model.pick([output], list(dict.fromkeys([actuator, *moving]))), setup.schema.sample_time)
    if np.abs(model.system.poles()).max() >= 1:
        return None, [f"{unchanged}: the design model is not stable."]
    u = np.array([logged[name] for name in model.inputs])
    y = plant.measured[plant.output_names.index(output)]
    try:
        error = error_model(model, u, y - free_run(Identified(model, u[:, 0], np.zeros(1)), u.T)[:, 0])
    except DataError as problem:
        return None, [f"{unchanged}: {problem}."]

    angles = angles_for(error.samples)
    box = {key: ends for key, ends in rig_file.schema.campaign.box.items() if key.startswith(PLANT_PREFIX)}
    band_alone = "The weight covers the residual's band alone, and not the box"
    if len(box) > MOST_BOX_KEYS:
        return uncertainty(model, error, angles), [f"{band_alone}: it has over {MOST_BOX_KEYS} of the plant's keys."]
    try:
        return uncertainty(model, error, angles, box_bound(rig_file, model, box, angles)), []
    except InputError as problem:
        return uncertainty(model, error, angles), [f"{band_alone}: {problem}."]
