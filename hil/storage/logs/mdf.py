"""The channels of an ASAM MDF file, as data loggers and calibration tools write it."""

from __future__ import annotations

import io
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from hil.core.errors import nearest
from hil.storage.logs import MAX_ROWS, LogProblem
from hil.storage.logs.names import folded
from hil.storage.logs.series import Extract, Series


class MdfFile:
    """An MDF file. Each channel has its own time, and a sample's number stands in for a line's."""

    def __init__(self, content: bytes) -> None:
        try:
            # It is slow to import.
            from asammdf import MDF
        except ImportError as error:
            raise LogProblem("is an MDF file, which needs asammdf. Install it: pip install asammdf") from error
        # It would print a traceback for each fault that it also raises.
        logging.getLogger("asammdf").setLevel(logging.CRITICAL)
        with _explain_damage():
            self._file = MDF(io.BytesIO(content))

    def has(self, name: str) -> bool:
        """Tell whether there is a channel with this name, in any letter case."""
        return folded(name) in map(folded, self._file.channels_db)

    def extract(self, names: Sequence[str]) -> Extract:
        """Read some channels, in physical units."""
        with _explain_damage():
            series = [self._read(name) for name in names]
        return Extract(series, row_count=max(len(signal.time_s) for signal in series))

    def _read(self, name: str) -> Series:
        channels = self._file.channels_db
        matches = [name] if name in channels else [known for known in channels if folded(known) == folded(name)]
        places = [place for match in matches for place in channels[match]]
        if not places:
            raise LogProblem(f"has no channel {name}. {nearest(name, channels)}")
        if len(places) > 1:
            raise LogProblem(f"has {len(places)} channels named {name}. Export only the one that you mean")
        group, index = places[0]
        count = self._file.groups[group].channel_group.cycles_nr
        if count > MAX_ROWS:
            raise LogProblem(f"{name} has {count:,} samples, and the limit is {MAX_ROWS:,}. Export a shorter stretch")

        channel = self._file.get(group=group, index=index, ignore_invalidation_bits=True)
        if channel.samples.dtype.kind not in "biuf" or channel.samples.ndim != 1 or not len(channel.samples):
            raise LogProblem(f"{name} has no numbers")
        values = channel.samples.astype(float)
        is_bad = ~np.isfinite(values)
        if channel.invalidation_bits is not None:
            is_bad |= np.asarray(channel.invalidation_bits, bool)
        if is_bad.all():
            raise LogProblem(f"{name} has no valid sample")
        values[is_bad] = np.nan
        numbers = np.arange(1, len(values) + 1, dtype=np.int64)
        return Series(matches[0], channel.unit, channel.timestamps.astype(float), values, is_bad, numbers)


@contextmanager
def _explain_damage() -> Iterator[None]:
    try:
        yield
    except LogProblem:
        raise
    except Exception as error:
        # asammdf lets through whatever its parsers raise.
        raise LogProblem(f"is no readable MDF file ({error}). Export it again") from error
