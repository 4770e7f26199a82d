"""Writing designed controllers and an estimator into one kernel.

One step runs in this order:

1. The input checks.
2. The estimates, if a loop acts on one.
3. Each controller's output, an outer one before its inner one.
4. Each controller's update, which knows what the inner loops achieved.
5. The estimates, if no loop acts on one, and then the estimator's update, which knows every actuator.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from firmware.blocks.channel import WHOLE_NUMBERS, loop_status_name
from firmware.blocks.controller import VariableRoles, Workspace, WrittenController
from firmware.blocks.input_checks import InputChecks
from firmware.blocks.output_stage import at_limit, external_reset
from firmware.errors import DesignError
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.expression import View
from firmware.kernel.identity import identity
from firmware.kernel.program import Kernel
from hil.catalog.channels import channel_of
from hil.catalog.law import Controller, Estimator, Law, LawContext, feedback_name, setpoint_name
from hil.core.errors import KeyProblem
from hil.core.signals import Loop


@dataclass(frozen=True)
class _PlacedController:
    """A controller whose outputs are in the kernel."""

    context: LawContext
    workspace: Workspace
    written: WrittenController


def write_kernel(
    name: str,
    controllers: Sequence[tuple[Controller, LawContext]],
    estimator: tuple[Estimator, LawContext] | None,
    *,
    first_release: bool = False,
) -> tuple[Kernel, dict[str, VariableRoles]]:
    """Write one step of the whole firmware.

    Args:
        name: The rig's.
        controllers: In a cascade, the outer one comes first.
        estimator: The rig's one estimator, if it has any.
        first_release: Whether to write each algorithm as hilrig 0.1.0 did.

    Returns:
        The kernel, and the variables of each algorithm that play a known part, by the key of its table.
    """
    kernel = KernelBuilder(name)
    loops = [loop for _, context in controllers for loop in context.loops]
    checks = _input_checks(kernel, [*controllers, *([estimator] if estimator else [])], loops)
    values = dict(checks.values)
    estimator_workspace = Workspace(kernel, values, checks.status)

    estimates = None
    if estimator and estimator[1].loops:
        estimates = estimator[0].write(estimator_workspace)
        _check_estimates(estimator[1], estimates.outputs)
        values |= estimates.outputs

    placed = []
    for controller, context in controllers:
        if len(loops) == 1:
            input_status = checks.status
            status = checks.reported_status
        else:
            input_status = checks.status_from(
                f"{context.prefix}status", _signals_behind(controller, context, estimator)
            )
            status = _loop_status(kernel, checks, context, input_status)
        switch = context.manual_switch
        manual = checks.manual_mode(switch, context.outputs, input_status) if switch else None
        workspace = Workspace(kernel, values, status, context.prefix, manual, first_release)
        written = controller.write(workspace)
        values |= {output.channel.name: output.port for output in written.outputs}
        placed.append(_PlacedController(context, workspace, written))

    achieved = _achieved_setpoints(kernel, values, placed)
    roles = {entry.context.key: entry.written.update(achieved) for entry in placed}
    if estimator:
        estimates = estimates or estimator[0].write(estimator_workspace)
        roles[estimator[1].key] = estimates.update()
    return kernel.build(), roles


def first_release_kernel(
    kernel: Kernel, controllers: Sequence[tuple[Controller, LawContext]], estimator: tuple[Estimator, LawContext] | None
) -> Kernel | None:
    """Write what hilrig 0.1.0 made of the same rig. Return None if it could not build it, or made this very kernel."""
    contexts = [context for _, context in controllers]
    is_one_loop = sum(len(context.loops) for context in contexts) == 1
    if not is_one_loop or contexts[0].operator_inputs or controllers[0][0].linear is None:
        return None
    try:
        old, _ = write_kernel(kernel.name, controllers, estimator, first_release=True)
    except DesignError:
        return None
    return None if identity(old) == identity(kernel) else old


def _input_checks(kernel: KernelBuilder, laws: Sequence[tuple[Law, LawContext]], loops: Sequence[Loop]) -> InputChecks:
    """Declare as inputs the rig's sensors, and all else that an algorithm reads and none writes."""
    shared = laws[0][1]
    ports = shared.plant.ports()
    driven = {name for _, context in laws for name in context.outputs}
    plant_signals = {*ports.inputs, *ports.outputs} - driven
    wanted = dict.fromkeys([*shared.sensors, *(name for law, _ in laws for name in law.reads)])
    sensors = [name for name in wanted if name in plant_signals]
    setpoints = [name for name in dict.fromkeys(map(setpoint_name, loops)) if name not in plant_signals | driven]
    setpoints += [name for _, context in laws for name in context.operator_inputs]
    return InputChecks(
        kernel,
        [channel_of(shared.signals[name]) for name in sensors],
        [channel_of(shared.signals[name]) for name in setpoints],
        [context.manual_switch for _, context in laws if context.manual_switch],
    )


def _check_estimates(context: LawContext, estimates: Mapping[str, View]) -> None:
    for loop in context.loops:
        if feedback_name(loop) not in estimates:
            cause = f"gives no estimate of {loop.process_value} for {loop.title} to act on. It gives"
            raise KeyProblem(context.key, f"{cause} {', '.join(estimates)}")


def _signals_behind(
    controller: Controller, context: LawContext, estimator: tuple[Estimator, LawContext] | None
) -> tuple[str, ...]:
    """Return the signals that a controller reads, itself or through an estimate."""
    if estimator and any(loop.on_estimate for loop in context.loops):
        return (*controller.reads, *estimator[0].reads)
    return controller.reads


def _loop_status(kernel: KernelBuilder, checks: InputChecks, context: LawContext, status: View) -> View:
    """Write the status of one controller among several loops, and send it out for each loop that it closes."""
    if context.manual_switch:
        status = checks.or_manual(f"{context.prefix}status", status, context.manual_switch)
    for loop in context.loops:
        kernel.output(loop_status_name(loop.name), status, WHOLE_NUMBERS)
    return status


def _achieved_setpoints(
    kernel: KernelBuilder, values: Mapping[str, View], controllers: Sequence[_PlacedController]
) -> dict[str, View]:
    """Write the external reset of each set point that one of our controllers drives."""
    driven = {output.channel.name: output for entry in controllers for output in entry.written.outputs}
    achieved: dict[str, View] = {}
    # For each such set point, the flags that say that its loop cannot follow it.
    obstacles: dict[str, list[View]] = {}
    for inner in reversed(controllers):
        cascaded = [loop for loop in inner.context.loops if loop.setpoint in driven]
        if not cascaded:
            continue
        status = inner.workspace.input_status
        further_down = [flag for name in inner.context.outputs for flag in obstacles.get(name, ())]
        if inner.workspace.manual:
            further_down.append(inner.workspace.manual.engaged)
        limited = at_limit(kernel, f"{inner.workspace.prefix}at_limit", inner.written.outputs, further_down)
        for loop in cascaded:
            name = setpoint_name(loop)
            if name in achieved:
                cause = f"shares the set point {name} with another inner loop. An outer loop can follow only one"
                raise KeyProblem(inner.context.key, cause)
            process_value = values[feedback_name(loop)]
            achieved[name] = external_reset(kernel, driven[name], process_value, limited=limited, status=status)
            obstacles[name] = [limited, status]
    return achieved
