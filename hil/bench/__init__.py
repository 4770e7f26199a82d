"""Runs one case on a plant and a device: the tick loop, stimuli, faults, and the tests that follow the scenario."""
