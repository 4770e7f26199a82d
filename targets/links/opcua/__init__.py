"""OPC UA, over its binary TCP protocol.

`addresses` and `security` hold what the user writes, and need no library. Through asyncua, `connection` opens a
session, `link` reads and writes values by name, and `server` is the other side, for `hil serve`.
"""
