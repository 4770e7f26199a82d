"""A serial port for an emulated board, so that other Modbus programs can talk to it by the wall clock."""

import os
import select
import threading
import time
from contextlib import contextmanager
from dataclasses import replace

from targets.runners.emulator.connection import await_receiver
from targets.system.terminal import pseudo_terminal

POLL_S = 0.002
BOOT_S = 5


@contextmanager
def started(runner, build):
    """Start any runner's firmware, and yield its `Running` with a URL."""
    with runner.start(build) as running:
        if running.board is None:
            yield running
            return
        await_receiver(running.board, [running.board.model.uart], BOOT_S)
        stop = threading.Event()
        with pseudo_terminal() as terminal:
            thread = threading.Thread(target=_pass_bytes, args=(running.board, terminal.device_end.fileno(), stop))
            thread.start()
            try:
                yield replace(running, url=f"rtu:{terminal.port}")
            finally:
                stop.set()
                thread.join()


def _pass_bytes(board, descriptor, stop):
    origin_s = time.monotonic() - board.now()
    while not stop.is_set():
        readable, _, _ = select.select([descriptor], [], [], POLL_S)
        while (behind_s := time.monotonic() - origin_s - board.now()) > POLL_S / 2:
            os.write(descriptor, board.receive(behind_s))
        if readable:
            board.send(os.read(descriptor, 4096))
