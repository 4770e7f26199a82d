"""The process: truth models, their low-order models, and models from logged data.

Knows nothing of firmware or wires, and imports none of the other three packages.
"""
