"""Starts `main.py` on MicroPython's Unix port, which would otherwise print an error among the output."""

import sys

try:
    # A pseudo-terminal has no transceiver to turn round, and a run would spend most of its time waiting for one.
    __import__("settings").DIRECTION_PIN = None
    __import__("line").Line.reply_delay_us = 0
    __import__("main")
except Exception as error:
    sys.print_exception(error, sys.stderr)
    sys.exit(1)
