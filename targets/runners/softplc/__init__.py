"""A soft PLC that executes Structured Text. It sees only the text, never the kernel behind it.

Either matiec or our own translator turns the text into C that implements `plc.h`. `scan.c` scans it.
"""
