"""From a rig file to the core types: its schema, its overrides, and where each mistake lies."""
