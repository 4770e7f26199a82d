"""The process: simulated plants, their low-order design models, FMUs, and models from logged data.

Knows nothing of firmware or wires, and imports none of the other three packages.
"""
