"""The command that repeats one run of a campaign."""

from __future__ import annotations

import json
import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np

from firmware.runtime.registers import identity
from hil.catalog.assembly import Design
from hil.core.errors import InputError
from hil.rigfile.setup import CaseSetup
from hil.workflows.campaign.prepare import Campaign
from hil.workflows.campaign.schedule import Run
from hil.workflows.design import design
from hil.workflows.model_margins import design_response

# Two design models are compared at these frequencies, in radians a tick.
_COMPARED_ANGLES = np.geomspace(1e-3, 1, 7)


def repeat_command(campaign: Campaign, run: Run, assignments: Sequence[str]) -> str:
    """Write it as `hil run`, unless that would design for this run's plant and so test other firmware.

    Args:
        campaign: The campaign.
        run: One of its runs.
        assignments: Each `--set` that the campaign itself was given.
    """
    schedule = campaign.schedule
    source = campaign.rig_file.source
    assignments = list(assignments)
    if _designs_the_same(campaign, run):
        words = ["run", source, "--target", run.target, "--seed", str(run.point.seed)]
        assignments += [f"{key}={_inline_toml(value)}" for key, value in run.overrides.items()]
    else:
        words = ["campaign", source, "--runs", str(len(schedule.points)), "--seed", str(schedule.seed)]
        for target in schedule.targets:
            words += ["--target", target]
        words += ["--repeat", str(run.number)]
    if schedule.speed:
        words += ["--speed", repr(schedule.speed)]
    for assignment in assignments:
        words += ["--set", assignment]
    return shlex.join(["hil", *words])


def _designs_the_same(campaign: Campaign, run: Run) -> bool:
    try:
        varied = campaign.rig_file.with_overrides(run.overrides)
        return all(_gives_design(varied.setup(name), made) for name, made in campaign.designs.items())
    except InputError:
        return False


def _gives_design(setup: CaseSetup, wanted: Design) -> bool:
    again = design(setup)
    if identity(again.kernel) != identity(wanted.kernel):
        return False
    if not setup.schema.uncertainty or len(setup.loops) != 1:
        return True
    # Robust stability is judged on the design model, so that must be the same too.
    omega_rad_s = _COMPARED_ANGLES / setup.schema.sample_time
    wanted_response = design_response(wanted.process, setup.loops[0], omega_rad_s)
    response = design_response(again.process, setup.loops[0], omega_rad_s)
    if response is None or wanted_response is None:
        return response is wanted_response
    return np.array_equal(response, wanted_response)


def _inline_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_inline_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline_toml, value)) + "]"
    return json.dumps(value)
