"""Stability margins, from the record of the multisine tests."""
