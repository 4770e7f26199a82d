"""The tables of a rig file, as they are written. docs/rig-file.md describes every key."""
