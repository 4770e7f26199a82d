"""What is played into the loops: the `[scenario]` table and its waveforms."""

from __future__ import annotations

import itertools
import math
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from hil.catalog.section import LARGEST_NUMBER, Duration, Name, NotNegative, Number, Period, Section
from hil.core.errors import KeyProblem


def _checked_level(value: Any) -> float | bool | str:
    is_number = isinstance(value, int | float) and abs(value) <= LARGEST_NUMBER and math.isfinite(value)
    if not (is_number or isinstance(value, str)):
        raise ValueError(f"should be a finite number, true, false or a label, not {value!r:.60}")
    return value if isinstance(value, bool | str) else float(value)


Level = Annotated[float | bool | str, PlainValidator(_checked_level, json_schema_input_type=float | bool | str)]
"""A number, the state of a flag, or a label."""


def _in_order(points: list[tuple[float, Any]]) -> list[tuple[float, Any]]:
    if any(later_s <= earlier_s for (earlier_s, _), (later_s, _) in itertools.pairwise(points)):
        raise ValueError("the times must rise")
    return points


class SineSection(Section):
    """A sine that adds to a waveform."""

    amplitude: Number
    """Half its peak-to-peak."""
    period: Period
    """One cycle."""
    phase_deg: Number = 0.0
    """At the scenario's start."""


class NoiseSection(Section):
    """Gaussian noise that adds to a waveform."""

    sigma: NotNegative
    """The standard deviation, after any filter."""
    hold: Duration = 0.0
    """Each draw lasts this long, which makes random steps."""
    correlation: Duration = 0.0
    """The time constant of a first-order filter."""


class WaveformSection(Section):
    """Steps or ramps give the level, which is nominal until their first point. The others add to it."""

    steps: Annotated[list[tuple[Duration, Level]], AfterValidator(_in_order)] = Field(default_factory=list)
    """Each time, with the level from then on."""
    ramps: Annotated[list[tuple[Duration, Number]], AfterValidator(_in_order)] = Field(default_factory=list)
    """Times and levels, with straight lines between them."""
    sine: SineSection | None = None
    """Added to the level."""
    noise: NoiseSection | None = None
    """Added to the level."""

    @model_validator(mode="after")
    def _has_one_level(self) -> Self:
        if self.steps and self.ramps:
            raise KeyProblem("ramps", "give steps or ramps, not both. A steep ramp is a step")
        return self


def _spelled_out(value: Any) -> Any:
    """One level stands for a step at the start, and a list for steps."""
    if isinstance(value, int | float | str):
        return {"steps": [("0 s", value)]}
    return {"steps": value} if isinstance(value, list) else value


_AsWritten = WaveformSection | Level | list[tuple[Duration, Level]]
WaveformEntry = Annotated[WaveformSection, BeforeValidator(_spelled_out, json_schema_input_type=_AsWritten)]


class ScenarioSection(Section):
    """A duration and its stimuli. Beside `[cases]`, it holds what a case leaves out."""

    duration: Period | None = None
    """How long it lasts."""
    setpoint: WaveformEntry | None = None
    """The waveform of the one loop's set point: a level, a list of steps, or a table."""
    disturbance: WaveformEntry | None = None
    """Adds to the plant's first input. The device is not told."""
    inputs: dict[Name, WaveformEntry] = Field(default_factory=dict)
    """A waveform for any test signal, or any plant input that the device does not drive."""
