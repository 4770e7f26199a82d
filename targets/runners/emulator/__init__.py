"""The embedded emulator: a Cortex-M board in virtual time, in the rig's own process.

Unicorn executes the instructions. The C in `native/` counts their cycles, takes interrupts, and models each peripheral
in a file of its own. A TOML file for each chip says where its peripherals lie. Start reading at `board.py`.
"""
