"""The one error that this package raises for a request it cannot meet."""


class DesignError(ValueError):
    """A law cannot be designed, or does not fit in fixed point. The message gives the reason."""
