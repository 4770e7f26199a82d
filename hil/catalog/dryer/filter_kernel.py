"""A bank of extended Kalman filters that finds a drying particle's moisture from its surface temperature.

One filter that starts far from the truth can run away to "wet" while the particle dries. So several
start at different moistures, and each is weighted by how well it has foretold the readings.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firmware.blocks.channel import WHOLE_NUMBERS, Channel
from firmware.blocks.controller import Workspace
from firmware.blocks.nonlinear import square_root
from firmware.kernel.builder import KernelBuilder
from firmware.kernel.expression import View
from firmware.kernel.program import Floats, Variable
from hil.catalog.dryer.model_kernel import UNIT_K, ZERO_K, DryingModel, Stepper

# A longer sample is predicted in several steps of the model.
LONGEST_STEP_S = 5.0

# The largest standard deviation of any state. It sets the covariance's scale.
WIDEST_DEVIATION = 0.49

# An innovation counts for at most this many standard deviations, so that one wild reading does little harm.
CLIP_SIGMAS = 4.0

# The chip is called dry once the estimate is this many standard deviations below the limit.
DRY_SIGMAS = 2.0

# Process noise: two random walks, each a √s, and a share of each state's own change.
_MOISTURE_DRIFT = 5e-5
_TEMPERATURE_DRIFT_K = 0.003
_RATE_ERROR = 0.15

# What no covariance knows of: the reduced model's own error, as a share of the moisture, and at the least.
_MODEL_BIAS = 0.05
_LEAST_DEVIATION = 1e-3

# No filter's weight falls below this, so one that was wrong for a while can come back.
_LEAST_WEIGHT = 1e-6

# At this range a product of two signals shares an accumulator with the covariance, and needs no word of its own.
_ROOT_PEAK = 2 * WIDEST_DEVIATION

# The filter is lost once the mean square of about this many normalised innovations passes the limit. It should be 1.
_SURPRISE_MEMORY = 16
_MOST_SURPRISE = 5.0


@dataclass(frozen=True)
class FilterTuning:
    """Where the filters start, and what they assume of the noise."""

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
    dry_margin: float = 0.0
    """How far below `dry_below` the estimate must be, beyond `DRY_SIGMAS` deviations."""


@dataclass(frozen=True)
class MoistureEstimate:
    """What the bank of filters found in one step."""

    state: View
    """The bank's weighted mean."""
    deviation: View
    """Of the total moisture."""
    innovation: View
    """In standard deviations."""
    dry: View
    lost: View
    memory: tuple[Variable, ...]
    """The filters' states, covariances and weights."""
    update: Callable[[], None]
    """Writes the prediction, if that had to wait for a controller to choose the air."""


def drying_filter(
    workspace: Workspace, model: DryingModel, tuning: FilterTuning, surface: Channel, air: Channel, sample_time_s: float
) -> MoistureEstimate:
    """Write one step of the bank. While frozen, the filters run on without correction, and `lost` is raised."""
    kernel = workspace.kernel
    blind = workspace.status
    n = model.order + 2
    count = len(tuning.starts)
    kernel.stage(
        "Scale the readings, and start each filter", "T = (reading - zero) / unit; at first, mean temperature = T"
    )
    reading = _model_units(workspace, surface)
    # Air that a controller drives is not known until it has seen the estimate.
    air_now = _model_units(workspace, air) if air.name in workspace.values else None
    noise = tuning.sensor_noise_k / UNIT_K
    mean_temperature = model.temperature.start
    first = np.zeros((count, n))
    first[:, 0] = tuning.starts
    first[:, model.order :] = 1.0
    variances = np.zeros((count, n, n))
    unsure = (0, mean_temperature, n - 2, n - 1)
    unsure_by = np.broadcast_arrays(tuning.start_deviations, noise, *tuning.factor_deviations)
    variances[:, unsure, unsure] = np.column_stack(unsure_by) ** 2
    reach = float(np.abs(model.limits).max())
    states = kernel.state("states", first, reach)
    # Only each covariance's upper triangle is kept, to spare RAM.
    upper = np.triu_indices(n)
    packed_at = np.zeros((n, n), int)
    packed_at[upper] = packed_at.T[upper] = np.arange(len(upper[0]))
    covariances = kernel.state("covariances", variances[:, *upper], WIDEST_DEVIATION**2)
    ignoring = blind if tuning.correction else kernel.let("ignoring", 1.0, WHOLE_NUMBERS)

    # The particle starts at one temperature throughout: the first good reading.
    started = kernel.state("started", 0.0, WHOLE_NUMBERS)
    kernel.assign(states[:, mean_temperature], kernel.select("start", started, 0, states[:, mean_temperature], reading))
    kernel.assign(started, kernel.select("started", blind, 0, started, 1))

    # Each lap takes the first filter and puts it back last, so one body and one set of scratch serves all.
    results = {
        "corrected": kernel.let("corrected", np.zeros((count, n)), reach),
        "variance": kernel.let("variances", np.zeros(count), WIDEST_DEVIATION**2),
        "innovation": kernel.let("innovations", np.zeros(count), CLIP_SIGMAS),
        "likelihood": kernel.let("likelihoods", np.zeros(count), 1.01),
    }
    legs = math.ceil(sample_time_s / LONGEST_STEP_S)
    stepper = Stepper(kernel, model, sample_time_s / legs)

    def take_first() -> tuple[View, View]:
        return kernel.let("z", states[0]), kernel.let("P", covariances[0][packed_at])

    def predict(z: View, P: View, air_scaled: View) -> None:
        kernel.stage("Predict that filter", "z = f(z, air), by a step of the drying model; F = df/dz; P = F P F' + Q")
        with kernel.repeat(legs):
            _predict(kernel, model, stepper, z, P, air_scaled, sample_time_s / legs)

    def put_last(z: View, P: View) -> None:
        _push(kernel, states, z)
        _push(kernel, covariances, P[upper])

    def update() -> None:
        if air_now is not None:
            return
        kernel.stage("Take each filter in turn, now that the air is chosen")
        air_chosen = _model_units(workspace, air)
        with kernel.repeat(count):
            z, P = take_first()
            predict(z, P, air_chosen)
            put_last(z, P)

    with kernel.repeat(count):
        kernel.stage(
            "Correct each filter in turn",
            "S = H P H' + R; nu = (y - H z) / sqrt(S), limited; v = P H' / sqrt(S)",
            "z = z + v nu; P = P - v v'; likelihood = (1 + nu^2 / 15)^-8 sqrt(R / S)",
        )
        z, P = take_first()
        innovation, likelihood = _correct(kernel, model, stepper, z, P, reading, noise, ignoring)
        for queue, value in zip(results.values(), (z, P[0, 0], innovation, likelihood), strict=True):
            _push(kernel, queue, value)
        if air_now is not None:
            predict(z, P, air_now)
        put_last(z, P)

    kernel.stage(
        "Combine the filters",
        "w = w likelihood / sum(w likelihood); state = sum(w z)",
        "deviation^2 = sum(w (P[0, 0] + (z[0] - state[0])^2)) + bias^2",
    )
    weights = kernel.state("weights", tuning.weights, 1.01)
    innovation = kernel.let("innovation", weights @ results["innovation"], 1.01 * CLIP_SIGMAS)
    _reweigh(kernel, weights, results["likelihood"], ignoring)
    state = kernel.let("state", weights @ results["corrected"], 1.01 * reach)
    apart = kernel.let("apart", results["corrected"][:, 0] - state[0])
    bias = kernel.let("bias", state[0] * _MODEL_BIAS)
    variance = weights @ kernel.let("spreads", results["variance"] + apart * apart) + bias * bias
    deviation = square_root(
        kernel, "deviation", kernel.let("variance", variance, 5 * reach**2), _LEAST_DEVIATION, reach
    )
    kernel.stage(
        "Raise the flags",
        f"lost = frozen, or the mean of nu^2 has passed {_MOST_SURPRISE:g}, or the sensor has stuck",
        f"dry = state[0] + {DRY_SIGMAS:g} deviation < the limit less its margin, and not lost",
    )
    lost = _lost(kernel, tuning, workspace.values[surface.name], innovation, blind)
    dry = kernel.select("dry", tuning.dry_below - tuning.dry_margin, state[0] + deviation * DRY_SIGMAS, 1, 0)
    dry = kernel.select("dry", lost, 0, 0, dry)
    memory = (states.variable, covariances.variable, weights.variable)
    return MoistureEstimate(state, deviation, innovation, dry, lost, memory, update)


def _model_units(workspace: Workspace, channel: Channel) -> View:
    peak = (max(channel.high - ZERO_K, ZERO_K - channel.low) + channel.span / 2) / UNIT_K
    value = workspace.values[channel.name] * (1 / UNIT_K) - ZERO_K / UNIT_K
    return workspace.kernel.let(f"{channel.name}_scaled", value, peak)


def _push(kernel: KernelBuilder, queue: View, value: View) -> None:
    if queue.shape[0] > 1:
        kernel.assign(queue[:-1], queue[1:])
    kernel.assign(queue[-1], value)


def _correct(
    kernel: KernelBuilder,
    model: DryingModel,
    stepper: Stepper,
    z: View,
    P: View,
    reading: View,
    noise: float,
    blind: View,
) -> tuple[View, View]:
    """Correct one filter, and return the normalised innovation and the reading's likelihood.

    With v = P Hᵀ/√S the update is P − v vᵀ, which rounds symmetrically, and no word of v can pass a deviation.
    """
    cross = kernel.let("cross", P[:, model.temperature] @ model.sensor, P.variable.peak)
    variance = model.sensor @ cross[model.temperature] + noise**2
    spread = square_root(
        kernel, "spread", kernel.let("spread_squared", variance, P.variable.peak), noise, WIDEST_DEVIATION
    )
    sharpness = kernel.divide("sharpness", kernel.select("sighted", blind, 0, 0.0, 1.0), spread, 1.1 / noise)
    miss = kernel.let("miss", reading - model.sensor @ z[model.temperature])
    innovation = kernel.clamp("normalised", miss * sharpness, -CLIP_SIGMAS, CLIP_SIGMAS)
    v = kernel.let("gain", cross * sharpness, _ROOT_PEAK)
    stepper.limit(z, z + v * innovation)
    kernel.assign(P, P - v[:, None] * v)

    # Student's t with 15 degrees of freedom, (1 + ν²/15)⁻⁸: near the normal law, and it needs no exponential.
    square = kernel.let("innovation_squared", innovation * innovation)
    density = kernel.divide("density", 15.0, square + 15.0, 1.01)
    with kernel.repeat(3):
        kernel.assign(density, density * density)
    return innovation, kernel.let("likelihood", density * kernel.let("narrowness", sharpness * noise), 1.01)


def _predict(
    kernel: KernelBuilder, model: DryingModel, stepper: Stepper, z: View, P: View, air: View, step_s: float
) -> None:
    """Advance one filter: P = F P Fᵀ + Q, where F's rows for the two factors are those of I."""
    n = model.order
    change, F = stepper.advance(z, air)
    FP = kernel.let("FP", F @ P, P.variable.peak)
    kernel.assign(P[:n, :n], FP @ F.T)
    kernel.assign(P[:n, n:], FP[:, n:])
    below = np.tril_indices(n + 2, -1)
    kernel.assign(P[below], P[below[::-1]])
    drift = np.full(n, _MOISTURE_DRIFT)
    drift[model.temperature] = _TEMPERATURE_DRIFT_K / UNIT_K
    doubt = kernel.let("doubt", change * _RATE_ERROR, _ROOT_PEAK)
    diagonal = P[np.diag_indices(n)]
    kernel.assign(diagonal, diagonal + doubt * doubt + drift**2 * step_s)


def _reweigh(kernel: KernelBuilder, weights: View, likelihoods: View, blind: View) -> None:
    """Update the filters' weights by Bayes's rule."""
    floored = kernel.clamp("floored", weights, _LEAST_WEIGHT, 1.0)
    evidence = kernel.let("evidence", floored * kernel.select("informed", blind, 0, 1.0, likelihoods), 1.01)
    kernel.assign(
        weights,
        kernel.divide("shares", evidence, kernel.let("total", np.ones(len(weights.index)) @ evidence, 1.1), 1.01),
    )


def _lost(kernel: KernelBuilder, tuning: FilterTuning, reading: View, innovation: View, blind: View) -> View:
    """Write the flag that is raised while blind, and until a reset once the readings stop fitting or moving."""
    latched = kernel.state("latched", 0.0, WHOLE_NUMBERS)
    surprise = kernel.state("surprise", 1.0, 1.1 * CLIP_SIGMAS**2)
    square = kernel.let("innovation_squared", innovation * innovation)
    kernel.assign(surprise, surprise * (1 - 1 / _SURPRISE_MEMORY) + square * (1 / _SURPRISE_MEMORY))
    kernel.assign(latched, kernel.select("latched", surprise, _MOST_SURPRISE, 1, latched))
    if tuning.stuck_after is not None:
        last = kernel.state_like("last_reading", reading)
        repeats = kernel.state("repeats", 0.0, WHOLE_NUMBERS)
        more = kernel.clamp(
            "more_repeats", kernel.let("next_repeat", repeats + 1.0, WHOLE_NUMBERS), 0, tuning.stuck_after
        )
        for left, right in ((reading, last), (last, reading)):
            more = kernel.select("repeats", left, right, 0, more)
        kernel.assign(repeats, kernel.select("repeats", blind, 0, repeats, more))
        kernel.assign(last, reading)
        kernel.assign(latched, kernel.select("latched", repeats, tuning.stuck_after - 1, 1, latched))
    return kernel.select("lost", blind, 0, 1, latched)
