"""Siemens S7 communication, by PUT and GET.

`addresses` reads what the user writes, and needs no library. `link` reads and writes values through python-snap7.
"""
