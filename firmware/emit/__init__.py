"""Code generators: a kernel as C, Structured Text or MicroPython source.

`lowering` turns a kernel into the loops and scalar statements of `scalar`, once for all languages. `c`, `micropython`
and `structured_text` only print those. `pou` and `plcopen` write a PLC project, and `vectors` writes test vectors.

A firmware's identity is a hash of its C text, comments included: see `firmware.runtime.registers.identity`.

Imports `firmware.kernel`. `vectors` also imports the description of a signal from `firmware.blocks`.
"""
