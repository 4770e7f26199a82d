"""The fixed-point program: its operations, scaling, bounds and evaluation.

A law writes formulas against `KernelBuilder`, which chooses every scale and returns a `Kernel`.
"""
