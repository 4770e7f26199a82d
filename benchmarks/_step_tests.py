"""How often the uncertainty band and the gain's interval hold the truth, on seeded plants and step tests."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import signal

from benchmarks import Row
from plant_sim.identify.selection import select_model
from plant_sim.linear import sampled_response

_PLANTS = ("one lag", "two lags", "three lags", "a slow tail", "an integrator")
_TESTS = ("a bump", "an unfinished bump", "many steps")
# The pole of the noise. A drift comes on top of white noise of the same size.
_NOISES = {"white": 0.0, "coloured": 0.8, "drifting": 0.99}
_REPEATS = 2
_FIRST_SEED = 500
_LEAST_COVERAGE = 0.97
# The noise runs for this many samples before the log, so that it has forgotten its start.
_NOISE_LEAD_IN = 2000


class _Outcome(NamedTuple):
    """What was covered, in a test whose gain was determined."""

    case: tuple[str, str, str]
    share_of_frequencies: float
    steady_gain: bool
    every_frequency: bool
    gain_interval: bool


def coverage_rows() -> Iterator[Row]:
    """Identify each kind of plant from each kind of test, under each kind of noise."""
    cases = list(itertools.product(_PLANTS, _TESTS, _NOISES)) * _REPEATS
    trials = (_trial(seed, *case) for seed, case in enumerate(cases, _FIRST_SEED))
    outcomes = [outcome for outcome in trials if outcome]
    yield Row("Seeded step tests that determine their gain", f"{len(outcomes)} of {len(cases)}")
    goal = f"{_LEAST_COVERAGE:.0%} or more"
    for what, field in (("of frequencies", "share_of_frequencies"), ("at the steady gain", "steady_gain")):
        share = float(np.mean([getattr(outcome, field) for outcome in outcomes]))
        yield Row(f"The band holds the true error, {what}", f"{share:.1%}", goal, share >= _LEAST_COVERAGE)
    everywhere = np.mean([outcome.every_frequency for outcome in outcomes])
    yield Row("The band holds it at every frequency at once", f"{everywhere:.1%}")
    for plant in _PLANTS:
        held = [outcome.gain_interval for outcome in outcomes if outcome.case[0] == plant]
        yield Row(f"The gain's interval holds the true gain of {plant}", f"{sum(held)} of {len(held)}")


def _trial(seed: int, plant: str, test: str, noise: str) -> _Outcome | None:
    random = np.random.default_rng(seed)
    gain = random.choice([-1, 1]) * 10 ** random.uniform(-1, 1)
    lag = 10 ** random.uniform(0.8, 1.8)
    delay = int(random.uniform(0, 0.8) * lag)
    num, den = _transfer_function(plant, lag, random)
    numerator, denominator, _ = signal.cont2discrete((gain * np.array(num), den), 1.0)
    numerator = np.append(np.zeros(delay), numerator)

    u, unlogged = _moves(test, lag, den[-2], delay, random)
    y = signal.lfilter(numerator, denominator, u)
    y += abs(gain) * 10 ** random.uniform(-2.5, -1.3) * _noise(noise, len(u), random)
    u = u[unlogged:, None]
    y = y[unlogged:, None]
    chosen = select_model(u, y, 1.0, ["u"], ["y"])
    if not chosen.gain.is_determined:
        return None

    # An integrator has no steady gain, so its band is followed down to one radian over the log.
    integrates = chosen.integrates or plant == "an integrator"
    angles = np.geomspace(1 / len(u) if integrates else 1e-6, np.pi, 60)
    modelled = sampled_response(chosen.found.model, np.exp(1j * angles))
    band = chosen.error_model(u, y).band(angles, np.abs(modelled), chosen.gain.relative_error)
    covered = np.abs(signal.freqz(numerator, denominator, angles)[1] - modelled) <= band
    true_gain = gain / den[-2] if chosen.integrates else gain
    in_interval = chosen.gain.low <= true_gain <= chosen.gain.high
    return _Outcome((plant, test, noise), covered.mean(), covered[0], covered.all(), in_interval)


def _transfer_function(plant: str, lag: float, random: np.random.Generator) -> tuple[list[float], np.ndarray]:
    if plant == "an integrator":
        return [1], np.array([lag, 0])
    lags = {
        "one lag": [lag],
        "two lags": [lag, lag * random.uniform(0.1, 0.9)],
        "three lags": [lag / 2, lag / 2, lag / 4],
        "a slow tail": [lag, 6 * lag],
    }[plant]
    # The slow tail has 15% of the gain.
    num = [(0.85 * 6 + 0.15) * lag, 1] if plant == "a slow tail" else [1]
    return num, np.prod(lags) * np.poly(-1 / np.array(lags))


def _moves(test: str, lag: float, lag_sum: float, delay: int, random: np.random.Generator) -> tuple[np.ndarray, int]:
    """Return the input, and how many of its first samples come before the log."""
    if test == "many steps":
        step_length = int(lag * random.uniform(0.5, 1.5)) + 2
        return np.repeat(random.uniform(-1, 1, 27), step_length), 3 * step_length
    baseline = int(random.uniform(0.05, 1.5) * lag) + 3
    lags_seen = random.uniform(4, 8) if test == "a bump" else random.uniform(1, 2.5)
    return np.repeat([0.0, 1.0], [baseline, delay + int(lags_seen * lag_sum) + 30]), 0


def _noise(kind: str, samples: int, random: np.random.Generator) -> np.ndarray:
    pole = _NOISES[kind]
    filtered = signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], random.standard_normal(_NOISE_LEAD_IN + samples))
    return filtered[_NOISE_LEAD_IN:] + (random.standard_normal(samples) if kind == "drifting" else 0)
