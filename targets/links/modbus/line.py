"""An open port or connection, with the framing that its address calls for."""

from __future__ import annotations

from collections.abc import Callable

from targets.device import LinkCounts, Wire
from targets.links.modbus.framing import Framing, RtuFraming, TcpFraming
from targets.links.modbus.wire import SerialAddress, TcpAddress, frame_gap_s, open_wire
from targets.links.settings import LinkSettings

# Connecting and sending get at least this long, however short the timeout for a reply is.
_MIN_WIRE_TIMEOUT_S = 1.0


class Line:
    """Opens a wire at once, and another in its place when asked."""

    def __init__(
        self,
        address: SerialAddress | TcpAddress,
        settings: LinkSettings,
        counts: LinkCounts,
        wrap: Callable[[Wire], Wire] | None,
    ) -> None:
        self.is_socket = isinstance(address, TcpAddress)
        self._address = address
        self._settings = settings
        self._counts = counts
        self._wrap = wrap
        self.framing = self._open(settings.boot_s)

    def open_again(self) -> Framing:
        """Replace the wire, and return its framing. A device that takes one connection may need a moment for that."""
        self.close()
        self.framing = self._open(self._settings.timeout_s)
        return self.framing

    def close(self) -> None:
        """Release the port or socket."""
        self._wire.close()

    def _open(self, wait_s: float) -> Framing:
        address = self._address
        self._wire = open_wire(address, max(self._settings.timeout_s, _MIN_WIRE_TIMEOUT_S), wait_s)
        wire = self._wrap(self._wire) if self._wrap else self._wire
        if isinstance(address, TcpAddress) and not address.carries_rtu:
            return TcpFraming(wire, self._settings.unit, self._counts)
        return RtuFraming(wire, self._settings.unit, self._counts, frame_gap_s(address))
