"""The test signal: a periodic multisine that fills the room that the loop has."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hil.core.record import Column


@dataclass(frozen=True)
class Excitation:
    """One period, and how far it should swing the loop."""

    injection: Column
    dither: Column
    """For the reading, so that the controller is excited where the plant passes nothing. Its rms is the output's."""
    swings: tuple[float, float, float]
    """Of the command, the actuator and the output."""


def excitation(period: int, steps: list[Column], random: np.random.Generator) -> Excitation:
    """Equal power in every octave. `steps` are the command's and the output's response to a unit step."""
    phases = np.append(np.exp(2j * np.pi * random.random(period // 2 - 1)), 1.0)
    lines = np.append(0, phases * np.arange(1, period // 2 + 1) ** -0.5)
    to_command, to_output = (np.fft.rfft(np.diff(step, prepend=0), period) for step in steps)
    injection, command, output = np.fft.irfft([lines, lines * to_command, lines * to_output])
    # In phase with what the plant passes, so that the two cancel at no line.
    turns = np.exp(1j * np.angle(lines * to_output * np.conj(1 + to_command)))
    dither = np.fft.irfft(np.append(0, turns[1:]))
    peaks = [float(np.abs(wave).max()) for wave in (command, command + injection, output)]
    return Excitation(injection, dither * output.std() / dither.std(), (peaks[0], peaks[1], peaks[2]))
