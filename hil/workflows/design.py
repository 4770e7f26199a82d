"""From a rig file to its plant and its firmware."""

from __future__ import annotations

from contextlib import nullcontext

from hil.catalog.assembly import Design, design_firmware
from hil.catalog.plant import Process
from hil.rigfile.document import locate_errors
from hil.rigfile.setup import CaseSetup
from hil.workflows.one_thread import one_thread


def process_of(setup: CaseSetup) -> Process:
    """Prepare a case's plant. For a user's own class, this runs their code."""
    with locate_errors(setup.source), one_thread() if setup.schema.has_firmware else nullcontext():
        return setup.schema.plant.process(setup.plant_context)


def design(setup: CaseSetup, process: Process | None = None) -> Design:
    """Design a case's controllers and its estimator, and write them into one kernel."""
    process = process or process_of(setup)
    with locate_errors(setup.source), one_thread():
        return design_firmware(setup.firmware_spec, process)
