"""What each metric is called in plain words, and its unit."""

from __future__ import annotations

from dataclasses import dataclass

from hil.core.rig import Rig
from hil.core.signals import Loop

# In a unit, this stands for that of the signal that the metric is about.
_OWN = "{unit}"

# By the first and the last part of a metric's name. What lies between them names a loop or a signal.
_TERMS = {
    "margins.gain_db": ("Gain margin", "dB"),
    "margins.phase_deg": ("Phase margin", "°"),
    "margins.delay_s": ("Delay margin", "s"),
    "margins.peak_sensitivity": ("Peak sensitivity", ""),
    "margins.disk": ("Disk margin", ""),
    "margins.multiloop_disk": ("Disk margin at all actuators at once", ""),
    "margins.robust_stability": ("Robust-stability peak", ""),
    "stability.cycle_amplitude": ("Amplitude of a lasting oscillation", _OWN),
    "stability.cycle_period_s": ("Period of a lasting oscillation", "s"),
    "tracking.mean_abs_error": ("Mean absolute error", _OWN),
    "tracking.max_abs_error": ("Largest error", _OWN),
    "tracking.iae": ("Integral of the absolute error", f"{_OWN}·s"),
    "tracking.steady_state_error": ("Steady-state error", _OWN),
    "tracking.overshoot_pct": ("Overshoot", "%"),
    "tracking.rise_s": ("Rise time", "s"),
    "tracking.settling_s": ("Settling time", "s"),
    "signal.min": ("Lowest value", _OWN),
    "signal.max": ("Highest value", _OWN),
    "signal.mean": ("Mean value", _OWN),
    "signal.final": ("Final value", _OWN),
    "signal.travel": ("Total travel", _OWN),
    "signal.reversals": ("Reversals", ""),
    "estimation.rms": ("RMS error of the estimate", _OWN),
    "estimation.nrmse": ("Normalised RMS error of the estimate", ""),
    "estimation.settling_s": ("Settling time of the estimate", "s"),
    "estimation.decay_per_s": ("Decay rate of the error in the estimate", "1/s"),
    "latency.p50_ms": ("Median latency", "ms"),
    "latency.p99_ms": ("99th percentile of latency", "ms"),
    "latency.max_ms": ("Worst latency", "ms"),
    "latency.missed_deadlines": ("Missed deadlines", ""),
    "link.retries": ("Requests sent again", ""),
    "link.discarded": ("Frames discarded", ""),
    "link.clamped": ("Values that did not fit their registers", ""),
    "link.invalid": ("Values that the device marked invalid", ""),
    "link.reconnects": ("Reconnections", ""),
    "firmware.mismatches": ("Steps that differ from the integer reference", ""),
    "firmware.saturations": ("Unintended saturations", ""),
    "firmware.float_error": ("Largest gap to floating point", ""),
    "firmware.restarts": ("Unasked restarts", ""),
    "firmware.step_instructions": ("Instructions in the longest step", ""),
    "firmware.step_cycles": ("Cycles in the longest step", ""),
    "firmware.cpu_load_pct": ("Processor load", "%"),
    "firmware.stack_peak_bytes": ("Deepest stack", "bytes"),
    "firmware.flash_bytes": ("Flash used", "bytes"),
    "firmware.ram_bytes": ("RAM used", "bytes"),
    "rig.lateness_p50_ms": ("Median lateness of the rig's ticks", "ms"),
    "rig.lateness_max_ms": ("Worst lateness of the rig's ticks", "ms"),
    "rig.overruns": ("Ticks that the rig began over a tick late", ""),
}

_OF_A_LOOP = ("margins", "stability", "tracking")


@dataclass(frozen=True)
class Term:
    """A metric as a reader knows it."""

    words: str
    unit: str = ""


def metric_parts(metric: str) -> tuple[str, str, str]:
    """Split a metric's name into its family, the loop or signal that it names if any, and its figure."""
    family, _, rest = metric.partition(".")
    subject, _, figure = rest.rpartition(".")
    return family, subject, figure


def loop_named(rig: Rig, name: str) -> Loop | None:
    """Return the loop that a metric names. A rig's only loop need not be named."""
    if not name and len(rig.loops) == 1:
        return rig.loops[0]
    return next((loop for loop in rig.loops if loop.name == name), None)


def metric_term(metric: str, rig: Rig | None = None) -> Term:
    """Put a metric in plain words. One that is not listed keeps its name. Without a rig, a signal's unit is unknown."""
    family, subject, figure = metric_parts(metric)
    if f"{family}.{figure}" not in _TERMS:
        return Term(metric)
    words, unit = _TERMS[f"{family}.{figure}"]
    if subject:
        words += f" of the loop {subject}" if family in _OF_A_LOOP else f" of {subject}"
    if _OWN in unit:
        signal_unit = _signal_unit(rig, family, subject) if rig else ""
        unit = unit.replace(_OWN, signal_unit) if signal_unit else ""
    return Term(words, unit)


def _signal_unit(rig: Rig, family: str, subject: str) -> str:
    if family in _OF_A_LOOP:
        loop = loop_named(rig, subject)
        subject = loop.process_value if loop else ""
    signal = rig.estimates[subject].signal if subject in rig.estimates else rig.signals.get(subject)
    return signal.unit if signal else ""
