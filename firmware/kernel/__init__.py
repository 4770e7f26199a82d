"""The kernel: one step of a control algorithm, as a fixed-point program in no particular language.

An algorithm writes formulas with a `KernelBuilder` (called `k` wherever formulas are written). The builder chooses
every scale and returns a `Kernel`, which can be evaluated here or printed as source code by `firmware.emit`.

Terms:
    word: A stored integer. It stands for the value word / 2**frac.
    scale: A variable's number of fraction bits, `frac`. A finer scale has more.
    peak: The largest magnitude that a variable must hold. It decides the scale.
    port: An input or an output of the kernel.
    store: Any operation that writes a variable, which is every one but a loop.
    saturation: A value that did not fit in a word and was limited. Each is counted.

Modules, in reading order:
    program: The data types of a finished kernel.
    expression, builder, scaling: From formulas to a kernel.
    bounds, roundoff: Proofs against overflow, and bounds on the round-off error.
    ranges: The range and the unit of each variable, for comments.
    listing, evaluate: Running a kernel on this computer.
    identity: The hash by which a flashed device is recognised.
    defects: Deliberately faulty copies of a kernel, for mutation testing.

Imports only `firmware.errors`.
"""
