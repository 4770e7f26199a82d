"""One case of a rig file, before any device is chosen: its plant, its signals, its loops and its firmware."""

from __future__ import annotations

from pathlib import Path

from hil.catalog.assembly import FirmwareSpec
from hil.catalog.plant import PlantContext
from hil.core.errors import KeyProblem
from hil.core.signals import DISTURBANCE, SETPOINT
from hil.rigfile.loops import controller_specs, stated_loops
from hil.rigfile.schema.rig import MAX_TICKS, CaseSection, RigSchema
from hil.rigfile.schema.scenario import ScenarioSection, WaveformSection
from hil.rigfile.signals import operator_signals, stated_signals

# A scenario needs a first tick and a last.
_FEWEST_TICKS = 2


class CaseSetup:
    """What the file says of one case. Making it designs nothing, and runs none of the user's code."""

    def __init__(self, name: str, schema: RigSchema, source: str, folder: Path, sha256: str) -> None:
        """Check that the plant, the signals and the loops fit together. Raise `KeyProblem` where they do not."""
        self.name = name
        self.schema = schema
        """The rig file, with the keys that this case overrides."""
        self.source = source
        """What an error message calls the file."""
        self.folder = folder
        self.sha256 = sha256
        self.section = schema.cases[name] if name else CaseSection()
        self.duration_s = self._duration_s()
        self.ports = schema.plant.ports()
        self.loops = stated_loops(schema, self.ports)
        self.controllers = controller_specs(schema, self.loops)
        driven = [loop.output for loop in self.loops if loop.name and loop.output]
        driven += [output for controller in self.controllers for output in controller.section.named_outputs()]
        self.signals = stated_signals(schema, self.ports, self.loops, driven)
        self.signals |= operator_signals(self.controllers, self.signals)
        self.waveforms = self._waveforms(schema.scenario, "scenario") | self._waveforms(self.section, f"cases.{name}")
        """By the signal that each drives: its key in the file, and the waveform."""

    @property
    def sensors(self) -> tuple[str, ...]:
        """The plant signals that any device for this rig is sent."""
        if not self.schema.loops:
            return self.ports.sensors
        measured = [loop.process_value for loop in self.loops if not loop.on_estimate]
        estimated = [loop.process_value for loop in self.loops if loop.on_estimate]
        # The plant's first output is measured only if a loop names it, or an estimate has to rest on it.
        names_its_sensor = getattr(self.schema.estimator, "sensor", None)
        first_is_needed = estimated and self.ports.controlled not in estimated and not names_its_sensor
        others = [name for name in self.ports.sensors if name != self.ports.controlled or first_is_needed]
        return tuple(dict.fromkeys([*measured, *others]))

    @property
    def plant_context(self) -> PlantContext:
        """What the plant is told of the rest of the file."""
        schema = self.schema
        return PlantContext(
            sample_time_s=schema.sample_time,
            duration_s=self.duration_s,
            signals=self.signals,
            model=schema.model,
            folder=self.folder,
            controllers=tuple(controller.section for controller in self.controllers),
            stated_nominals=[name for name, section in schema.signals.items() if section.nominal is not None],
            has_controller=schema.has_controller,
            has_firmware=schema.has_firmware,
            box=schema.campaign.box,
            uncertainty_weight=schema.uncertainty.response if schema.uncertainty else None,
        )

    @property
    def firmware_spec(self) -> FirmwareSpec:
        """All that the design of our firmware depends on."""
        return FirmwareSpec(
            name=self.schema.name,
            rig_sha256=self.sha256,
            signals=self.signals,
            sensors=self.sensors,
            controllers=self.controllers,
            estimator=self.schema.estimator,
            plant=self.schema.plant,
            plant_context=self.plant_context,
        )

    def _duration_s(self) -> float:
        duration_s = self.section.duration or self.schema.scenario.duration
        is_own = self.name and (self.section.duration or not duration_s)
        key = f"cases.{self.name}.duration" if is_own else "scenario.duration"
        if duration_s is None:
            raise KeyProblem(key, 'is missing. Say how long the scenario lasts, as in "10 min"')
        ticks = duration_s / self.schema.sample_time
        if not _FEWEST_TICKS <= round(ticks, 6) <= MAX_TICKS:
            raise KeyProblem(key, f"is {round(ticks, 6):,.15g} ticks. The limit is {_FEWEST_TICKS} to {MAX_TICKS:,}")
        return duration_s

    def _waveforms(self, section: ScenarioSection, key: str) -> dict[str, tuple[str, WaveformSection]]:
        waveforms = {name: (f"{key}.inputs.{name}", waveform) for name, waveform in section.inputs.items()}
        only_setpoint = self.loops[0].setpoint if len(self.loops) == 1 else None
        shorthands = {SETPOINT: section.setpoint, DISTURBANCE: section.disturbance}
        for shorthand, waveform in shorthands.items():
            name = only_setpoint if shorthand == SETPOINT and only_setpoint else shorthand
            if waveform and name in waveforms:
                raise KeyProblem(f"{key}.{shorthand}", f"{key}.inputs.{name} gives it too. Keep one of the two")
            if waveform:
                waveforms[name] = (f"{key}.{shorthand}", waveform)
        return waveforms
