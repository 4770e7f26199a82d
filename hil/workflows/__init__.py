"""One layer of the rig."""
