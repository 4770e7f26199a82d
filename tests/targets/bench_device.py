"""A Modbus device that a test can make misbehave, on a real pty or socket. It shares no code with the rig."""

import os
import select
import socket
import struct
import threading
import time
import tty
from contextlib import contextmanager, suppress

from tests.support import EXAMPLES

VENDOR = EXAMPLES / "vendor-pi.toml"

ILLEGAL_FUNCTION = 1
ILLEGAL_ADDRESS = 2
ILLEGAL_VALUE = 3

# How often a device's thread looks whether it should stop.
POLL_S = 0.02

# The handshake of vendor-pi.toml.
REQUEST = 100
DONE = 101


def with_crc(body):
    """Append the Modbus CRC-16."""
    crc = 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 if crc & 1 else crc >> 1
    return body + crc.to_bytes(2, "little")


def request_size(pdu):
    """Return how many bytes the request that starts with these has, or None if that cannot be told yet."""
    if not pdu:
        return None
    byte_count_at = {16: 5, 23: 9}.get(pdu[0])
    if byte_count_at is None:
        return 7 if pdu[0] == 22 else 5
    return byte_count_at + 1 + pdu[byte_count_at] if len(pdu) > byte_count_at else None


class Device:
    """A Modbus server. Each holding register starts out with its own address, and each input register 10,000 more."""

    def __init__(self):
        self.holding = list(range(3000))
        self.input = [address + 10_000 for address in range(3000)]
        self.functions = {3, 4, 6, 16}
        self.cap = 125  # registers in one request
        self.echo = False
        self.mute_until = 0.0
        self.requests = []  # (function, address, count) of each
        self.written = set()
        self.running = True

    def after_write(self, address, count):
        """Override this to give the device a program."""

    def before_read(self, address, count):
        """Override this to give the device a free scan."""

    def send(self, write, frame):
        """Override this to delay, damage or drop a reply."""
        write(frame)

    def serve(self, pdu):
        """Return the reply to one request."""
        function, address, count = struct.unpack(">BHH", pdu[:5])
        self.requests.append((function, address, count))
        data = pdu[6:]
        if function == 6:
            data = pdu[3:5]
            count = 1
        if function not in self.functions:
            return bytes([function | 0x80, ILLEGAL_FUNCTION])
        if count > self.cap:
            return bytes([function | 0x80, ILLEGAL_VALUE])
        if address + count > len(self.holding):
            return bytes([function | 0x80, ILLEGAL_ADDRESS])
        if function in (3, 4):
            self.before_read(address, count)
            table = self.holding if function == 3 else self.input
            return struct.pack(f">BB{count}H", function, 2 * count, *table[address : address + count])
        self.holding[address : address + count] = struct.unpack(f">{count}H", data)
        self.written.update(range(address, address + count))
        self.after_write(address, count)
        return pdu[:5]

    def attend(self, descriptor, rtu):
        """Answer requests on a descriptor until it closes, or `running` is cleared."""

        def write(data):
            os.write(descriptor, data)

        header_size = 1 if rtu else 7
        crc_size = 2 if rtu else 0
        received = b""
        while self.running:
            if select.select([descriptor], [], [], POLL_S)[0]:
                if not (piece := os.read(descriptor, 999)):
                    return
                received += piece
                if self.echo:
                    write(piece)
            while (size := request_size(received[header_size:])) and len(received) >= header_size + size + crc_size:
                header = received[:header_size]
                pdu = received[header_size : header_size + size]
                received = received[header_size + size + crc_size :]
                if time.monotonic() < self.mute_until:
                    continue
                reply = self.serve(pdu)
                if rtu:
                    self.send(write, with_crc(header + reply))
                else:
                    self.send(write, header[:4] + struct.pack(">HB", len(reply) + 1, header[6]) + reply)


class VendorPI(Device):
    """The controller of vendor-pi.toml."""

    def __init__(self, gain=1.2, limit=100.0):
        super().__init__()
        self.gain = gain
        self.limit = limit
        self.steps = 0
        self.restart()

    def restart(self):
        self.holding[:200] = [0] * 200
        self.valve = 0.0
        self.error = 0.0

    def after_write(self, address, count):
        if address == REQUEST and self.holding[REQUEST] != self.holding[DONE]:
            self.step()
            self.holding[DONE] = self.holding[REQUEST]

    def step(self):
        setpoint, temperature = struct.unpack(">fh", struct.pack(">3H", *self.holding[:3]))
        error = setpoint - temperature / 100
        self.steps += 1
        self.valve += self.gain * (error - self.error + (error + self.error) / 40)
        self.valve = min(max(self.valve, -self.limit), self.limit)
        self.error = error
        self.holding[11], self.holding[10] = struct.unpack(">2H", struct.pack(">f", self.valve))


@contextmanager
def _running(device, work):
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    try:
        yield
    finally:
        device.running = False
        thread.join()


@contextmanager
def on_pty(device):
    """Run a device on a pseudo-terminal, and yield its URL. The port vanishes when `device.running` is cleared."""
    near, far = os.openpty()
    tty.setraw(far)

    def work():
        device.attend(near, rtu=True)
        os.close(near)

    url = f"rtu:{os.ttyname(far)}"
    with _running(device, work):
        yield url
    os.close(far)


@contextmanager
def on_socket(device):
    """Run a device on a loopback socket, and yield its URL."""

    def work():
        while device.running:
            if select.select([listener], [], [], POLL_S)[0]:
                with listener.accept()[0] as connection, suppress(ConnectionError):
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    device.attend(connection.fileno(), rtu=False)

    with socket.create_server(("127.0.0.1", 0)) as listener, _running(device, work):
        yield f"tcp://127.0.0.1:{listener.getsockname()[1]}"
