"""Starts `main.py` on MicroPython's Unix port, which would otherwise print an error among the output."""

import sys

try:
    __import__("main")
except Exception as error:
    sys.print_exception(error, sys.stderr)
    sys.exit(1)
