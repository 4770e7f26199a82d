"""Bode and Nyquist plots of a loop, with its margins marked."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from hil.analysis.margins.sensitivity import Margins
from hil.core.arrays import ComplexArray, FloatArray
from hil.report.charts import Axis, Chart, Line, LineStyle, Pane
from hil.report.values import quantity_text

_CAPTION = "The open loop L. The dotted circle is |L| = 1, and the loop is at its limit where L passes through −1."
_UNCERTAINTY = "A pale band at a margin's dot is its uncertainty, at 99%. Drag to zoom in on it."

# The plots cover the frequencies at which the loop's gain lies between these, and those of its margins.
_LOWEST_GAIN_DB = -50
_HIGHEST_GAIN_DB = 40
_GAIN_PADDING_DB = 5

_NYQUIST_LOW = -2.0
_NYQUIST_HIGH = 1.5

# Of a fine grid, this many points are drawn. A measurement's first few lie below the lowest line of the multisine.
_DRAWN_FREQUENCIES = 700
_FIRST_MEASURED = 8
_ARC_POINTS = 90

# With a sample time of this or more, frequencies are per minute.
_SLOW_SAMPLE_TIME_S = 30


@dataclass(frozen=True)
class LoopResponse:
    """The loop broken at one place."""

    omega_rad_s: FloatArray
    sensitivity: ComplexArray
    margins: Margins | None
    """None where the closed loop is unstable."""
    uncertainty: Margins | None = None
    """None for a model."""


@dataclass
class _Lines:
    """What is drawn in each of the three panes."""

    gain: list[Line] = field(default_factory=list)
    phase: list[Line] = field(default_factory=list)
    nyquist: list[Line] = field(default_factory=list)


@dataclass(frozen=True)
class _Crossover:
    omega: float
    """In the unit of the plot."""
    open_loop: complex


def loop_chart(
    title: str,
    sample_time_s: float,
    measured: LoopResponse | None,
    model: LoopResponse | None,
    limits: Sequence[tuple[str, float]] = (),
) -> Chart:
    """Plot a loop. The margins that are marked are the measured ones, or else the model's.

    Args:
        title: Of the chart.
        sample_time_s: It sets the unit of frequency.
        measured: What the margin test found.
        model: What a linear model predicts.
        limits: Bounds to draw, each with the name of its field in `Margins`.
    """
    marked = measured or model
    assert marked is not None
    unit, unit_s = _frequency_unit(sample_time_s)
    with np.errstate(all="ignore"):
        phase_crossover, gain_crossover = _crossovers(marked, unit_s)
        frequency = _frequency_axis(marked, unit, unit_s, [phase_crossover, gain_crossover])
        lines = _guides(frequency)
        if model:
            _add_response(lines, "model", "model", model, frequency, unit_s)
        if measured:
            _add_response(lines, "measured", "solid", measured, frequency, unit_s)
        highest_db = np.nanmax([0.0, *(np.fmax.reduce(line.y, initial=0.0) for line in lines.gain)])
        if phase_crossover:
            _mark_gain_margin(lines, marked, phase_crossover, unit)
        if gain_crossover:
            _mark_phase_margin(lines, marked, gain_crossover, unit)
        _mark_peak_sensitivity(lines, marked)
        for figure, bound in limits:
            _add_limit(lines, figure, bound, frequency, unit_s, phase_crossover, gain_crossover)
    gain = Axis("gain, dB", _LOWEST_GAIN_DB, min(float(highest_db), _HIGHEST_GAIN_DB) + _GAIN_PADDING_DB)
    panes = (
        Pane(frequency, gain, tuple(lines.gain)),
        Pane(frequency, Axis("phase, °", -370, 10, tick_step=90), tuple(lines.phase)),
        Pane(
            Axis("real", _NYQUIST_LOW, _NYQUIST_HIGH),
            Axis("imaginary", _NYQUIST_LOW, _NYQUIST_HIGH),
            tuple(lines.nyquist),
            is_square=True,
        ),
    )
    return Chart(title, f"{_CAPTION} {_UNCERTAINTY}" if measured else _CAPTION, panes)


def robust_stability_chart(omega_rad_s: FloatArray, weighted: FloatArray, sample_time_s: float) -> Chart:
    """Plot |W·K·S| of the design model."""
    unit, unit_s = _frequency_unit(sample_time_s)
    drawn = np.union1d(_drawn_positions(omega_rad_s, 1), [weighted.argmax()])
    frequency = Axis(unit, 1e-4 * unit_s / sample_time_s, float(omega_rad_s[-1] * unit_s), is_log=True)
    lines = (
        Line("model", omega_rad_s[drawn] * unit_s, weighted[drawn]),
        _line("limit", [frequency.low, frequency.high], [1, 1], "limit"),
    )
    highest = float(np.max(weighted[np.isfinite(weighted)], initial=1.0))
    caption = "The loop is stable for every plant within the weight while the curve stays below 1."
    return Chart("The model's |W·K·S|", caption, (Pane(frequency, Axis("|W·K·S|", 0, 1.1 * highest), lines),))


def _frequency_unit(sample_time_s: float) -> tuple[str, float]:
    return ("rad/min", 60.0) if sample_time_s >= _SLOW_SAMPLE_TIME_S else ("rad/s", 1.0)


def _line(label: str, x: ArrayLike, y: ArrayLike, style: LineStyle, **options: bool) -> Line:
    return Line(label, np.asarray(x, float), np.asarray(y, float), style, **options)


def _locus(label: str, points: ArrayLike, style: LineStyle, **options: bool) -> Line:
    places = np.asarray(points, complex)
    return _line(label, places.real, places.imag, style, **options)


def _arc(start_deg: float, stop_deg: float) -> ComplexArray:
    return np.exp(1j * np.radians(np.linspace(start_deg, stop_deg, _ARC_POINTS)))


def _gain_db(open_loop: ArrayLike) -> FloatArray:
    return np.asarray(20 * np.log10(np.abs(open_loop)))


def _phase_deg(open_loop: ArrayLike) -> FloatArray:
    """Wrap the phase to (−360°, 0°]."""
    return np.asarray(np.degrees(np.angle(np.negative(open_loop))) - 180)


def _drawn_positions(omega_rad_s: FloatArray, first: int) -> np.typing.NDArray[np.intp]:
    """Choose points of a grid that are evenly spaced in the logarithm of their frequency."""
    wanted = np.geomspace(omega_rad_s[first], omega_rad_s[-1], _DRAWN_FREQUENCIES)
    return np.unique(np.minimum(np.searchsorted(omega_rad_s, wanted), len(omega_rad_s) - 1))


def _drawn(response: LoopResponse, unit_s: float) -> tuple[FloatArray, ComplexArray]:
    """Return frequencies and L. The peak of the sensitivity is among them, however narrow."""
    first = _FIRST_MEASURED if response.uncertainty else 1
    peak = max(int(np.abs(response.sensitivity).argmax()), first)
    positions = np.union1d(_drawn_positions(response.omega_rad_s, first), [peak])
    return response.omega_rad_s[positions] * unit_s, 1 / response.sensitivity[positions] - 1


def _crossovers(response: LoopResponse, unit_s: float) -> tuple[_Crossover | None, _Crossover | None]:
    """Return the phase crossover that sets the gain margin, and the gain crossover that sets the phase margin."""
    if response.margins is None:
        return None, None
    sensitivity = response.sensitivity

    def at_zeros_of(test: FloatArray) -> list[_Crossover]:
        before = np.flatnonzero((test[:-1] < 0) != (test[1:] < 0))
        positions = before + test[before] / (test[before] - test[before + 1])
        return at(positions)

    def at(positions: FloatArray) -> list[_Crossover]:
        grid = np.arange(len(sensitivity))
        omegas = np.interp(positions, grid, response.omega_rad_s) * unit_s
        loops = 1 / np.interp(positions, grid, sensitivity) - 1
        return [_Crossover(float(omega), complex(loop)) for omega, loop in zip(omegas, loops, strict=True)]

    where_real = [*at_zeros_of(sensitivity.imag), *at(np.array([0.0, len(sensitivity) - 1]))]
    negative = [one for one in where_real if -math.inf < one.open_loop.real < 0]
    at_unit_gain = at_zeros_of(sensitivity.real - 0.5)
    return (
        min(negative, key=lambda one: abs(math.log(-one.open_loop.real)), default=None),
        min(at_unit_gain, key=lambda one: abs(float(np.angle(-one.open_loop))), default=None),
    )


def _frequency_axis(response: LoopResponse, unit: str, unit_s: float, marks: Sequence[_Crossover | None]) -> Axis:
    omega, open_loop = _drawn(response, unit_s)
    gain_db = _gain_db(open_loop)
    visible = omega[(gain_db > _LOWEST_GAIN_DB) & (gain_db < _HIGHEST_GAIN_DB)]
    band = [*(visible if len(visible) > 1 else omega), *(mark.omega for mark in marks if mark and mark.omega)]
    return Axis(unit, float(min(band)), 1.1 * float(max(band)), is_log=True)


def _guides(frequency: Axis) -> _Lines:
    band = [frequency.low, frequency.high]
    return _Lines(
        gain=[_line("", band, [0, 0], "guide")],
        phase=[_line("", band, [-180, -180], "guide")],
        nyquist=[_locus("", _arc(0, 360), "guide"), _locus("", [-1], "guide", has_dot=True)],
    )


def _add_response(
    lines: _Lines, label: str, style: LineStyle, response: LoopResponse, frequency: Axis, unit_s: float
) -> None:
    omega, open_loop = _drawn(response, unit_s)
    in_band = (omega >= frequency.low) & (omega <= frequency.high)
    omega = omega[in_band]
    open_loop = open_loop[in_band]
    phase_deg = _phase_deg(open_loop)
    # The line is broken at each wrap.
    phase_deg[1:][np.abs(np.diff(phase_deg)) > 180] = np.nan
    lines.gain.append(Line(label, omega, _gain_db(open_loop), style))
    lines.phase.append(Line("", omega, phase_deg, style))
    lines.nyquist.append(_locus("", open_loop, style))


def _margin_label(words: str, response: LoopResponse, figure: str, unit: str) -> tuple[str, float]:
    """Return a margin's entry in the legend, and its uncertainty."""
    uncertainty = getattr(response.uncertainty, figure) if response.uncertainty else 0.0
    label = f"{words} {quantity_text(getattr(response.margins, figure), unit, uncertainty=uncertainty)}"
    return label, uncertainty if math.isfinite(uncertainty) else 0.0


def _mark_gain_margin(lines: _Lines, response: LoopResponse, crossover: _Crossover, unit: str) -> None:
    label, spread_db = _margin_label("gain margin", response, "gain_db", "dB")
    label += f", at {crossover.omega:.3g} {unit}"
    gain_db = float(_gain_db(crossover.open_loop))
    edges_db = np.array([gain_db - spread_db, gain_db + spread_db])
    at_crossover = [crossover.omega] * 2
    lines.gain.append(_line("", at_crossover, edges_db, "gain", is_uncertainty=True))
    lines.gain.append(_line(label, at_crossover, [gain_db, 0], "gain", has_dot=True))
    lines.phase.append(_line("", [crossover.omega], [-180], "gain", has_dot=True))
    lines.nyquist.append(_locus("", -(10 ** (edges_db / 20)), "gain", is_uncertainty=True))
    lines.nyquist.append(_locus("", [crossover.open_loop.real, -1], "gain", has_dot=True))


def _mark_phase_margin(lines: _Lines, response: LoopResponse, crossover: _Crossover, unit: str) -> None:
    label, spread_deg = _margin_label("phase margin", response, "phase_deg", "°")
    label += f", at {crossover.omega:.3g} {unit}"
    phase_deg = float(_phase_deg(crossover.open_loop))
    edges_deg = (phase_deg - spread_deg, phase_deg + spread_deg)
    at_crossover = [crossover.omega] * 2
    lines.phase.append(_line("", at_crossover, edges_deg, "phase", is_uncertainty=True))
    lines.phase.append(_line(label, at_crossover, [phase_deg, -180], "phase", has_dot=True))
    lines.gain.append(_line("", [crossover.omega], [0], "phase", has_dot=True))
    lines.nyquist.append(_locus("", _arc(*edges_deg), "phase", is_uncertainty=True))
    lines.nyquist.append(_locus("", _arc(phase_deg, -180), "phase", has_dot=True))


def _mark_peak_sensitivity(lines: _Lines, response: LoopResponse) -> None:
    """Its inverse is the least distance from L to −1."""
    if response.margins:
        label, _ = _margin_label("peak sensitivity", response, "peak_sensitivity", "")
        nearest = 1 / response.sensitivity[np.abs(response.sensitivity).argmax()] - 1
        lines.nyquist.append(_locus(label, [nearest, -1], "sensitivity", has_dot=True))


def _add_limit(
    lines: _Lines,
    figure: str,
    bound: float,
    frequency: Axis,
    unit_s: float,
    phase_crossover: _Crossover | None,
    gain_crossover: _Crossover | None,
) -> None:
    """Each bound is drawn on the side of −1 on which its crossover lies."""
    band = [frequency.low, frequency.high]
    if figure == "gain_db":
        level_db = bound if phase_crossover and abs(phase_crossover.open_loop) > 1 else -bound
        lines.gain.append(_line("limit", band, [level_db] * 2, "limit"))
        lines.nyquist.append(_locus("", np.power(10.0, level_db / 20) * _arc(160, 200), "limit"))
    elif figure == "phase_deg":
        is_lead = gain_crossover and _phase_deg(gain_crossover.open_loop) < -180
        level_deg = -180 + (-bound if is_lead else bound)
        lines.phase.append(_line("limit", band, [level_deg] * 2, "limit"))
        lines.nyquist.append(_locus("", [0, 1.5 * np.exp(1j * math.radians(level_deg))], "limit"))
    elif figure == "delay_s":
        # A delay lags each frequency in proportion. The phase must clear this curve where the gain crosses 0 dB.
        omega = np.geomspace(frequency.low, frequency.high, _ARC_POINTS)
        lines.phase.append(
            _line("limit, where the gain is 0 dB", omega, np.degrees(omega / unit_s * bound) - 180, "limit")
        )
    elif figure == "peak_sensitivity" and bound > 0:
        lines.nyquist.append(_locus("limit", _arc(0, 360) / bound - 1, "limit"))
    elif figure == "disk" and bound > 0:
        # |S − ½| = 1 / bound, mapped by L = 1 / S − 1.
        lines.nyquist.append(_locus("limit", 1 / (0.5 + _arc(0, 360) / bound) - 1, "limit"))
