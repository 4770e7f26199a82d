"""Metrics: pure functions of a rig, a case and its record. docs/metrics.md defines each."""
