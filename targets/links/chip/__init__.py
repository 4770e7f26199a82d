"""Reaching firmware on an emulated chip through its variables and its pins."""
