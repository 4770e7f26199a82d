"""A whole continuous kraft digester: the Purdue model, as a chain of stirred cells.

Each cell holds solid wood, the liquor entrapped in its pores, and the free liquor around the chips.
Units are kg, m, min, kJ and °C; a sample time is in seconds.

`digester` describes a vessel, `equations` integrates it, `truth` is the plant that the rig steps,
and `experiment` identifies a controller's model from steps on that plant.
"""
