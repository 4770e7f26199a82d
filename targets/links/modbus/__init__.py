"""Modbus RTU and TCP.

From the bottom up: `wire` moves bytes, `framing` matches a reply to its request, `client` reads and writes addresses,
`registers` encodes values, and `link` reads and writes them by name. `server` is the other side, for `hil serve`.
"""
