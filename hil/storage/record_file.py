"""`record.npz`: a numpy archive with no pickled object in it.

| Member | Holds |
| --- | --- |
| `format` | 2 |
| `facts` | UTF-8 JSON, as `_Facts` gives it |
| `signal/NAME/TAP` | A value for each tick |
| `diagnostic/NAME` | A value for each tick |
| `baseline/N` | Times and values, of the Nth id in `baselines` |
| `design_response/PERIOD` | The design model's response for a multisine of that period |

The classes here are the format. A field may be added with a default, and none may be renamed.
"""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from hil.core.record import BaselineTrace, DeviceFacts, Diagnostic, Event, EventKind, LinkFacts, Record, Segment, Stage
from hil.core.signals import Tap

FORMAT = 2


class _Stored(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)


class _Device(_Stored):
    name: str
    description: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    physical: bool
    was_reset: bool
    identity: str | None
    image_sha256: str | None
    flash_bytes: int | None
    ram_bytes: int | None
    instructions_per_tick: float | None
    clock_hz: int | None
    has_board_time: bool = False
    character_s: float = 0.0


class _Link(_Stored):
    retries: int | None
    discarded: int
    clamped: int
    bytes: int
    detects_restarts: bool
    observes_steps: bool
    resolutions: dict[str, float]
    reconnects: int = 0
    refusal: str = ""
    out_of_range: dict[str, int] = {}
    no_value: dict[str, int] = {}


class _Segment(_Stored):
    stage: Stage
    start: int
    stop: int
    operating_tick: int
    signal: str
    size: float
    attempt: int
    period: int
    transient: int


class _Event(_Stored):
    kind: EventKind
    tick: int
    text: str
    fault: int | None


class _Facts(_Stored):
    rig_sha256: str
    case: str
    sample_time_s: float
    seed: int
    speed: float | None
    deadline_s: float
    started: str
    device: _Device
    link: _Link
    segments: list[_Segment]
    events: list[_Event]
    baselines: list[str]


_PLAIN_FACTS = ("rig_sha256", "case", "sample_time_s", "seed", "speed", "deadline_s", "started")


def save_record(record: Record, target: Path | IO[bytes]) -> None:
    """Write a record."""
    facts = _Facts(
        **{name: getattr(record, name) for name in _PLAIN_FACTS},
        device=_Device(**asdict(record.device)),
        link=_Link(**asdict(record.link)),
        segments=[_Segment(**asdict(segment)) for segment in record.segments],
        events=[_Event(**asdict(event)) for event in record.events],
        baselines=list(record.baselines),
    )
    arrays: dict[str, Any] = {"format": FORMAT, "facts": np.frombuffer(facts.model_dump_json().encode(), np.uint8)}
    arrays |= {f"signal/{name}/{tap}": values for (name, tap), values in record.columns.items()}
    arrays |= {f"diagnostic/{name}": values for name, values in record.diagnostics.items()}
    arrays |= {f"baseline/{n}": [trace.time_s, trace.values] for n, trace in enumerate(record.baselines.values())}
    arrays |= {f"design_response/{period}": response for period, response in record.design_responses.items()}
    np.savez_compressed(target, allow_pickle=False, **arrays)


def load_record(source: Path | IO[bytes]) -> Record:
    """Read a record. Raise `ValueError` or `KeyError` if the file holds none."""
    with np.load(source, allow_pickle=False) as archive:
        if archive["format"] != FORMAT:
            raise ValueError(f"the record has format {archive['format']}, and this reader takes format {FORMAT}")
        facts = _Facts.model_validate_json(archive["facts"].tobytes())

        def members(kind: str) -> list[tuple[list[str], Any]]:
            return [(key.split("/")[1:], archive[key]) for key in archive if key.startswith(f"{kind}/")]

        return Record(
            **{name: getattr(facts, name) for name in _PLAIN_FACTS},
            device=DeviceFacts(**facts.device.model_dump()),
            link=LinkFacts(**facts.link.model_dump()),
            columns={(name, Tap(tap)): values for (name, tap), values in members("signal")},
            diagnostics={Diagnostic(name): values for (name,), values in members("diagnostic")},
            segments=tuple(Segment(**segment.model_dump()) for segment in facts.segments),
            events=tuple(Event(**event.model_dump()) for event in facts.events),
            baselines={name: BaselineTrace(*archive[f"baseline/{n}"]) for n, name in enumerate(facts.baselines)},
            design_responses={int(period): response for (period,), response in members("design_response")},
        )
