"""The example of a whole pulp digester's Kappa number. Its physics is in `plant_sim.kappa`."""
