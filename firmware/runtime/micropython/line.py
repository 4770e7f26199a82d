"""The device's turn on a serial line: when to listen, when to reply, and how to know its own echo."""

from time import sleep_us, ticks_diff, ticks_us

import machine
import registers as reg
import settings
from rtu import Server

# A start bit, 8 data bits, a parity bit and a stop bit.
_CHARACTER_US = 11_000_000 // settings.LINE_BAUD + 1


class Line:
    """Passes what a UART hears to the server, and sends each reply once the line has been silent for t3.5."""

    reply_delay_us = settings.LINE_FRAME_GAP_US

    def __init__(self, uart: "machine.UART", server: Server) -> None:
        self._uart = uart
        self._server = server
        self._incoming = bytearray(256)
        self._reply: memoryview | None = None
        self._pause_is_due = False
        self._quiet_since = ticks_us()
        self._sending_us = 0
        self._direction = None
        if settings.DIRECTION_PIN is not None:
            self._direction = machine.Pin(settings.DIRECTION_PIN, machine.Pin.OUT, value=0)

    def poll(self) -> None:
        """Deal with at most one buffer of bytes, so that no traffic can keep the caller from its timers."""
        count = self._uart.readinto(self._incoming)
        if count:
            self._hear(count)
        quiet_us = ticks_diff(ticks_us(), self._quiet_since) - self._sending_us
        if not count and quiet_us > settings.LINE_FRAME_GAP_US:
            self._note_silence(quiet_us)
        # Serving a request takes time, in which more bytes may have come. The next call looks.
        if self._reply and quiet_us >= self.reply_delay_us and not (count and self.reply_delay_us):
            self._send(self._reply)

    def _hear(self, count: int) -> None:
        server = self._server
        self._quiet_since = ticks_us()
        self._sending_us = 0
        self._pause_is_due = True
        for i in range(count):
            reply = server.receive(self._incoming[i])
            # A stray byte or two may follow a request. After a whole frame's worth, the master has moved on.
            if server.length == 0 or server.length >= reg.SHORTEST_FRAME:
                self._reply = reply

    def _note_silence(self, quiet_us: int) -> None:
        if self._pause_is_due and not self._reply:
            self._reply = self._server.pause()
        self._pause_is_due = False
        self._server.line_is_free()
        if quiet_us > 1000 * reg.LATE_ECHO_MS:
            self._server.forget_reply()

    def _send(self, reply: memoryview) -> None:
        self._reply = None
        self._server.sent(len(reply))
        if self._direction is None:
            self._uart.write(reply)
            self._sending_us = len(reply) * _CHARACTER_US
        else:
            self._direction.on()
            try:
                self._uart.write(reply)
                # On some ports `flush` returns while the last character is still going out.
                self._uart.flush()
                sleep_us(_CHARACTER_US)
            finally:
                self._direction.off()
        self._quiet_since = ticks_us()
