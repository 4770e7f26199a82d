"""Reading a stored record, and checking that it is whole and is of its case."""

from __future__ import annotations

import io
import zipfile

import numpy as np

from hil.analysis.verdict import trace_of
from hil.core.case import Case
from hil.core.errors import InputError
from hil.core.record import Record, Stage
from hil.core.rig import Rig
from hil.core.signals import TIME
from hil.rigfile.schema.rig import MAX_TICKS
from hil.storage.folder import AS_RUN, RECORD
from hil.storage.record_file import load_record
from hil.workflows.evidence.archive import check_size

# `trace.csv` has times to twelve digits, and signals in full.
_TIME_TOLERANCE = 1e-11


def read_record(content: bytes) -> Record:
    """Read a record. Raise `ValueError` if it is damaged, or its parts do not fit together."""
    try:
        check_size(zipfile.ZipFile(io.BytesIO(content)))
        record = load_record(io.BytesIO(content))
    except InputError:
        raise
    except Exception as error:
        # Between them zip, numpy and pydantic raise many kinds of error, some over several lines.
        cause = " ".join(str(error).split("\n    For further")[0].split())
        raise ValueError(f"is damaged, or is no record ({cause:.200})") from error
    _check_segments(record, _length(record))
    return record


def check_is_of_case(record: Record, rig: Rig, case: Case) -> None:
    """Raise `ValueError` unless a record has this case's signals and its whole scenario, or says why it ended."""
    ended_early = bool(record.abort_cause or record.fatal_failure)
    is_whole = record.scenario_ticks == case.ticks or (ended_early and record.scenario_ticks < case.ticks)
    if record.sample_time_s != rig.sample_time_s or not is_whole:
        raise ValueError(f"is no record of the scenario in {AS_RUN}: its sample time or its length differs")
    for heading, column in rig.trace_columns.items():
        if column not in record.columns:
            raise ValueError(f"is damaged: it lacks the signal {heading}")


def check_trace(content: bytes, rig: Rig, record: Record) -> None:
    """Raise `ValueError` unless `trace.csv` has exactly the scenario's part of a record."""
    header, *lines = content.decode().splitlines() or [""]
    trace = trace_of(rig, record)
    if header.split(",") != list(trace) or len(lines) != record.scenario_ticks:
        raise ValueError(f"has other columns or ticks than {RECORD}")
    if not lines:
        return
    table = np.loadtxt(lines, delimiter=",", comments=None, ndmin=2)
    if table.shape != (len(lines), len(trace)):
        raise ValueError(f"has other columns or ticks than {RECORD}")
    for (name, recorded), written in zip(trace.items(), table.T, strict=True):
        tolerance = _TIME_TOLERANCE if name == TIME else 0.0
        if not np.allclose(written, recorded, rtol=tolerance, atol=0, equal_nan=True):
            raise ValueError(f"{name} differs from {RECORD}")


def _length(record: Record) -> int:
    columns = [*record.columns.values(), *record.diagnostics.values()]
    are_numbers = all(column.ndim == 1 and column.dtype.kind == "f" for column in columns)
    if not are_numbers or len({len(column) for column in columns}) != 1:
        raise ValueError("is damaged: its columns are not all numbers, one for each tick")
    return len(columns[0])


def _check_segments(record: Record, length: int) -> None:
    """The scenario comes first, and each segment starts where the last one stopped."""
    tick = 0
    for position, segment in enumerate(record.segments):
        is_in_place = (segment.stage is Stage.SCENARIO) == (position == 0) and tick == segment.start <= segment.stop
        has_sane_sizes = all(0 <= ticks <= MAX_TICKS for ticks in (segment.period, segment.transient))
        if not (is_in_place and has_sane_sizes):
            raise ValueError(f"is damaged: its segment {position}, the {segment.stage}, does not fit the others")
        tick = segment.stop
    if tick != length:
        raise ValueError(f"is damaged: its segments cover {tick:,} ticks, and its columns {length:,}")
