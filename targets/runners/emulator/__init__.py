"""The embedded emulator, which runs as a process of its own. One module a chip models its peripherals."""
