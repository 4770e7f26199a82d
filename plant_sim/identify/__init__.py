"""Models and their uncertainty from logged data. Takes arrays with a row a sample, never a file."""


class DataError(ValueError):
    """The data cannot support what was asked of it. The message says why."""
