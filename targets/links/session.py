"""Retries and reconnection for a link whose connection is kept by a library."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Protocol, TypeVar

from targets.device import LinkCounts
from targets.errors import NoReply, TargetError
from targets.links.settings import LinkSettings, RequestGap

# A device that refuses the connection while it starts is tried again this often.
_CONNECT_RETRY_S = 0.1

_Answer = TypeVar("_Answer")


class Connection(Protocol):
    """A library's connection. Opening it, and each request on it, raises `TimeoutError` or `ConnectionError`."""

    def open(self) -> None:
        """Connect. Raise `TargetError` for what another try would not cure."""

    def close(self) -> None:
        """Disconnect, whatever state the connection is in."""


class Session:
    """Makes requests. After any failure the connection is replaced, so no late reply can answer a later request."""

    def __init__(self, connection: Connection, name: str, settings: LinkSettings) -> None:
        """Connect, waiting for the device to boot. `name` is its address, for messages."""
        self.counts = LinkCounts()
        self._connection = connection
        self._name = name
        self._settings = settings
        self._request_gap = RequestGap(settings.request_gap_s)
        self._is_sound = False
        self._open(settings.boot_s, f"cannot connect to {name}")

    def ask(self, request: Callable[[], _Answer]) -> _Answer:
        """Make a request that can be repeated without harm, until it is answered."""
        settings = self._settings
        silences = 0
        was_closed = False
        while True:
            if not self._is_sound:
                self._connection.close()
                self._open(settings.timeout_s, f"the link to {self._name} is lost")
                self.counts.reconnects += 1
            try:
                with self._request_gap:
                    return request()
            except TimeoutError as error:
                self._is_sound = False
                silences += 1
                if silences > settings.retries:
                    message = f"the device did not answer in {silences} tries of {settings.timeout_s:g} s"
                    raise NoReply(message) from error
                self.counts.retries += 1
            except ConnectionError as error:
                self._is_sound = False
                if was_closed:
                    raise TargetError(f"the link to {self._name} is lost: {error}") from error
                was_closed = True
            except KeyboardInterrupt:
                # Half of a reply may be left, and the safe values are still to be written.
                self._is_sound = False
                raise

    def close(self) -> None:
        """Disconnect."""
        self._connection.close()

    def _open(self, wait_s: float, failure: str) -> None:
        deadline = time.monotonic() + wait_s
        while True:
            try:
                self._connection.open()
            except (OSError, UnicodeError) as error:
                if time.monotonic() > deadline:
                    raise TargetError(f"{failure}: {str(error) or 'it did not answer in time'}") from error
                time.sleep(_CONNECT_RETRY_S)
            else:
                self._is_sound = True
                return
