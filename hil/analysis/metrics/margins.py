"""The measured margins of a record, or why there are none."""

from __future__ import annotations

from functools import partial

from hil.analysis.margins.estimate import Measured, estimate, fine_grid
from hil.analysis.margins.figures import GAIN, Response, robust_stability
from hil.core import record as rec
from hil.core.record import Record
from hil.rigfile.rig import Rig

_SPOILED = (1.0, 5.0, 0.15)
"""An uncertainty past any of these, in dB, degrees and share, is no measurement."""


def measured_margins(rig: Rig, record: Record) -> Measured | str:
    probe, facts = record.facts.probe, record.facts
    if probe is None or (test := probe.multisine) is None:
        return probe.reason if probe and probe.reason else "margins were not measured"
    if test.saturated:
        return "the measurement was spoiled by saturation. Lower margins.amplitude, or widen the limits"
    robust = None
    if rig.uncertainty and len(record.nominal):
        weight = rig.uncertainty.response(fine_grid(test.period, facts.sample_time_s)[1:])
        robust = partial(_robust, weight, record.nominal)
    measured = estimate(record.columns, facts.wiring, test, facts.sample_time_s, robust)
    # Where the loop's gain is tiny it is hard to measure, and matters little.
    vast = max(1.0, (measured.figures[GAIN] - 20) / 4)
    if not measured.roughness(_SPOILED[0] * vast, *_SPOILED[1:]) <= 1:
        missed = record.columns[rec.MISSED][test.start :].any()
        cause = "missed deadlines, noise or distortion" if missed and facts.speed else "noise or distortion"
        return f"the measurement was spoiled by {cause}: its uncertainty is over 1 dB, 5° or 15%"
    return measured


def _robust(weight: Response, nominal: Response, S: Response, KS: Response) -> float:
    """Zero frequency is left out, since the weight or the model may have a pole there."""
    return robust_stability(weight, nominal, S[1:], KS[1:])
