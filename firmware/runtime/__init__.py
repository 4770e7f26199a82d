"""Device code that is not generated: it serves a kernel over Modbus, with a handshake, a step timer and a watchdog.

Device code, which is copied into a build:
    c/: Shared by every chip and by `host/`, the program for this computer.
    A folder with a `chip.toml`: One chip's hardware.
    micropython/, plc/: The same server for those targets.

Python that runs on this computer:
    registers: The register map. `register_table` documents it for one kernel.
    sources: The C files of a build. The package `plc` makes the PLC project.

Imports `firmware.kernel` and `firmware.emit`, and the names of the standard ports from `firmware.blocks`.
"""
