"""The files that the rig writes and reads back, each with its own schema: results, records, JUnit and plant logs."""
