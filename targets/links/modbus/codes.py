"""Numbers from the Modbus Application Protocol Specification V1.1b3."""

from enum import IntEnum

# A device declines a request by returning its function code with this bit set, and then an exception code.
EXCEPTION_FLAG = 0x80


class Function(IntEnum):
    """The function codes that the rig sends or serves."""

    READ_COILS = 1
    READ_DISCRETE_INPUTS = 2
    READ_HOLDING_REGISTERS = 3
    READ_INPUT_REGISTERS = 4
    WRITE_COIL = 5
    WRITE_REGISTER = 6
    WRITE_COILS = 15
    WRITE_REGISTERS = 16
    MASK_WRITE_REGISTER = 22
    WRITE_AND_READ_REGISTERS = 23


class ExceptionCode(IntEnum):
    """Why a device declined a request."""

    ILLEGAL_FUNCTION = 1
    ILLEGAL_ADDRESS = 2
    ILLEGAL_VALUE = 3
    DEVICE_FAILURE = 4
    ACKNOWLEDGE = 5
    BUSY = 6
    NEGATIVE_ACKNOWLEDGE = 7
    MEMORY_PARITY_ERROR = 8
    GATEWAY_PATH_UNAVAILABLE = 10
    GATEWAY_TARGET_FAILED_TO_RESPOND = 11


# A gateway sends these in place of a device that it cannot reach.
GATEWAY_EXCEPTIONS = (ExceptionCode.GATEWAY_PATH_UNAVAILABLE, ExceptionCode.GATEWAY_TARGET_FAILED_TO_RESPOND)

# These mean "not now", so the same request may succeed later.
PASSING_EXCEPTIONS = (ExceptionCode.ACKNOWLEDGE, ExceptionCode.BUSY, *GATEWAY_EXCEPTIONS)
