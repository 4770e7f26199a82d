"""The ways in which a target can be of no use."""


class SetupError(ValueError):
    """What the user said of the target is wrong. Nothing has been sent."""


class TargetError(Exception):
    """The test cannot be done: a tool is missing, the device is silent, or the link is lost."""


class NoReply(TargetError):
    """No reply came to a request or to its retries."""


class FirmwareCrash(TargetError):
    """The firmware on an emulated chip had a hard fault, a stack overflow or a watchdog reset. That fails the test."""


class Refused(TargetError):
    """The device answered a request by declining it."""

    is_permanent = True
    """Whether it would always decline this request. A device that is busy, or has failed, may recover."""


class NotFound(TargetError):
    """The device has no value where the map says, or has one that the rig cannot use."""


class Overwritten(TargetError):
    """The device writes a signal that the rig also writes, so the test is not the one that the rig file describes."""

    def __init__(self, name: str, observation: str) -> None:
        """Name the signal and the remedy. `observation` is a sentence that says what was seen."""
        super().__init__(
            f"the rig and the device both write {name}. {observation} "
            f'If it is an output of the device, set signals.{name}.source = "device". Otherwise check its address'
        )
