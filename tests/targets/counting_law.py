"""A control algorithm whose answers can be told at a glance, and RTU frames for it."""

import struct

from pymodbus.framer import FramerRTU

from firmware.blocks.channel import WHOLE_NUMBERS
from firmware.kernel.builder import KernelBuilder


def counting_kernel():
    """Return a kernel with the inputs hold and x, whole numbers. It outputs the sum of every x so far, and hold."""
    builder = KernelBuilder("counting")
    hold = builder.input("hold", WHOLE_NUMBERS)
    x = builder.input("x", WHOLE_NUMBERS)
    total = builder.state("total", 0.0, WHOLE_NUMBERS)
    builder.assign(total, total + x)
    builder.output("total", total)
    builder.output("held", hold)
    return builder.build()


def rtu_frame(pdu, unit=1):
    """Put the unit id before a request or reply, and the CRC after it."""
    frame = bytes([unit]) + pdu
    return frame + FramerRTU.compute_CRC(frame).to_bytes(2)


def step_request(x, count):
    """Return a request of function 23 that writes the inputs and the count, and reads `done`."""
    data = struct.pack(">iiH", 0, x, count)
    read = struct.pack(">HH", 512, 1)
    write = struct.pack(">HHB", 256, len(data) // 2, len(data))
    return bytes([23]) + read + write + data


# A read of the first register, and its reply.
READ_MAGIC = bytes([3, 0, 0, 0, 1])
MAGIC_READ = b"\3\2HL"
