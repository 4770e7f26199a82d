"""A whole continuous kraft digester: the Purdue model, as a chain of stirred cells.

Each cell holds solid wood, the liquor entrapped in its pores, and the free liquor around the chips. Units are kg, m,
min, kJ and °C, but a sample time is in seconds. "The paper" is the one that docs/plants/digester-kappa.md cites, and
equation numbers are its own.

    digester     What describes a digester: its zones, heaters, wood and constants
    equations    The balances of each cell and their integration, compiled by numba
    cells        One digester's cells: their feeds, their state and their steady state
    simulation   The simulated plant that the rig steps, and its outputs
    experiment   A controller's design model, identified from steps on that plant

Of this project, it may import only `plant_sim.plant` and `plant_sim.identify`.
"""
