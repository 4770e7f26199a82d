"""Code generators: a kernel as C, Structured Text or MicroPython source.

`lowering` turns a kernel into the loops and scalar statements of `scalar`, once for all languages. `c`, `micropython`
and `structured_text` only print those, with the
comments that `commentary` writes. `engineering_block` wraps the Structured Text in REAL pins. `pou`, `plcopen` and
`scl` write a PLC project, and `vectors` writes test vectors.

`first_release` recognises a board that hilrig 0.1.0 flashed, by that release's C text, which is frozen in `v1`.

Imports `firmware.kernel`. `vectors` and `engineering_block` also import the description of a signal and the names of
the standard ports from `firmware.blocks`.
"""
