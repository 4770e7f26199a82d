"""The run's side of the live view. The tick loop only adds to a queue or takes from one, and never waits."""

from __future__ import annotations

import contextlib
import pickle
import queue
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

import numpy as np

from hil.core.arrays import FloatArray
from hil.core.case import Case
from hil.core.orders import Order, Script
from hil.core.progress import Progress, Status
from hil.core.record import Diagnostic, Record
from hil.core.result import Result, Verdict
from hil.core.rig import Rig
from hil.workflows.live.layout import case_layout
from hil.workflows.live.messages import CaseBegun, CaseEnded, Column, Controls, Message, RunEnded, Ticks
from targets.system.process import OWN_PROCESS_GROUP, python_module

_START_TIMEOUT_S = 60

# At the end the server stays for a moment, so that an open page gets the last news. After this long it is killed.
_END_TIMEOUT_S = 5

# While a thread copies values it holds Python's lock, so it copies only this many at once.
_VALUES_PER_MESSAGE = 20_000


@dataclass(frozen=True)
class _SoFar:
    """All ticks of a case until now, as views of the recorder's own columns."""

    columns: Mapping[Column, FloatArray]
    stage: str
    link_counts: Mapping[str, int | None]


@contextmanager
def live_view(terminal: Progress) -> Iterator[LiveFeed]:
    """Serve the page while the block lasts. Raise `OSError` if its server does not start."""
    # Someone who sits at a terminal gets the page opened.
    command = [*python_module("hil.workflows.live.server"), *(["--open"] if sys.stdout.isatty() else [])]
    # In a session of its own, Ctrl-C does not reach it. It ends when its input is closed.
    server = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **OWN_PROCESS_GROUP)
    assert server.stdin is not None
    assert server.stdout is not None
    feed = LiveFeed(terminal, server.stdin, server.stdout)
    try:
        terminal.say(f"Live view: {feed.wait_for_url()}")
        yield feed
    finally:
        feed.close()
        try:
            server.wait(_END_TIMEOUT_S)
        except subprocess.TimeoutExpired:
            server.kill()
            server.wait()


class LiveFeed(Progress):
    """Passes a run's news to the terminal and to the server, and holds the orders that come back."""

    def __init__(self, terminal: Progress, to_server: IO[bytes], from_server: IO[bytes]) -> None:
        self.script = Script({})
        """In a manual run, what has been done so far."""
        self._terminal = terminal
        self._outbox: queue.SimpleQueue[Message | _SoFar | None] = queue.SimpleQueue()
        self._orders: deque[Order] = deque()
        self._urls: queue.SimpleQueue[str] = queue.SimpleQueue()
        threading.Thread(target=self._send, args=(to_server,), daemon=True).start()
        threading.Thread(target=self._receive, args=(from_server,), daemon=True).start()

    def wait_for_url(self) -> str:
        """Return the page's address, with its token."""
        with contextlib.suppress(queue.Empty):
            if url := self._urls.get(timeout=_START_TIMEOUT_S):
                return url
        raise OSError("the live view's server did not start. Run without --live")

    def say(self, text: str) -> None:
        """Show a line in both places."""
        self._terminal.say(text)
        self._outbox.put(text)

    def begin_case(self, rig: Rig, case: Case, controls: Controls | None = None) -> None:
        """Lay the page out for a case."""
        self._outbox.put(case_layout(rig, case, controls))

    def show(self, status: Status) -> None:
        """While the server lags, a status is dropped. That loses no tick, since the next one holds them all."""
        self._terminal.show(status)
        if self._outbox.empty():
            counts = _link_counts(status.missed_deadlines, status.retries, status.discarded, status.reconnects)
            self._outbox.put(_SoFar(status.columns, status.stage, counts))

    def end_case(self, record: Record | None, result: Result | None) -> None:
        """Send a case's last ticks, and its result unless the run is manual."""
        if record:
            link = record.link
            missed = int(record.diagnostics[Diagnostic.MISSED_DEADLINE].sum())
            counts = _link_counts(missed, link.retries, link.discarded, link.reconnects)
            self._outbox.put(_SoFar(record.columns, "ended", counts))
        if result:
            self._outbox.put(CaseEnded(result.verdict, result.requirements))

    def end_run(self, verdict: Verdict | None) -> None:
        """Show the verdict, once it has been written."""
        self._outbox.put(RunEnded(verdict))

    def next_order(self) -> Order | None:
        """Return the oldest order that has not been taken."""
        return self._orders.popleft() if self._orders else None

    def note(self, script: Script) -> None:
        """Keep what has been done in a manual run, and show it."""
        self.script = script
        self._outbox.put(script)

    def close(self) -> None:
        """Close the server's input, once all has been sent."""
        self._outbox.put(None)

    def _send(self, pipe: IO[bytes]) -> None:
        # If the server has died, the run goes on without it.
        with contextlib.suppress(OSError), pipe:
            for message in self._messages():
                pickle.dump(message, pipe)
                pipe.flush()

    def _messages(self) -> Iterator[Message]:
        shown: tuple[Column, ...] = ()
        sent = 0
        while (entry := self._outbox.get()) is not None:
            if isinstance(entry, CaseBegun):
                shown = entry.columns
                sent = 0
            if not isinstance(entry, _SoFar):
                yield entry
                continue
            columns = [entry.columns[column] for column in shown]
            while columns and sent < len(columns[0]):
                ticks = slice(sent, sent + _VALUES_PER_MESSAGE // len(columns))
                values = np.array([column[ticks] for column in columns])
                sent += values.shape[1]
                yield Ticks(values, entry.stage, entry.link_counts)

    def _receive(self, pipe: IO[bytes]) -> None:
        with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError), pipe:
            self._urls.put(pickle.load(pipe))
            while True:
                self._orders.append(pickle.load(pipe))
        self._urls.put("")


def _link_counts(missed: int, retries: int | None, discarded: int, reconnects: int) -> dict[str, int | None]:
    """A master's retries and connections are its own, and the rig cannot count them."""
    return {
        "Missed deadlines": missed,
        "Retries": retries,
        "Discarded frames": discarded,
        "Reconnections": None if retries is None else reconnects,
    }
