"""The general controllers and estimators. Each module has a `Settings`, which is the table of one value of `law`.

These modules tie a rig file to the algorithms in `firmware`, which know no rig and no plant.
"""
