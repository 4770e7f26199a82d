"""The rig file: its sections, and reading one."""
