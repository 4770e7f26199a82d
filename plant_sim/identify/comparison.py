"""Whether a log can tell a larger model from a smaller one."""

from __future__ import annotations

import numpy as np
from scipy import fft

from plant_sim.identify import TINY
from plant_sim.identify.noise import whitening_filter
from plant_sim.identify.output_error import Array

# A larger model must gain this share of the output's standard deviation: a tenth of a point of fit.
MIN_IMPROVEMENT = 1e-3


def is_clearly_better(y: Array, larger: Array, smaller: Array, added_parameters: int) -> bool:
    """Apply Schwarz's criterion (BIC) to two free runs, under coloured noise.

    The fall in the sum of squares is measured against the noise's power at the frequencies where the runs differ.
    So a drifting residual is weak evidence for a slow mode, however many samples it has.

    Args:
        y: The measured output, NaN in gaps.
        larger: The free run of the model with more parameters. Its residual stands for the noise.
        smaller: That of the other model.
        added_parameters: How many more the larger one has.
    """
    seen = np.isfinite(y + larger + smaller)
    noise = (y - larger)[seen]
    smaller_residual = (y - smaller)[seen]
    if np.sqrt(np.mean(smaller_residual**2)) - np.sqrt(np.mean(noise**2)) < MIN_IMPROVEMENT * y[seen].std():
        return False

    size = fft.next_fast_len(2 * len(noise), real=True)
    difference_power = np.abs(fft.rfft(smaller_residual - noise, size)) ** 2
    noise_power = 1 / (np.abs(fft.rfft(whitening_filter(noise), size)) ** 2 + TINY)
    relevant_power = np.average(noise_power, weights=difference_power)
    fall = smaller_residual @ smaller_residual - noise @ noise
    return bool(fall > added_parameters * np.log(len(noise)) * relevant_power)
