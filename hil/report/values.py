"""Measured values and verdicts as text, for the terminal and for a page."""

from __future__ import annotations

import math

from hil.core.durations import duration_text
from hil.core.result import Verdict

# From here on a value is written whole, and not with an exponent.
_WHOLE_FROM = 1e4

# From here on it has more digits than a float holds.
_EXPONENT_FROM = 1e15

# A time of this many seconds or more is also given in a larger unit.
_LONG_TIME_S = 120


def value_text(value: float | None, metric: str = "", uncertainty: float | None = None) -> str:
    """Write a metric's value to four digits, and its uncertainty to two."""
    if value is None or math.isnan(value):
        return "not measured"
    if math.isinf(value):
        return "never" if metric.endswith(("settling_s", "rise_s")) else "unbounded"
    text = f"{value:.0f}" if _WHOLE_FROM <= abs(value) < _EXPONENT_FROM else f"{value:.4g}"
    if uncertainty:
        rounded = float(f"{uncertainty:.2g}")
        text += f" ± {rounded:g}"
    is_time = metric.endswith("_s") and not metric.endswith("_per_s")
    return f"{text} ({duration_text(value)})" if is_time and value >= _LONG_TIME_S else text


def quantity_text(value: float | None, unit: str, metric: str = "", uncertainty: float | None = None) -> str:
    """Write a value as `value_text` does, with its unit."""
    if value is None or not math.isfinite(value):
        return value_text(value, metric)
    text = with_unit(value_text(value, uncertainty=uncertainty), unit)
    return f"{text} ({duration_text(value)})" if unit == "s" and value >= _LONG_TIME_S else text


def with_unit(number: str, unit: str) -> str:
    """Join a number and its unit. Degrees of angle take no space."""
    return number + unit if unit in ("", "°") else f"{number} {unit}"


def verdict_text(verdict: Verdict) -> str:
    """Write the verdict of a requirement or a case. An error is no finding about the device."""
    return "no verdict" if verdict == "error" else verdict
