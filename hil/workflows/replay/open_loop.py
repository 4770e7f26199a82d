"""The part of a rig that can run on a log, with no loop closed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from hil.catalog.assembly import ESTIMATOR_KEY, Design
from hil.catalog.controllers import kalman
from hil.catalog.kernel_writer import write_kernel
from hil.catalog.law import Estimator
from hil.core.requirements import Requirement
from hil.rigfile.document import dotted_keys, locate_errors
from hil.rigfile.load import RigFile, check_document
from hil.rigfile.setup import CaseSetup
from hil.workflows.plan import CasePlan, plan_case


@dataclass(frozen=True)
class OpenLoop:
    """One case's firmware, as a log is played through it."""

    rig_file: RigFile
    """It has no cases and no faults, and names the firmware that runs."""
    plan: CasePlan
    requirements: tuple[Requirement, ...]
    """All those of the user's case, whether or not a log can judge them."""
    absent_outputs: tuple[str, ...] = ()
    """Where an estimator runs without the rig's controllers, what those would have written."""


def open_loop(rig_file: RigFile, case_name: str, target: str | None) -> OpenLoop:
    """Plan one case. An estimator runs without the controllers, since it must see the actuators as they were logged."""
    setup = rig_file.setup(case_name)
    whole_file = _as_own_file(rig_file, setup).with_overrides(_estimate_of_the_sensor(setup))
    whole = plan_case(whole_file.setup(""), target, needs_requirements=False)
    if not (whole.design and whole.design.spec.controllers and whole.design.spec.estimator):
        return OpenLoop(whole_file, whole, whole.case.requirements)

    estimator_file = whole_file.with_overrides(_without_controllers(whole.setup))
    estimator_setup = estimator_file.setup("")
    firmware = _estimator_alone(whole.design, estimator_setup)
    plan = plan_case(estimator_setup, target, firmware=firmware, needs_requirements=False)
    absent = tuple(name for name in whole.rig.device_outputs if name not in plan.rig.device_outputs)
    return OpenLoop(estimator_file, plan, whole.case.requirements, absent)


def _as_own_file(rig_file: RigFile, setup: CaseSetup) -> RigFile:
    """Make a rig file of one case: its overrides and its requirements, and none of its stimuli or faults."""
    document = rig_file.document.with_overrides(dotted_keys(setup.section.set))
    own_requirements = document.tables["cases"][setup.name].get("require", []) if setup.name else []
    overrides = {
        "cases": None,
        "fault": None,
        "loop": None,
        "scenario": {"duration": f"{setup.duration_s:.14g} s"},
        "require": [*document.tables.get("require", []), *own_requirements],
    }
    source = f"{rig_file.source} (as the case {setup.name} has it)" if setup.name else rig_file.source
    return check_document(replace(document, source=source).with_overrides(overrides))


def _estimate_of_the_sensor(setup: CaseSetup) -> dict[str, Any]:
    """A Kalman filter's residual is its sensor's reading less its estimate of that, so it must send that estimate."""
    estimator = setup.schema.estimator
    if not isinstance(estimator, kalman.Settings):
        return {}
    sent = [name for name in setup.ports.outputs if name in setup.sensors]
    sensor = estimator.sensor or (sent or setup.ports.outputs)[0]
    return {"estimator.estimates": list(dict.fromkeys([*estimator.estimates, sensor]))}


def _without_controllers(setup: CaseSetup) -> dict[str, Any]:
    overrides: dict[str, Any] = {"controller": None, "loops": None, "require": None}
    return overrides | {f"signals.{loop.setpoint}": None for loop in setup.loops if loop.name}


def _estimator_alone(whole: Design, setup: CaseSetup) -> Design:
    """Write the very estimator that was designed beside the controllers. What they drove, it now reads as inputs."""
    spec = setup.firmware_spec
    estimator = whole.laws[ESTIMATOR_KEY]
    assert isinstance(estimator, Estimator)
    ((_, context),) = spec.sections()
    with locate_errors(setup.source):
        kernel, roles = write_kernel(spec.name, [], (estimator, context))
    return replace(whole, spec=spec, kernel=kernel, roundoff=None, laws={ESTIMATOR_KEY: estimator}, roles=roles)
