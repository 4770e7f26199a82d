"""The two ways in which a target can be of no use."""


class TargetError(Exception):
    """The test cannot be done: a tool is missing, the device is silent, or the link is lost."""


class SetupError(ValueError):
    """What the user said of the target is wrong. Nothing has been sent."""
