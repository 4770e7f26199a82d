"""A rig's own plant, with chosen parameters fitted to a log."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hil.catalog.plants import digester
from hil.core.errors import InputError
from hil.core.record import MEASURED
from hil.core.report_items import Exhibit, Table
from hil.rigfile.load import build_rig
from hil.rigfile.rig import Rig
from hil.storage.logs import Reading
from hil.storage.logs.log import Log, LogFile
from hil.storage.logs.signals import assigned, column_of, namesakes
from hil.workflows.design import process_of
from hil.workflows.identify import Findings, collocation
from hil.workflows.identify.scoring import refused, run_panel, scored
from hil.workflows.identify.truth import PREFIX, LoggedPlant, plant_keys
from hil.workflows.identify.uncertainty import MOST_BOX_KEYS, NO_LAWS, Uncertainty, box_bound, uncertainty
from plant_sim.identify import DataError
from plant_sim.identify.error_model import error_model
from plant_sim.identify.grey_box import Estimate
from plant_sim.identify.noise import CONFIDENCE
from plant_sim.identify.subspace import Identified, fit_pct, free_run
from plant_sim.identify.weight import angles_for
from plant_sim.linear import sample

Box = dict[str, tuple[Any, Any]]

_HOPELESS = 100.0
"""An estimate whose interval is this many times the value that it started from is no use in a rig file."""


@dataclass(frozen=True)
class Request:
    inputs: Sequence[str]
    outputs: Sequence[str]
    keys: Sequence[str]
    lead_in_s: float
    min_fit_pct: float


def fit_plant(rig: Rig, path: Path, reading: Reading, request: Request) -> Findings:
    keys, plant = plant_keys(rig, request.keys), _logged_plant(rig, path, reading, request)
    log = plant.log
    lead = (log.summary, f"The plant of {rig.name}, fitted and scored on the whole log. {plant.start_text}")
    try:
        estimate = plant.fit(keys)
    except DataError as problem:
        return Findings(refused(log, str(problem), request.min_fit_pct), lead)
    fits = fit_pct(plant.measured.T, estimate.outputs.T)
    result = scored(log, plant.inputs, plant.outputs, estimate.outputs, fits, request.min_fit_pct)
    lows = np.maximum(estimate.values - estimate.half_widths, plant.lowest(keys))
    box: Box = dict(
        zip(keys, zip(lows.tolist(), (estimate.values + estimate.half_widths).tolist(), strict=True), strict=True)
    )
    values = dict(zip(keys, estimate.values.tolist(), strict=True))
    metrics, notes, problems = dict(result.metrics), [*result.notes, *plant.notes], list(result.problems)
    for key, (low, high) in box.items():
        metrics |= {f"identify.{key}": values[key], f"identify.{key}.low": low, f"identify.{key}.high": high}
    vague = estimate.undetermined(np.abs(plant.start(keys)))
    metrics["identify.undetermined"] = len(vague)
    limits = np.where(plant.start(keys), _HOPELESS * np.abs(plant.start(keys)), np.inf)
    hopeless = any(estimate.half_widths[one] >= limits[one] for one, _ in vague)
    (problems if hopeless else notes).extend(_doubts(keys, vague))
    if not estimate.converged:
        problems.append("the fit did not converge. Start nearer with --set, or fit fewer parameters")
    exhibits: list[Exhibit] = [_table(plant, keys, estimate, box)] if keys else []
    exhibits.append(run_panel(log, estimate.outputs, "The plant's equations, run on the logged inputs alone."))
    if problems:
        failed = replace(result, verdict="fail", metrics=metrics, notes=tuple(notes), problems=tuple(problems))
        return Findings(failed, lead, tuple(exhibits))

    overrides: dict[str, Any] = dict(values)
    if keys and isinstance(rig.plant, digester.Settings):
        told, panel = collocation.fit_orders(plant, values, box)
        overrides, exhibits = overrides | told, [*exhibits, panel]
    else:
        overrides |= _told(rig, values)
    box = dict(rig.campaign.box) | box
    overrides["campaign.box"] = {key: list(ends) for key, ends in box.items()}
    if rig.target.image:
        overrides["target.image"] = str(rig.origin.folder / rig.target.image)
    fitted = build_rig(rig.origin, overrides)
    document = fitted.origin.document
    if bounds := _uncertainty(fitted, plant, box, notes):
        document, metrics = document | {"uncertainty": bounds.section}, metrics | bounds.metrics
        exhibits.append(bounds.panel("actuator to controlled output"))
    return Findings(replace(result, metrics=metrics, notes=tuple(notes)), lead, tuple(exhibits), document)


def _logged_plant(rig: Rig, path: Path, reading: Reading, request: Request) -> LoggedPlant:
    process = process_of(build_rig(rig.origin, NO_LAWS))
    sensed = [name for name in process.outputs if name in process.sensors]
    driven = sorted(process.inputs, key=lambda name: name != process.actuator)
    given = [column_of(text) for text in (*request.inputs, *request.outputs)]
    file = LogFile(path, reading, [*given, *driven, *sensed])
    inputs = namesakes(file, driven, ("", MEASURED)) | assigned("--input", request.inputs, driven, driven)
    outputs = assigned("--output", request.outputs, process.outputs, sensed) or namesakes(file, sensed, (MEASURED, ""))
    if not outputs:
        raise InputError(f"{path}: has no column {sensed[0]}. Name it: --output {sensed[0]}=COLUMN")
    if process.actuator and not inputs:
        raise InputError(f"{path}: has no column {driven[0]}. Name it: --input {driven[0]}=COLUMN")
    log: Log = file.read(list(inputs.values()), list(outputs.values()), rig.sample_time)
    return LoggedPlant(rig, log, tuple(inputs), tuple(outputs), rig.tick_at(request.lead_in_s))


def _doubts(keys: Sequence[str], vague: list[tuple[int, int | None]]) -> list[str]:
    names = [key.removeprefix(PREFIX) for key in keys]
    pairs = dict.fromkeys((one,) if other is None else tuple(sorted((one, other))) for one, other in vague)
    return [
        f"The log cannot tell {names[pair[0]]} and {names[pair[1]]} apart: one makes up for the other. "
        "Fit only one of them, or log another output."
        if len(pair) > 1
        else f"The log does not determine {names[pair[0]]}: its interval is as wide as its value."
        for pair in pairs
    ]


def _table(plant: LoggedPlant, keys: Sequence[str], estimate: Estimate, box: Box) -> Table:
    rows, others = [], estimate.correlation - np.eye(len(keys))
    for key, before, value, row in zip(keys, plant.start(keys), estimate.values, others, strict=True):
        closest = int(np.abs(row).argmax())
        partner = f"{keys[closest]}, {row[closest]:+.3f}" if row[closest] else ""
        rows.append((key, f"{before:.5g}", f"{value:.5g}", "{:.5g} to {:.5g}".format(*box[key]), partner))
    header = ("Parameter", "Before", "Estimate", f"{CONFIDENCE:.0%} interval", "Most correlated with")
    return Table("Parameters", tuple(rows), header, "The intervals hold if the plant's equations are right.")


def _told(rig: Rig, values: dict[str, float]) -> dict[str, Any]:
    """Overrides that give the design what was fitted. A `[model]` that was empty also gets the rest of `[plant]`."""
    known = {} if rig.model.model_fields_set else rig.origin.document["plant"]
    known = known | {key.removeprefix(PREFIX): value for key, value in values.items()}
    shared = type(rig.model).model_fields
    return {f"model.{name}": v for name, v in known.items() if name in shared and getattr(rig.model, name) is not None}


def _uncertainty(rig: Rig, plant: LoggedPlant, box: Box, notes: list[str]) -> Uncertainty | None:
    """Of the design model, if the rig has a loop. Adds to `notes` whatever had to be left out."""
    process = process_of(rig)
    actuator, controlled, design = process.actuator, process.controlled, process.design_model
    if actuator is None or controlled is None or design is None:
        return None
    logged = dict(zip(plant.inputs, (column.values for column in plant.log.held), strict=True))
    moving = [name for name in (actuator, *design.inputs) if name in logged and np.ptp(logged[name])]
    model = sample(design.pick([controlled], list(dict.fromkeys([actuator, *moving]))), rig.sample_time)
    try:
        if actuator not in moving or controlled not in plant.outputs:
            raise DataError(f"that takes a log of {controlled} in which {actuator} moves")
        if np.abs(model.system.poles()).max() >= 1:
            raise DataError("the design model is not stable")
        u, y = np.array([logged[name] for name in model.inputs]), plant.measured[plant.outputs.index(controlled)]
        error = error_model(model, u, y - free_run(Identified(model, u[:, 0], np.zeros(1)), u.T)[:, 0])
    except DataError as problem:
        notes.append(f"The uncertainty weight was left as it was: {problem}.")
        return None
    angles, bound = angles_for(error.shapes.shape[1]), None
    varied = {key: ends for key, ends in box.items() if key.startswith(PREFIX)}
    try:
        if len(varied) > MOST_BOX_KEYS:
            raise InputError(f"it has more than {MOST_BOX_KEYS} of the plant's keys")
        bound = box_bound(rig, model, varied, angles)
    except InputError as problem:
        notes.append(f"The weight covers the residual's band alone, and not the box: {problem}.")
    return uncertainty(model, error, angles, bound)
