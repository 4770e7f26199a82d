"""Getting firmware running, and talking to it. Imports `firmware`; knows no plant and no rig file."""
