"""The example of a pulp digester's temperature. Its physics is in `plant_sim.digester`."""
