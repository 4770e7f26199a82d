"""Running one planned case: start the device, run the bench, and complete the record."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import TextIO

from firmware.kernel.program import Kernel
from hil.analysis.margins.frequency_response import fine_grid
from hil.bench.link_faults import LinkFaults
from hil.bench.plant_io import PlantIO
from hil.bench.run import run_case
from hil.bench.tick_loop import RunSettings
from hil.core.arrays import ComplexArray
from hil.core.errors import ExitStatus, InputError
from hil.core.progress import Progress
from hil.core.record import INTERRUPTED, DeviceFacts, Event, EventKind, Record, Stage
from hil.rigfile.document import locate_errors
from hil.workflows.model_margins import design_response
from hil.workflows.plan import CasePlan
from hil.workflows.reference import compare_with_reference
from targets.device import Device, Provenance
from targets.errors import SetupError, TargetError
from targets.launch import launch
from targets.system.native_exit import exit_status_forced

_NATIVE_EXIT = "error: the plant's native code ended the program, so the test was not finished"


def execute(
    plan: CasePlan,
    trace: TextIO | None = None,
    progress: Progress | None = None,
    plant_io: Callable[..., PlantIO] = PlantIO,
) -> Record:
    """Run a case. Raise `TargetError` if the device cannot be started. After that, every ending leaves a record."""
    link_faults = LinkFaults(plan.case, plan.seed)
    record = None
    options = replace(plan.options, wrap=link_faults.wrap, wrap_link=link_faults.wrap_link)
    try:
        with launch(plan.target, plan.program, options) as (device, provenance):
            device_speed = 1 if provenance.has_board_time else plan.speed or 1
            settings = RunSettings(
                seed=plan.seed,
                speed=plan.speed,
                deadline_s=plan.setup.schema.target.deadline or plan.rig.sample_time_s / device_speed,
                device_facts=_device_facts(plan, device, provenance),
                link_faults=link_faults,
                counts_retries=plan.options.serving is None,
                trace=trace,
                progress=progress or Progress(),
                plant_io=plant_io,
            )
            with locate_errors(plan.setup.source), exit_status_forced(ExitStatus.NOT_DONE, _NATIVE_EXIT):
                record = run_case(plan.rig, plan.case, plan.process.start, device, settings)
            if record.abort_cause:
                # Whatever started the device may know why it stopped, and adds that on the way out.
                raise TargetError(record.abort_cause)
    except SetupError as error:
        raise InputError(f"{plan.setup.source}: target.image: {error}") from error
    except (TargetError, KeyboardInterrupt) as error:
        if record is None:
            raise
        record = _aborted(record, str(error) or INTERRUPTED)
    assert record is not None
    return _completed(plan, record)


def execute_one_of_many(plan: CasePlan, progress: Progress | None = None) -> Record:
    """Run a case where Ctrl-C should end all the others too."""
    record = execute(plan, progress=progress)
    if record.abort_cause.startswith(INTERRUPTED):
        raise KeyboardInterrupt
    return record


def _device_facts(plan: CasePlan, device: Device, provenance: Provenance) -> DeviceFacts:
    can_be_reset = isinstance(plan.program, Kernel) or plan.program.reset is not None
    was_reset = (can_be_reset or provenance.has_board_time) and plan.options.serving is None
    return DeviceFacts(inputs=device.inputs, outputs=device.outputs, was_reset=was_reset, **asdict(provenance))


def _aborted(record: Record, cause: str) -> Record:
    others = [event for event in record.events if event.kind is not EventKind.ABORTED]
    last_tick = record.segments[-1].stop if record.segments else 0
    return replace(record, events=(*others, Event(EventKind.ABORTED, last_tick, cause)))


def _completed(plan: CasePlan, record: Record) -> Record:
    """Add what the verdict needs beyond the bench's own observations."""
    diagnostics = dict(record.diagnostics)
    if plan.checks_reference and isinstance(plan.program, Kernel):
        diagnostics |= compare_with_reference(plan.program, plan.rig, record)
    responses = _design_responses(plan, record)
    return replace(record, diagnostics=diagnostics, baselines=plan.baselines, design_responses=responses)


def _design_responses(plan: CasePlan, record: Record) -> dict[int, ComplexArray]:
    """Robust stability is judged on the design model, at the frequencies of each multisine."""
    rig = plan.rig
    if rig.uncertainty_weight is None or len(rig.loops) != 1:
        return {}
    process = plan.design.process if plan.design else plan.process
    responses = {}
    for period in {segment.period for segment in record.segments if segment.stage is Stage.MULTISINE}:
        response = design_response(process, rig.loops[0], fine_grid(period, rig.sample_time_s)[1:])
        if response is not None:
            responses[period] = response
    return responses
