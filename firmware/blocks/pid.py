"""A PID controller whose gains are inputs, so that an operator can tune it while it runs.

At fixed gains it is the same controller as `linear_controller` makes of a PID: Tustin's rule for both the integral
and the filtered derivative, and back-calculation with a tracking time equal to the integral time.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from firmware.blocks.anti_windup import TRANSFER_DECAY
from firmware.blocks.channel import Channel, in_force_name
from firmware.blocks.controller import VariableRoles, WindupGap, Workspace, WrittenController
from firmware.blocks.linear import Deviation
from firmware.blocks.output_stage import drive_output, write_tracking
from firmware.errors import DesignError
from firmware.kernel.expression import Formula, View

# A word holds this much more than its value can reach, for round-off.
_HEADROOM = 1.01

# The integral is limited to this many times what the other terms and the output's range can reach together.
# Back-calculation keeps it within that at fixed gains. The limit is for gains that keep changing.
_INTEGRAL_LIMIT = 2

# Before it is limited, the integral's word also holds a step's increment, a change of kp and a gap.
_INTEGRAL_PEAK = 8

# The demand must resolve this fraction of the output's span.
_COARSEST_DEMAND = 1e-3


@dataclass(frozen=True)
class TunablePid:
    """The parameters of u = kp (b·r − y + ∫(r − y)/ti − td·dy/dt). One that is a `Channel` is a kernel input."""

    kp: Channel | float
    ti_s: Channel | float | None
    """None for no integral action."""
    td_s: Channel | float
    filter: float
    """The derivative's time constant is td / filter."""
    setpoint_weight: float
    sample_time_s: float
    bumpless_start: bool


def tunable_pid(
    workspace: Workspace, pid: TunablePid, error: Deviation, setpoint: Deviation, output: Channel
) -> WrittenController:
    """Write the controller. No input and no gain within its bounds can saturate a word.

    Raises:
        DesignError: If the bounds are so wide that the output would be coarse.
    """
    kernel = workspace.kernel
    prefix = workspace.prefix
    kernel.stage(
        f"PID demand for {output.name}",
        "demand = nominal + kp (b r - y + e T / (2 ti) + N h) + integral + (the last kp - kp) (the same terms)",
        "h = -y through Tf s / (Tf s + 1), Tf = td / N, by Tustin's rule. While tracking: h = 0.",
    )
    tracking = write_tracking(kernel, workspace.status, bumpless_start=pid.bumpless_start, prefix=prefix)
    kp = _gain(workspace, "kp", pid.kp)
    terms: Formula = (
        error.view + setpoint.view * (pid.setpoint_weight - 1) - setpoint.nominal * (pid.setpoint_weight - 1)
    )
    terms_reach = error.swing + abs(pid.setpoint_weight - 1) * setpoint.swing

    integration = None if pid.ti_s is None else _Integration(workspace, pid.ti_s, pid.sample_time_s, error)
    if integration:
        # Tustin's rule counts half of this sample's error at once.
        terms = terms + integration.step * 0.5
        terms_reach += integration.step.peak / 2
    if pid.td_s:
        swing = error.swing + setpoint.swing
        minus_y = kernel.let(f"{prefix}minus_reading", error.view - setpoint.view + setpoint.nominal, _HEADROOM * swing)
        high_pass = _high_pass(workspace, pid, minus_y, tracking.flag)
        terms = terms + high_pass * pid.filter
        terms_reach += high_pass.peak * pid.filter
    summed = kernel.let(f"{prefix}terms", terms, _HEADROOM * terms_reach)
    action = kernel.let(f"{prefix}action", kp * summed)

    # What a new kp would add to the output is taken from the integral, so that tuning causes no bump.
    kp_before = kernel.state_like(f"{prefix}kp_previous", kp, _nominal(pid.kp))
    kp_drop = kernel.let(f"{prefix}kp_drop", kp_before - kp)
    rebalance = kernel.let(f"{prefix}rebalance", kp_drop * summed)
    kernel.assign(kp_before, kp)

    reach = action.peak + output.peak
    integral = kernel.state(f"{prefix}integrator", 0.0, _INTEGRAL_PEAK * reach)
    demand_peak = action.peak + rebalance.peak + _INTEGRAL_LIMIT * reach + output.peak
    demand = kernel.let(f"{prefix}demand", action + rebalance + integral + output.nominal, demand_peak)
    if demand.variable.resolution > _COARSEST_DEMAND * output.span:
        raise DesignError(
            f"{output.name}: does not fit in fixed point. It would move in steps of {demand.variable.resolution:.3g}. "
            "Narrow the bounds of the tunable gains, or the input ranges"
        )
    driven = drive_output(kernel, output, demand, workspace.status, tracking=tracking, manual=workspace.manual)

    def update(achieved: Mapping[str, View]) -> VariableRoles:
        kernel.stage(
            "Update the integral, with anti-windup by back-calculation",
            "integral(k+1) = integral + kp e T / ti + gap T / (ti + T / 2), where gap = achieved - demand",
            "While tracking, the whole gap is added. With no ti, the integral is an offset that fades.",
        )
        gap = kernel.let(f"{prefix}gap", achieved.get(output.name, driven.sent) - demand)
        tracked = kernel.select(f"{prefix}tracked_gap", tracking.flag, 0, gap, 0)
        if integration:
            increment = kernel.let(f"{prefix}increment", kp * integration.step)
            windup = kernel.let(f"{prefix}windup", gap - tracked, gap.peak)
            unwinding = kernel.let(f"{prefix}unwinding", integration.unwind * windup)
            kernel.accumulate(integral, integral + rebalance + increment + unwinding + tracked)
        else:
            kernel.accumulate(integral, integral * TRANSFER_DECAY + rebalance * TRANSFER_DECAY + tracked)
        limit = _INTEGRAL_LIMIT * reach
        kernel.assign(integral, kernel.clamp(f"{prefix}integrator_limited", integral, -limit, limit))
        return VariableRoles(windup_gaps=(WindupGap(gap.variable, tracked.variable),) if integration else ())

    return WrittenController((driven,), update)


class _Integration:
    """What follows from the integral time.

    Attributes:
        step: error · sample time / ti.
        unwind: The fraction of a gap that back-calculation closes in one sample.
    """

    def __init__(self, workspace: Workspace, ti_s: Channel | float, sample_time_s: float, error: Deviation) -> None:
        kernel = workspace.kernel
        prefix = workspace.prefix
        ti = _gain(workspace, "ti", ti_s)
        fastest_rate = _HEADROOM * sample_time_s / (ti_s.low if isinstance(ti_s, Channel) else ti_s)
        rate = kernel.divide(f"{prefix}integral_rate", sample_time_s, ti, fastest_rate)
        self.step = kernel.let(f"{prefix}integral_step", rate * error.view)
        unwind = kernel.divide(f"{prefix}unwind", sample_time_s, ti + sample_time_s / 2, fastest_rate)
        self.unwind = kernel.clamp(f"{prefix}unwind", unwind, 0, min(1, fastest_rate))


def _high_pass(workspace: Workspace, pid: TunablePid, signal: View, tracking: View) -> View:
    """Write h = a·h + c·Δsignal, which is Tf·s / (Tf·s + 1) with c = 2·Tf / (2·Tf + sample time) and a = 2·c − 1."""
    kernel = workspace.kernel
    prefix = workspace.prefix
    td = _gain(workspace, "td", pid.td_s)
    gain = kernel.divide(f"{prefix}derivative_gain", td, td + pid.filter * pid.sample_time_s / 2, _HEADROOM)
    pole = kernel.let(f"{prefix}derivative_pole", gain * 2 - 1, _HEADROOM)

    # A very short td puts the pole near −1, where what an earlier td left in the filter would ring. That is dropped.
    td_before = kernel.state_like(f"{prefix}td_previous", td, _nominal(pid.td_s))
    calm_pole = kernel.clamp(f"{prefix}calm_pole", pole, 0, _HEADROOM)
    pole = kernel.select(f"{prefix}derivative_pole", td_before, td, calm_pole, pole)
    kernel.assign(td_before, td)

    before = kernel.state_like(f"{prefix}minus_reading_previous", signal)
    change = kernel.let(f"{prefix}minus_reading_change", signal - before)
    kernel.assign(before, signal)
    state = kernel.state(f"{prefix}high_pass", 0.0, change.peak)
    unlimited = kernel.let(f"{prefix}high_pass_next", pole * state + gain * change)
    limited = kernel.clamp(f"{prefix}high_pass_limited", unlimited, -change.peak, change.peak)
    # A jump of the reading over an outage is no rate of change.
    settled = kernel.select(f"{prefix}high_pass_settled", tracking, 0, 0, limited)
    kernel.assign(state, settled)
    return settled


def _gain(workspace: Workspace, name: str, gain: Channel | float) -> View:
    """Return a gain's present value. One that is an input has been limited to its bounds, and is sent back out."""
    if not isinstance(gain, Channel):
        return workspace.kernel.table(workspace.prefix + name, gain)
    limited = workspace.values[gain.name]
    workspace.kernel.output(in_force_name(gain.name), limited, gain.peak, gain.unit)
    return limited


def _nominal(gain: Channel | float) -> float:
    return gain.nominal if isinstance(gain, Channel) else gain
