"""A Modbus device with every vice, on a real pty or socket. It shares no code with the rig."""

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


def with_crc(body):
    value = 0xFFFF
    for byte in body:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ 0xA001 * (value & 1)
    return body + value.to_bytes(2, "little")


class Device:
    """Each register starts out holding its own address."""

    def __init__(self):
        self.holding, self.input = list(range(3000)), [address + 10_000 for address in range(3000)]
        self.functions, self.cap, self.echo, self.mute_until = {3, 4, 6, 16}, 125, False, 0.0
        self.requests, self.written, self.running = [], set(), True

    def after_write(self, address, count):
        """Its program."""

    def before_read(self, address, count):
        """Its free scan."""

    def send(self, write, frame):
        write(frame)

    def serve(self, pdu):
        function, (address, count) = pdu[0], struct.unpack(">HH", pdu[1:5])
        self.requests.append((function, address, count))
        values = None if function in (3, 4) else pdu[3:5] if function == 6 else pdu[6:]
        count = 1 if function == 6 else count
        if function not in self.functions or count > self.cap or address + count > len(self.holding):
            return bytes([function | 0x80, 1 if function not in self.functions else 3 if count > self.cap else 2])
        if values is None:
            self.before_read(address, count)
            words = (self.holding if function == 3 else self.input)[address : address + count]
            return struct.pack(f">BB{count}H", function, 2 * count, *words)
        self.holding[address : address + count] = struct.unpack(f">{count}H", values)
        self.written.update(range(address, address + count))
        self.after_write(address, count)
        return pdu[:5]

    def attend(self, descriptor, rtu):
        def write(data):
            os.write(descriptor, data)

        heard, head, tail = b"", 1 if rtu else 7, 2 * rtu
        while self.running:
            if select.select([descriptor], [], [], 0.02)[0]:
                if not (piece := os.read(descriptor, 999)):
                    return
                heard += piece
                if self.echo:
                    write(piece)
            while len(heard) >= head + 5 + tail:
                counted = {16: 5, 23: 9}.get(heard[head])
                if counted and len(heard) <= head + counted:
                    break
                size = counted + 1 + heard[head + counted] if counted else {22: 7}.get(heard[head], 5)
                if len(heard) < head + size + tail:
                    break
                frame, heard = heard[: head + size + tail], heard[head + size + tail :]
                if time.monotonic() >= self.mute_until:
                    reply = self.serve(frame[head : head + size])
                    header = frame[:4] + struct.pack(">HB", len(reply) + 1, frame[6])
                    self.send(write, with_crc(frame[:1] + reply) if rtu else header + reply)


class VendorPI(Device):
    """The controller of vendor-pi.toml."""

    def __init__(self, gain=1.2, limit=100.0):
        super().__init__()
        self.gain, self.limit, self.steps = gain, limit, 0
        self.restart()

    def restart(self):
        self.holding[:200], self.valve, self.error = [0] * 200, 0.0, 0.0

    def after_write(self, address, count):
        if address == 100 and self.holding[100] != self.holding[101]:
            self.step()
            self.holding[101] = self.holding[100]

    def step(self):
        setpoint, temperature = struct.unpack(">fh", struct.pack(">3H", *self.holding[:3]))
        error, self.steps = setpoint - temperature / 100, self.steps + 1
        self.valve += self.gain * (error - self.error + (error + self.error) / 40)
        self.valve, self.error = min(max(self.valve, -self.limit), self.limit), error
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
    """Gives its URL. The port vanishes when `device.running` is cleared."""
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
    def work():
        while device.running:
            if select.select([listener], [], [], 0.02)[0]:
                with listener.accept()[0] as connection, suppress(ConnectionError):
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    device.attend(connection.fileno(), rtu=False)

    with socket.create_server(("127.0.0.1", 0)) as listener, _running(device, work):
        yield f"tcp://127.0.0.1:{listener.getsockname()[1]}"
