"""Every number that the stability and margin tests go by, with its reason. docs/margins.md describes the method."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Accuracy:
    """Bounds on the uncertainty of a set of margins."""

    gain_db: float
    phase_deg: float
    fraction: float
    """Of the delay margin, and of the peak sensitivity."""


@dataclass(frozen=True)
class MethodSettings:
    """The settings of the tests that follow the scenario.

    Sizes are fractions of a signal's range or of its headroom, and times are fractions of the loop's own settling
    time or of the budget, so one set serves any plant and any sample time. The few counts of samples say how much data
    a statistic needs, and stand for no time in the process.
    """

    # ---- Telling that a signal has settled

    steady_tolerance: float = 2e-4
    """A signal is in steady state when it varies by less than this fraction of its range."""
    settled_tolerance: float = 1e-3
    """A step response has settled when it varies by less than this fraction of its own size."""
    slow_settled_tolerance: float = 0.1
    """The same, for a response that is dying away slowly, where only stability is in question."""
    slow_budget_fraction: float = 0.1
    """A response counts as slow once it has taken this fraction of the budget."""
    negligible: float = 1e-7
    """A change below this fraction of a range is round-off: a float32 has seven digits."""
    level_fraction: float = 0.2
    """A signal keeps its level if its mean moves by less than this fraction of its swing. A ramp's moves by half."""
    creep_persistence: float = 0.8
    """A drift that keeps this fraction of its rate may be a slow mode, too small as yet to see."""
    creep_fraction: float = 0.01
    """A drift matters from this fraction of the signal's tolerance in each eighth of the time watched."""
    response_over: float = 4.0
    """A response is mostly over when its whole swing is this many times that of its later half."""
    first_look_samples: int = 64
    """The fewest samples that are judged: each eighth then has enough for a mean."""
    look_growth: float = 1.4
    """Each look comes this much later than the one before, so at most 40% of a wait is wasted."""
    dead_time_budget_fraction: float = 0.03
    """A plant that has not moved for this fraction of the budget, nor for the scenario's length, does not move."""
    device_wait_settlings: float = 8.0
    """A device that has not reacted for this many settling times of the plant does not react."""
    device_wait_samples: int = 1024
    """It is also given this many exchanges, since its own scan may be far slower than the rig's."""

    # ---- Telling oscillation, noise and divergence apart

    hunting_counts: float = 6.5
    """An integrator behind a converter hunts by up to this many counts for ever."""
    hunting_cycles: int = 2
    """Hunting is believed after this many cycles."""
    slight_fraction: float = 0.1
    """Hunting and a device's own noise stay below this fraction of a range."""
    lasting_cycles: int = 4
    """Each third of the time watched must hold this many cycles before an oscillation is classed."""
    lasting_ratio: float = 0.995
    """An oscillation lasts if it keeps this fraction of its swing over those cycles."""
    growing_ratio: float = 1.001
    """It grows if each third swings at least this much further than the one before."""
    tone_power_fraction: float = 0.2
    """Three adjacent lines with this fraction of the power are an oscillation. Less is noise."""
    noise_samples: int = 256
    """A spectrum needs this many samples to tell noise from an oscillation."""
    cycle_tolerance: float = 0.005
    """A lasting oscillation may have this amplitude, as a fraction of the range, if the signal states no tolerance."""
    runaway_fraction: float = 0.05
    """A signal runs away if it goes this fraction of its range further outside it, between two looks."""
    acceleration_ratio: float = 1.01
    """A drift accelerates if each stretch is this much steeper than the one before."""

    # ---- Oscillation within the scenario, where sensors are noisy

    scenario_cycles: int = 3
    """Three cycles show whether an oscillation decays."""
    scenario_random_cycles: int = 8
    """Under a random stimulus, a few cycles can look regular by chance. This many cannot."""
    burst_cycles: int = 5
    """An oscillation within a part of an interval needs this many cycles, since many parts are searched."""
    burst_random_cycles: int = 20
    """The same under a random stimulus, which keeps a lightly damped loop ringing evenly for a while."""
    burst_halvings: int = 5
    """The shortest part that is searched is the interval halved this many times."""
    burst_excess: float = 1.5
    """A burst is news if it swings this many times further than the signal's lasting cycle."""
    build_up_cycles: int = 4
    """This many cycles in a row, each swinging further, are an instability."""
    build_up_ratio: float = 1.2
    """Each must swing this many times further. Slower growth leaves enough cycles to be seen as a burst."""
    build_up_noisy_fraction: float = 0.05
    """With noisy sensors, the last of them must also reach this fraction of the range."""
    unranged_growth: float = 20.0
    """An output with no range runs away if it grows this many times in the later half. Four lags in series give 16."""
    scenario_lasting_ratio: float = 0.97
    """An oscillation lasts if its later cycles keep this fraction of the swing of the earlier ones."""
    scenario_regularity: float = 0.3
    """Periods, and the swings of a steady oscillation, differ by less than this fraction."""
    scenario_noise_sigmas: float = 5.0
    """An amplitude below this many standard deviations of a sensor's noise may be that noise."""

    # ---- The step tests

    limit_fraction: float = 1e-3
    """A signal within this fraction of its range from an end rests at that limit."""
    step_fraction: float = 0.05
    """The first step, as a fraction of the headroom: small enough for a loop that amplifies it tenfold."""
    switching_step_fraction: float = 0.5
    """The step for an actuator that switches between its limits, which must shift its duty clearly."""
    headroom_fraction: float = 0.6
    """A test signal aims to use this fraction of the headroom. The rest is for what the prediction misses."""
    step_shrink: float = 8.0
    """A step that reaches a limit is tried again this many times smaller."""
    step_growth: float = 10.0
    """A step that rounding or hunting blurs is tried again up to this many times larger."""
    step_attempts: int = 4
    step_counts: float = 200.0
    """A response is clear when it spans this many counts of its register."""
    step_over_swing: float = 20.0
    """It must also be this many times the swing that is left at its end."""
    mean_shift_fraction: float = 0.2
    """A cycling actuator has reacted if its mean moves by this fraction of the step."""
    reversed_fraction: float = 0.05
    """A loop is reversed if it adds this fraction to a step. What is left of an earlier transient adds far less."""
    off_setpoint_fraction: float = 0.01
    """A process value further than this fraction of its range from the set point is not on it."""
    false_reading_fraction: float = 0.05
    """A false reading lies at least this fraction of the range past the set point."""
    unwind_time_ratio: float = 2.0
    """An integrator that has wound up is given this many times the run so far to come off its limit."""

    # ---- The multisine

    period_settlings: float = 1.25
    """The first period, in settling times. The impulse response dies within it, and leaves a fifth to show error."""
    later_period_settlings: float = 2.0
    """The period of a longer attempt. Half of it shows error."""
    periods: int = 2
    """The fewest periods whose scatter can be seen."""
    averaging_factor: float = 3.0
    """To average out noise and distortion, the period is multiplied by this."""
    period_samples: int = 128
    """The shortest period, so that there are lines to interpolate between."""
    attempts: int = 8
    dither_fraction: float = 0.03
    """A single loop's reading is dithered by this fraction of the output's swing, so that the controller is excited
    where the plant passes nothing."""
    coarse_dither_fraction: float = 0.3
    """The same, where the reading's rounding would hide the smaller dither."""
    coarse_count_fraction: float = 1e-5
    """A register is coarse if one count is over this fraction of the range."""
    shrink: float = 4.0
    """A multisine that saturates or distorts is tried again this many times smaller."""
    least_improvement: float = 0.5
    """A change to the multisine has helped if it brings the uncertainty below this fraction."""
    muted_fraction: float = 0.5
    """A device is not linear if its answer to a multisine is below this fraction of what a step predicts."""
    flat_top_fraction: float = 0.01
    """A command that sits at its extreme for this fraction of the time has met a limit inside the device."""
    flat_top_counts: float = 500.0
    """That holds only for a swing of this many counts, since rounding flattens a smaller one by itself."""

    # ---- Margins and their uncertainty

    interpolation: int = 16
    """The response is interpolated to this many points between two lines."""
    faint_line_fraction: float = 0.002
    """A line with less than this fraction of the power of three adjacent ones has been cancelled by noise."""
    trials: int = 32
    """Each margin is worked out again with this many draws of the error."""
    coverage_sigmas: float = 3.0
    """The stated uncertainty in standard deviations: 99% for the ten or so degrees of freedom behind each."""
    floor: Accuracy = Accuracy(gain_db=0.01, phase_deg=0.06, fraction=1e-3)
    """The transient is waited out to a thousandth, so nothing is claimed to be known better than that."""
    aim: Accuracy = Accuracy(gain_db=0.1, phase_deg=0.5, fraction=0.02)
    """If the first measurement is more uncertain than this, the rig tries again."""
    fair: Accuracy = Accuracy(gain_db=0.3, phase_deg=1.5, fraction=0.05)
    """Further attempts are long, so the rig settles for this."""
    worst_valid: Accuracy = Accuracy(gain_db=1.0, phase_deg=5.0, fraction=0.15)
    """Above this uncertainty, there is no measurement."""
    ample_gain_db: float = 20.0
    """A larger gain margin lies where the loop's gain is tiny. It is hard to measure there, and matters little."""
    ample_gain_fraction: float = 0.25
    """Such a margin may be uncertain by this fraction of its excess."""


SETTINGS = MethodSettings()
