"""The example of a drying wood chip and its moisture filter. Its physics is in `plant_sim.dryer`."""
