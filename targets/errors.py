"""The ways in which a target can be of no use."""


class SetupError(ValueError):
    """What the user said of the target is wrong. Nothing has been sent."""


class TargetError(Exception):
    """The test cannot be done: a tool is missing, the device is silent, or the link is lost."""


class NoReply(TargetError):
    """No reply came to a request or to its retries."""


class Refused(TargetError):
    """The device answered a request by declining it."""
