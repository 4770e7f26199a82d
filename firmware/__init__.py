"""What runs on the device: design, the fixed-point kernel, laws, emitters and the runtime.

Takes matrices and python-control systems, never a plant. Imports none of the other three packages.
"""
