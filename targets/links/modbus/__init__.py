"""Modbus: wires, the client and server, register maps and the handshake."""
