"""The margins at one operating point, with their uncertainty, or why there are none."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hil.analysis.margins import multiloop
from hil.analysis.margins.frequency_response import Sensitivities, Spectrum, fine_grid, measure_sensitivities
from hil.analysis.margins.sensitivity import Margins, robust_stability, stability_margins
from hil.analysis.settings import SETTINGS, Accuracy
from hil.analysis.stability.operating_point import OperatingPoint, limited_signals
from hil.core.arrays import ComplexArray, FloatArray
from hil.core.record import Diagnostic, Segment, Stage
from hil.core.signals import Tap

# The multiloop margin is searched on this many frequencies, spaced evenly in their logarithm: 0.5% apart or less.
_MULTILOOP_FREQUENCIES = 3000

# A command that repeats its extreme this few times has met no limit, however short the test.
_FEWEST_FLAT_TOP_SAMPLES = 8


@dataclass(frozen=True)
class Uncertain:
    """A measured figure, and how far from it the true one may lie."""

    value: float
    uncertainty: float


@dataclass(frozen=True)
class BreakPoint:
    """The loop broken at one actuator or sensor, with all others closed."""

    omega_rad_s: FloatArray
    sensitivity: ComplexArray
    margins: Margins
    uncertainty: Margins

    def uncertainty_ratio(self, accuracy: Accuracy) -> float:
        """Return its worst uncertainty, in multiples of what an accuracy allows."""
        ample_db = SETTINGS.ample_gain_fraction * (self.margins.gain_db - SETTINGS.ample_gain_db)
        gain_allowance_db = accuracy.gain_db * max(1.0, ample_db)
        ratios = [
            self.uncertainty.gain_db / gain_allowance_db if math.isfinite(self.margins.gain_db) else 0.0,
            self.uncertainty.phase_deg / accuracy.phase_deg,
            self.uncertainty.peak_sensitivity / self.margins.peak_sensitivity / accuracy.fraction,
        ]
        if 0 < self.margins.delay_s < math.inf:
            ratios.append(self.uncertainty.delay_s / self.margins.delay_s / accuracy.fraction)
        return max(ratios)


@dataclass(frozen=True)
class MarginTest:
    """One attempt at measuring the margins: a multisine at each place, and what they showed."""

    experiments: tuple[Segment, ...]
    sensitivities: Sensitivities
    break_points: dict[str, BreakPoint]

    def uncertainty_ratio(self, accuracy: Accuracy) -> float:
        """Return the worst uncertainty at any place, in multiples of what an accuracy allows."""
        return max(point.uncertainty_ratio(accuracy) for point in self.break_points.values())


def measure_margins(point: OperatingPoint, experiments: Sequence[Segment]) -> MarginTest:
    """Analyse one set of multisines."""
    actuators = point.feedback_actuators
    sensors = point.feedback_sensors
    omega_rad_s = fine_grid(experiments[0].period, point.rig.sample_time_s)
    with np.errstate(all="ignore"):
        found = measure_sensitivities(point.rig, point.record, experiments, actuators, sensors)
        break_points = {name: _break_point(omega_rad_s, found.at_actuators[n, n]) for n, name in enumerate(actuators)}
        if point.is_single_loop:
            break_points[sensors[0]] = break_points[actuators[0]]
        else:
            break_points |= {name: _break_point(omega_rad_s, found.at_sensors[n]) for n, name in enumerate(sensors)}
    return MarginTest(tuple(experiments), found, break_points)


def why_invalid(point: OperatingPoint, experiment: Segment) -> str:
    """Say what made the loops nonlinear in a multisine, if anything did: a limit, or a flag that changed."""
    rig = point.rig
    record = point.record
    ticks = slice(experiment.start + experiment.transient, experiment.stop)
    for name in rig.device_outputs:
        if not rig.signals[name].is_analogue and np.ptp(record.true(name)[experiment.start - 1 : experiment.stop]):
            return f"the test signal made the device change {name}"
    for name, column in limited_signals(rig).items():
        signal = rig.signals[name]
        if name in point.sensors_at_limit or (name in rig.measured_outputs and name not in point.feedback_sensors):
            continue
        taps = [record.columns[column][ticks], record.true(name)[ticks]]
        if name in rig.measured_outputs:
            taps = [record.columns[name, Tap.MEASURED][ticks]]
        if name in point.outputs_at_limit:
            saturates = bool(np.ptp(np.clip(taps[0], signal.low, signal.high)))
        else:
            headroom = min(signal.headroom(extreme) for values in taps for extreme in (values.min(), values.max()))
            saturates = headroom <= SETTINGS.negligible * signal.span
        if saturates or (name in rig.actuators and _is_flat_topped(taps[0], record.link.resolutions.get(name, 0.0))):
            return f"the test signal drove {name} into saturation"
    if _is_muted(point, experiment):
        return "the device answered the test signal far less than it answered a step"
    return ""


def _is_muted(point: OperatingPoint, experiment: Segment) -> bool:
    """A deadband that swallows the signal, or a rate limit that chokes it, would pass for a loop with vast margins."""
    place = experiment.signal
    step = point.steps[place]
    ticks = slice(experiment.stop - experiment.period, experiment.stop)
    columns = point.record.columns
    if place in point.rig.actuators:
        injection = columns[place, Tap.TRUE][ticks] - point.record.at_plant(place, Tap.COMMANDED)[ticks]
    else:
        at_sensor = columns.get((place, Tap.SENSED), columns[place, Tap.TRUE])
        injection = point.record.at_plant(place, Tap.MEASURED)[ticks] - at_sensor[ticks]
    actuator = max(point.feedback_actuators, key=lambda name: step.peak(name) / point.rig.signals[name].span)
    predicted = np.fft.irfft(step.frequency_response(actuator, experiment.period) * np.fft.rfft(injection))
    return bool(columns[actuator, Tap.COMMANDED][ticks].std() < SETTINGS.muted_fraction * predicted.std())


def best_margin_test(point: OperatingPoint) -> MarginTest | str:
    """Return the valid attempt with the least uncertainty, or else a sentence that says why there is none."""
    if point.switching_actuators:
        return f"{point.switching_actuators[0]} cycles over so much of its range that no test signal can swamp that"
    if not point.feedback_sensors:
        return "no loop is closed"
    multisines = point.of_stage(Stage.MULTISINE)
    places = 1 if point.is_single_loop else len(point.feedback_actuators) + len(point.feedback_sensors)
    tests = []
    reason = "the loop settles too slowly for a multisine within margins.max_ticks"
    for attempt in dict.fromkeys(segment.attempt for segment in multisines):
        experiments = [segment for segment in multisines if segment.attempt == attempt]
        if invalid := next(filter(None, (why_invalid(point, segment) for segment in experiments)), ""):
            reason = f"the measurement is invalid: {invalid}. Lower margins.amplitude, or widen the limits"
        elif len(experiments) == places:
            tests.append(measure_margins(point, experiments))
    if not tests:
        return reason
    best = min(tests, key=lambda test: test.uncertainty_ratio(SETTINGS.aim))
    return best if best.uncertainty_ratio(SETTINGS.worst_valid) <= 1 else _too_uncertain(point, best)


def multiloop_disk(test: MarginTest) -> Uncertain:
    """Compute the disk margin for simultaneous changes at all actuators."""
    spectrum = test.sensitivities.at_actuators
    if len(spectrum.lines) == 1:
        only = next(iter(test.break_points.values()))
        return Uncertain(only.margins.disk, only.uncertainty.disk)
    last = SETTINGS.interpolation * (spectrum.lines.shape[-1] - 1)
    kept = np.unique(np.append(0, np.geomspace(1, last, _MULTILOOP_FREQUENCIES).round())).astype(int)

    def matrices(measured: Spectrum) -> ComplexArray:
        rows = [measured[row].interpolated()[:, kept] for row in range(len(measured.lines))]
        return np.array(rows).transpose(2, 0, 1)

    scalings = multiloop.best_scalings(matrices(spectrum))
    return _with_uncertainty(lambda perturb: multiloop.disk_margin(matrices(perturb(spectrum)), scalings))


def robust_stability_peak(point: OperatingPoint, test: MarginTest) -> Uncertain | None:
    """Compute a single loop's robust-stability figure, where the rig has a weight and a design model."""
    period = test.experiments[0].period
    design_model = point.record.design_responses.get(period)
    if design_model is None or point.rig.uncertainty_weight is None or not point.is_single_loop:
        return None
    # Zero frequency is left out, since the weight or the model may have a pole there.
    weight = point.rig.uncertainty_weight(fine_grid(period, point.rig.sample_time_s)[1:])
    parts = (test.sensitivities.at_actuators[0, 0], test.sensitivities.control)
    both = Spectrum(np.array([p.lines for p in parts]), np.array([p.errors for p in parts]), parts[0].tail_ticks)
    return _with_uncertainty(
        lambda perturb: robust_stability(weight, design_model, *perturb(both).interpolated()[:, 1:])
    )


def _break_point(omega_rad_s: FloatArray, spectrum: Spectrum) -> BreakPoint:
    sensitivity = spectrum.interpolated()
    margins = stability_margins(omega_rad_s, sensitivity)
    random = np.random.default_rng(0)
    trials = [stability_margins(omega_rad_s, spectrum.perturbed(random).interpolated()) for _ in range(SETTINGS.trials)]
    floors = {"gain_db": SETTINGS.floor.gain_db, "phase_deg": SETTINGS.floor.phase_deg}
    spreads = [
        _spread(value, values, floors.get(name))
        for name, value, values in zip(Margins._fields, margins, zip(*trials, strict=True), strict=True)
    ]
    uncertainty = Margins(*spreads)
    if math.isinf(uncertainty.gain_db):
        gain = _vast_gain_margin(margins.gain_db, [trial.gain_db for trial in trials])
        margins = margins._replace(gain_db=gain.value)
        uncertainty = uncertainty._replace(gain_db=gain.uncertainty)
    return BreakPoint(omega_rad_s, sensitivity, margins, uncertainty)


def _vast_gain_margin(gain_db: float, trials_db: Sequence[float]) -> Uncertain:
    """Where the error can hide a phase crossover or feign one, work with the loop's gain, which is then near zero."""
    loop_gain = 10 ** (-gain_db / 20)
    error = math.sqrt(np.mean((10 ** (-np.array(trials_db) / 20) - loop_gain) ** 2))
    loop_gain = loop_gain or error
    return Uncertain(-20 * math.log10(loop_gain), 20 * math.log10(1 + SETTINGS.coverage_sigmas * error / loop_gain))


def _with_uncertainty(figure: Callable[[Callable[[Spectrum], Spectrum]], float]) -> Uncertain:
    """Work a figure out from the measurement as it is, and again with draws of its error."""
    random = np.random.default_rng(0)
    value = figure(lambda spectrum: spectrum)
    trials = [figure(lambda spectrum: spectrum.perturbed(random)) for _ in range(SETTINGS.trials)]
    return Uncertain(value, _spread(value, trials))


def _spread(value: float, trials: Sequence[float], floor: float | None = None) -> float:
    """A bound that is infinite in the measurement and finite in a trial, or the reverse, has infinite uncertainty."""
    if floor is None:
        floor = SETTINGS.floor.fraction * value if math.isfinite(value) else 0.0
    gaps = [0.0 if trial == value else abs(trial - value) for trial in trials]
    return floor + SETTINGS.coverage_sigmas * math.sqrt(sum(gap**2 for gap in gaps) / len(gaps))


def _is_flat_topped(command: FloatArray, count: float) -> bool:
    """Tell whether a command has met a limit inside the device, which the rig file does not know of."""
    repeats = max(np.count_nonzero(command == extreme) for extreme in (command.min(), command.max()))
    if repeats <= max(_FEWEST_FLAT_TOP_SAMPLES, SETTINGS.flat_top_fraction * len(command)):
        return False
    between = command[(command > command.min()) & (command < command.max())]
    if np.count_nonzero(np.diff(between) == 0) > repeats:
        # A valve that sticks, or has backlash, rests at other places too.
        return False
    # A converter inside the device shows as the smallest gap between two of its levels.
    gaps = np.diff(np.unique(command))
    return bool(len(gaps)) and bool(np.ptp(command) > SETTINGS.flat_top_counts * max(count, gaps.min()))


def _too_uncertain(point: OperatingPoint, test: MarginTest) -> str:
    limits = SETTINGS.worst_valid
    name, worst = max(test.break_points.items(), key=lambda item: item[1].uncertainty_ratio(limits))
    missed = (point.record.speed or point.record.device.has_board_time) and point.record.diagnostics[
        Diagnostic.MISSED_DEADLINE
    ][test.experiments[0].start :].any()
    cause = "missed deadlines, noise or a nonlinearity" if missed else "noise in the device, or a nonlinearity"
    return (
        f"the measurement is invalid: at {name} the margins are uncertain by ±{worst.uncertainty.gain_db:.2g} dB and "
        f"±{worst.uncertainty.phase_deg:.2g}°, and the limits are ±{limits.gain_db:g} dB, ±{limits.phase_deg:g}° and "
        f"±{limits.fraction:.0%} of the delay margin and the peak sensitivity. The likely cause is {cause}. "
        "Raise margins.max_ticks to average for longer or, for a rate limit, lower margins.amplitude"
    )
