"""A bank of extended Kalman filters that finds a drying particle's moisture from its surface temperature.

One filter that starts far from the truth can run away to "wet" while the particle dries. So several
start at different moistures, and each is weighted by how well it has foretold the readings.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from firmware.blocks.nonlinear import square_root
from firmware.blocks.station import WHOLE_NUMBERS, Channel, Station
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.expression import View
from firmware.kernel.program import Floats
from hil.catalog.dryer.model_kernel import UNIT_K, ZERO_K, DryingModel, Stepper

LONGEST_STEP_S = 5.0
WIDEST_DEVIATION = 0.49
"""Of any state. It sets the covariance's scale."""
CLIP_SIGMAS, DRY_SIGMAS = 4.0, 2.0

_MOISTURE_DRIFT, _TEMPERATURE_DRIFT_K, _RATE_ERROR = 5e-5, 0.003, 0.15
"""Process noise: two random walks a √s, and a share of each state's own change."""
_MODEL_BIAS, _LEAST_DEVIATION = 0.05, 1e-3
"""What no covariance knows of: the reduced model's own error, as a share of the moisture, and at the least."""
_LEAST_WEIGHT = 1e-6
_ROOT_PEAK = 2 * WIDEST_DEVIATION
"""At this range a product of two signals shares an accumulator with the covariance, and needs no room of its own."""
_SURPRISE_MEMORY, _MOST_SURPRISE = 16, 5.0
"""Lost, once the mean square of about this many normalised innovations passes this. It should be 1."""


@dataclass(frozen=True)
class FilterTuning:
    starts: Floats
    """Each filter's first moisture."""
    weights: Floats
    start_deviations: Floats
    factor_deviations: tuple[float, float]
    """Of the heat and the mass transfer coefficient, as shares. Zero holds one at the model's value."""
    sensor_noise_k: float
    dry_below: float
    stuck_after: int | None
    """This many repeats of one reading mean a stuck sensor."""
    correction: bool = True


@dataclass(frozen=True)
class Estimate:
    state: View
    """The bank's weighted mean."""
    deviation: View
    """Of the total moisture."""
    innovation: View
    """In standard deviations."""
    dry: View
    lost: View


def drying_filter(
    station: Station, model: DryingModel, tuning: FilterTuning, surface: Channel, air: Channel, sample_time_s: float
) -> Estimate:
    """While the station holds, the filters run on without correction, and `lost` is raised."""
    k, blind, n, count = station.kernel, station.holding, model.order + 2, len(tuning.starts)
    reading, air_now = (_model_units(station, channel) for channel in (surface, air))
    noise, mean_temperature = tuning.sensor_noise_k / UNIT_K, model.temperature.start
    first, variances = np.zeros((count, n)), np.zeros((count, n, n))
    first[:, 0], first[:, model.order :] = tuning.starts, 1.0
    unsure = (0, mean_temperature, n - 2, n - 1)
    unsure_by = np.broadcast_arrays(tuning.start_deviations, noise, *tuning.factor_deviations)
    variances[:, unsure, unsure] = np.column_stack(unsure_by) ** 2
    reach = float(np.abs(model.limits).max())
    states = k.state("states", first, reach)
    # Only each covariance's upper triangle is kept, to spare RAM.
    upper, packed_at = np.triu_indices(n), np.zeros((n, n), int)
    packed_at[upper] = packed_at.T[upper] = np.arange(len(upper[0]))
    covariances = k.state("covariances", variances[:, *upper], WIDEST_DEVIATION**2)
    ignoring = blind if tuning.correction else k.let("ignoring", 1.0, WHOLE_NUMBERS)

    # The particle starts at one temperature throughout: the first good reading.
    started = k.state("started", 0.0, WHOLE_NUMBERS)
    k.assign(states[:, mean_temperature], k.select("start", started, 0, states[:, mean_temperature], reading))
    k.assign(started, k.select("started", blind, 0, started, 1))

    # Each lap takes the first filter and puts it back last, so one body and one set of scratch serves all.
    results = {
        "corrected": k.let("corrected", np.zeros((count, n)), reach),
        "variance": k.let("variances", np.zeros(count), WIDEST_DEVIATION**2),
        "innovation": k.let("innovations", np.zeros(count), CLIP_SIGMAS),
        "likelihood": k.let("likelihoods", np.zeros(count), 1.01),
    }
    legs = math.ceil(sample_time_s / LONGEST_STEP_S)
    stepper = Stepper(k, model, sample_time_s / legs)
    with k.repeat(count):
        z, P = k.let("z", states[0]), k.let("P", covariances[0][packed_at])
        innovation, likelihood = _correct(k, model, stepper, z, P, reading, noise, ignoring)
        for queue, value in zip(results.values(), (z, P[0, 0], innovation, likelihood), strict=True):
            _push(k, queue, value)
        with k.repeat(legs):
            _predict(k, model, stepper, z, P, air_now, sample_time_s / legs)
        _push(k, states, z)
        _push(k, covariances, P[upper])

    weights = k.state("weights", tuning.weights, 1.01)
    innovation = k.let("innovation", weights @ results["innovation"], 1.01 * CLIP_SIGMAS)
    _reweigh(k, weights, results["likelihood"], ignoring)
    state = k.let("state", weights @ results["corrected"], 1.01 * reach)
    apart = k.let("apart", results["corrected"][:, 0] - state[0])
    bias = k.let("bias", state[0] * _MODEL_BIAS)
    variance = weights @ k.let("spreads", results["variance"] + apart * apart) + bias * bias
    deviation = square_root(k, "deviation", k.let("variance", variance, 5 * reach**2), _LEAST_DEVIATION, reach)
    lost = _lost(k, tuning, station.values[surface.name], innovation, blind)
    dry = k.select("dry", tuning.dry_below, state[0] + deviation * DRY_SIGMAS, 1, 0)
    return Estimate(state, deviation, innovation, k.select("dry", lost, 0, 0, dry), lost)


def _model_units(station: Station, channel: Channel) -> View:
    peak = (max(channel.high - ZERO_K, ZERO_K - channel.low) + channel.span / 2) / UNIT_K
    value = station.values[channel.name] * (1 / UNIT_K) - ZERO_K / UNIT_K
    return station.kernel.let(f"{channel.name}_scaled", value, peak)


def _push(k: KernelBuilder, queue: View, value: View) -> None:
    if queue.shape[0] > 1:
        k.assign(queue[:-1], queue[1:])
    k.assign(queue[-1], value)


def _correct(
    k: KernelBuilder, model: DryingModel, stepper: Stepper, z: View, P: View, reading: View, noise: float, blind: View
) -> tuple[View, View]:
    """Gives the normalised innovation and the reading's likelihood.

    With v = P Hᵀ/√S the update is P − v vᵀ, which rounds symmetrically, and no word of v can pass a deviation.
    """
    cross = k.let("cross", P[:, model.temperature] @ model.sensor, P.variable.peak)
    variance = model.sensor @ cross[model.temperature] + noise**2
    spread = square_root(k, "spread", k.let("spread_squared", variance, P.variable.peak), noise, WIDEST_DEVIATION)
    sharpness = k.divide("sharpness", k.select("sighted", blind, 0, 0.0, 1.0), spread, 1.1 / noise)
    miss = k.let("miss", reading - model.sensor @ z[model.temperature])
    innovation = k.clamp("normalised", miss * sharpness, -CLIP_SIGMAS, CLIP_SIGMAS)
    v = k.let("gain", cross * sharpness, _ROOT_PEAK)
    stepper.limit(z, z + v * innovation)
    k.assign(P, P - v[:, None] * v)

    # Student's t with 15 degrees of freedom, (1 + ν²/15)⁻⁸: near the normal law, and it needs no exponential.
    square = k.let("innovation_squared", innovation * innovation)
    density = k.divide("density", 15.0, square + 15.0, 1.01)
    with k.repeat(3):
        k.assign(density, density * density)
    return innovation, k.let("likelihood", density * k.let("narrowness", sharpness * noise), 1.01)


def _predict(
    k: KernelBuilder, model: DryingModel, stepper: Stepper, z: View, P: View, air: View, step_s: float
) -> None:
    """P = F P Fᵀ + Q, where F's rows for the two factors are those of I."""
    n = model.order
    change, F = stepper.advance(z, air)
    FP = k.let("FP", F @ P, P.variable.peak)
    k.assign(P[:n, :n], FP @ F.T)
    k.assign(P[:n, n:], FP[:, n:])
    below = np.tril_indices(n + 2, -1)
    k.assign(P[below], P[below[::-1]])
    drift = np.full(n, _MOISTURE_DRIFT)
    drift[model.temperature] = _TEMPERATURE_DRIFT_K / UNIT_K
    doubt, diagonal = k.let("doubt", change * _RATE_ERROR, _ROOT_PEAK), P[np.diag_indices(n)]
    k.assign(diagonal, diagonal + doubt * doubt + drift**2 * step_s)


def _reweigh(k: KernelBuilder, weights: View, likelihoods: View, blind: View) -> None:
    """Bayes's rule. No weight falls to zero, so a filter that was wrong for a while can come back."""
    floored = k.clamp("floored", weights, _LEAST_WEIGHT, 1.0)
    evidence = k.let("evidence", floored * k.select("informed", blind, 0, 1.0, likelihoods), 1.01)
    k.assign(weights, k.divide("shares", evidence, k.let("total", np.ones(len(weights.index)) @ evidence, 1.1), 1.01))


def _lost(k: KernelBuilder, tuning: FilterTuning, reading: View, innovation: View, blind: View) -> View:
    """Raised while blind. Raised until a reset once the readings stop fitting the model, or stop moving."""
    latched, surprise = k.state("latched", 0.0, WHOLE_NUMBERS), k.state("surprise", 1.0, 1.1 * CLIP_SIGMAS**2)
    square = k.let("innovation_squared", innovation * innovation)
    k.assign(surprise, surprise * (1 - 1 / _SURPRISE_MEMORY) + square * (1 / _SURPRISE_MEMORY))
    k.assign(latched, k.select("latched", surprise, _MOST_SURPRISE, 1, latched))
    if tuning.stuck_after is not None:
        last, repeats = k.state_like("last_reading", reading), k.state("repeats", 0.0, WHOLE_NUMBERS)
        more = k.clamp("more_repeats", k.let("next_repeat", repeats + 1.0, WHOLE_NUMBERS), 0, tuning.stuck_after)
        for left, right in ((reading, last), (last, reading)):
            more = k.select("repeats", left, right, 0, more)
        k.assign(repeats, k.select("repeats", blind, 0, repeats, more))
        k.assign(last, reading)
        k.assign(latched, k.select("latched", repeats, tuning.stuck_after - 1, 1, latched))
    return k.select("lost", blind, 0, 1, latched)
