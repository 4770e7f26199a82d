"""How far a mutant that passed strays from the unmodified firmware."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hil.analysis.metrics import margins
from hil.core.result import Result
from hil.core.rig import Rig
from hil.core.signals import ESTIMATE, Signal

# Where a signal states no tolerance, a change matters if it is over this fraction of the signal's travel.
_DEFAULT_TOLERANCE = 0.02

# A change that lasts for less than this fraction of the scenario is a shift in time, such as an edge one tick late.
_BRIEF = 0.01

# A margin's change matters if it is over this fraction of the margin.
_MARGIN_TOLERANCE = 0.1
_WATCHED_MARGINS = (".gain_db", ".phase_deg", ".delay_s")


@dataclass(frozen=True, order=True)
class Change:
    """One difference in behaviour."""

    size: float
    """In multiples of the least that matters."""
    text: str

    @property
    def is_material(self) -> bool:
        """Whether a requirement should have noticed it."""
        return self.size > 1


def largest_change(rig: Rig, unmodified: Result, mutated: Result) -> Change:
    """Find the signal or the margin in which two runs of one case differ most."""
    return max([*_signal_changes(rig, unmodified, mutated), *_margin_changes(unmodified, mutated)])


def has_same_trace(unmodified: Result, mutated: Result) -> bool:
    """Tell whether every signal is the same at every tick of the scenario."""
    return all(np.array_equal(values, mutated.trace[name]) for name, values in unmodified.trace.items())


def _signal_changes(rig: Rig, unmodified: Result, mutated: Result) -> Iterator[Change]:
    """A controller's output may move as it likes: what counts is the process, and what the device says of it."""

    def change(label: str, columns: Sequence[str], signal: Signal) -> Change:
        before = np.array([unmodified.trace[column] for column in columns])
        after = np.array([mutated.trace[column] for column in columns])
        gap = float(np.quantile(np.abs(after - before).max(axis=0), 1 - _BRIEF))
        tolerance = signal.tolerance or _DEFAULT_TOLERANCE * float(np.ptp(before))
        text = f"{label} moves by {gap:.2g}, where {tolerance:.2g} matters"
        if not tolerance:
            return Change(math.inf if gap else 0.0, text)
        return Change(gap / tolerance, text)

    controller_outputs = {*rig.actuators, *(loop.output for loop in rig.loops)}
    process_values = [loop.process_value for loop in rig.loops]
    other_outputs = [name for name in rig.device_outputs if name not in controller_outputs]
    for name in (*process_values, *other_outputs):
        yield change(name, [name], rig.signals[name])
    for name, estimate in rig.estimates.items():
        yield change(f"the estimate of {name}", [part + ESTIMATE for part in estimate.parts], estimate.signal)


def _margin_changes(unmodified: Result, mutated: Result) -> Iterator[Change]:
    """A margin that grows counts too: that is how a loop looks that has lost its feedback."""
    for name, before in unmodified.metrics.items():
        after = mutated.metrics.get(name)
        is_watched = name.startswith(margins.PREFIX) and name.endswith(_WATCHED_MARGINS)
        if is_watched and before and after is not None and after != before:
            text = f"{name} goes from {before:.4g} to {after:.4g}, where {_MARGIN_TOLERANCE:.0%} matters"
            yield Change(abs(after / before - 1) / _MARGIN_TOLERANCE, text)
