"""What a rig file can name: plants, controllers, estimators and the built-in rigs.

The general ones are in `plants` and `controllers`, and each example has a folder. `index` finds them by name, and
`assembly` designs the firmware. This layer may import `hil.analysis`, `hil.core` and the other three packages.
"""
