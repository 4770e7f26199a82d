"""A law whose answers can be told at a glance, and RTU frames for it."""

import struct

from pymodbus.framer import FramerRTU

from firmware.blocks.station import WHOLE_NUMBERS
from firmware.kernel.builder import KernelBuilder


def counting_kernel():
    """Inputs hold and x, as whole numbers. Outputs the sum of every x so far, and hold."""
    k = KernelBuilder("counting")
    hold, x = k.input("hold", WHOLE_NUMBERS), k.input("x", WHOLE_NUMBERS)
    total = k.state("total", 0.0, WHOLE_NUMBERS)
    k.assign(total, total + x)
    k.output("total", total)
    k.output("held", hold)
    return k.build()


def rtu_frame(pdu, unit=1):
    frame = bytes([unit]) + pdu
    return frame + FramerRTU.compute_CRC(frame).to_bytes(2)


def step_request(x, count):
    """Function 23: write the inputs and the count, and read `done`."""
    return struct.pack(">BHHHHBiiH", 23, 512, 1, 256, 5, 10, 0, x, count)


READ_MAGIC, MAGIC_READ = bytes([3, 0, 0, 0, 1]), b"\3\2HL"
