"""A whole rig file."""

from __future__ import annotations

import re
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from hil.catalog.index import plant_section
from hil.catalog.plant import PlantSection
from hil.catalog.section import Count, Durations, Name, Period, Positive, Section, check_delay
from hil.catalog.systems import Ratio
from hil.core.errors import KeyProblem
from hil.rigfile.schema.comparison import Comparison
from hil.rigfile.schema.faults import FaultSection
from hil.rigfile.schema.requirements import RequirementEntry
from hil.rigfile.schema.scenario import ScenarioSection
from hil.rigfile.schema.signals import GainAndDelaySection, LawEntry, LoopSection, SignalSection
from hil.rigfile.schema.target import TargetSection

FORMATS = (1, 2)

# A record is held in memory, at eight bytes for each tick of each signal.
MAX_TICKS = 5_000_000

# One controller of a plant has tens of loops and hundreds of signals, and its acceptance test some hundred cases.
MAX_LOOPS = 100
MAX_SIGNALS = 2000
MAX_CASES = 1000
MAX_OPERATING_POINTS = 20

# A case's name is a folder's name on any system, and a part of a dotted key.
_CASE_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_-]{0,63}")
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)


class MarginsSection(Section):
    """How the tests after the scenario are run."""

    amplitude: Positive | None = None
    """The most that the rig may add to an actuator."""
    max_ticks: Annotated[Count, Field(ge=100, le=MAX_TICKS)] | None = None
    """The budget at each operating point. By default 300,000 for each actuator, or four scenarios if that is more."""
    at: Annotated[Durations, Field(max_length=MAX_OPERATING_POINTS)] = Field(default_factory=list)
    """Times of the scenario whose levels are operating points to test, besides those at its end."""


class CampaignSection(Section):
    """What `hil campaign` varies."""

    box: dict[str, tuple[Any, Any]] = Field(default_factory=dict)
    """The lowest and highest value of each key that is uncertain, by its dotted path."""


class CaseSection(ScenarioSection):
    """One entry of `[cases]`."""

    description: str = ""
    """A sentence for the report."""
    fault: list[FaultSection] = Field(default_factory=list)
    """Its own faults, besides the top-level ones."""
    require: list[RequirementEntry] = Field(default_factory=list)
    """Its own requirements, besides the top-level ones."""
    set: dict[str, Any] = Field(default_factory=dict)
    """Dotted keys that this case overrides."""


class RigSchema(Section):
    """A whole rig file. Whether its tables fit together is checked as each case is set up."""

    format: Count
    """2, or 1 for a file of the first release."""
    name: Annotated[str, Field(min_length=1, max_length=200)]
    """Shown in the report, and the prefix of names in generated code."""
    description: str = ""
    """A sentence for the report."""
    sample_time: Period
    """One tick."""
    plant: Annotated[PlantSection, BeforeValidator(plant_section)]
    """What is simulated."""
    model: Any = Field(default_factory=dict, validate_default=True)
    """What the design is told of the plant, where that differs from `[plant]`."""
    signals: dict[Name, SignalSection]
    """The range, type and writer of each signal."""
    controller: LawEntry | None = None
    """Our firmware's controller, for each loop that has none of its own."""
    estimator: LawEntry | None = None
    """Our firmware's observer."""
    loop: GainAndDelaySection = Field(default_factory=GainAndDelaySection)
    """A gain and a delay at every actuator."""
    loops: dict[Name, LoopSection] = Field(default_factory=dict)
    """The feedback loops. With none, the plant's first input and output make one."""
    target: TargetSection = Field(default_factory=TargetSection)
    """The device under test."""
    scenario: ScenarioSection = Field(default_factory=ScenarioSection)
    """The duration and the stimuli."""
    cases: dict[str, CaseSection] = Field(default_factory=dict)
    """Several tests, each from a fresh plant and a reset device."""
    margins: MarginsSection = Field(default_factory=MarginsSection)
    """How stability and margins are tested."""
    uncertainty: Ratio | None = None
    """The weight W: a bound on the plant's additive error."""
    fault: list[FaultSection] = Field(default_factory=list)
    """The faults of every case."""
    require: list[RequirementEntry] = Field(default_factory=list)
    """The requirements of every case."""
    campaign: CampaignSection = Field(default_factory=CampaignSection)
    """For `hil campaign`."""
    compare: Comparison = Field(default_factory=Comparison)
    """For `hil compare`."""

    @property
    def has_controller(self) -> bool:
        """Whether our firmware closes a loop."""
        return bool(self.controller or any(loop.controller for loop in self.loops.values()))

    @property
    def has_firmware(self) -> bool:
        """Whether there is a controller or an estimator to design."""
        return self.has_controller or self.estimator is not None

    @field_validator("model")
    @classmethod
    def _as_the_plants_model(cls, data: Any, info: ValidationInfo) -> Any:
        return info.data["plant"].Model.model_validate(data) if "plant" in info.data else data

    @field_validator("signals", "loops", "cases", mode="before")
    @classmethod
    def _is_within_limit(cls, data: Any, info: ValidationInfo) -> Any:
        limit = {"signals": MAX_SIGNALS, "loops": MAX_LOOPS, "cases": MAX_CASES}[str(info.field_name)]
        if isinstance(data, dict) and len(data) > limit:
            raise ValueError(f"has {len(data):,} entries. The limit is {limit:,}. Split the rig into several files")
        return data

    @model_validator(mode="after")
    def _has_laws_in_their_places(self) -> Self:
        laws = {"controller": self.controller, "estimator": self.estimator}
        laws |= {f"loops.{name}.controller": loop.controller for name, loop in self.loops.items()}
        for key, law in laws.items():
            if law and not key.endswith(law.role):
                raise KeyProblem(f"{key}.law", f"{law.law} belongs under [{law.role}]")
        return self

    @model_validator(mode="after")
    def _has_bounded_delays(self) -> Self:
        check_delay("loop.delay", self.loop.delay, self.sample_time)
        for name, loop in self.loops.items():
            check_delay(f"loops.{name}.delay", loop.delay, self.sample_time)
        return self

    @model_validator(mode="after")
    def _has_safe_case_names(self) -> Self:
        seen: dict[str, str] = {}
        for name in self.cases:
            if not _CASE_NAME.fullmatch(name) or _WINDOWS_DEVICE.fullmatch(name):
                remedy = "Use up to 64 letters, digits, - and _, and no name that Windows keeps for a device"
                raise KeyProblem(f"cases.{name}", f"{name!r} is not a safe name for the case's folder. {remedy}")
            if (other := seen.setdefault(name.lower(), name)) != name:
                raise KeyProblem(f"cases.{name}", f"would share a folder with {other} on some systems. Rename one")
        return self
