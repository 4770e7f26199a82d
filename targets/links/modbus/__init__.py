"""Modbus RTU and TCP.

From the bottom up: `wire` moves bytes, `framing` matches a reply to its request, `line` opens the two together,
`client` reads and writes addresses, `registers` encodes values, and `link` reads and writes them by name.
`server` and `shared_line` are the other side, for `hil serve`.
"""
