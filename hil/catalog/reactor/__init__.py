"""The example of a tubular reactor and its observers. Its physics is in `plant_sim.reactor`."""
