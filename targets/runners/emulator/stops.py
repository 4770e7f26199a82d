"""Why an emulated board stops, and how to tell the user."""

from __future__ import annotations

from enum import IntEnum, auto


class Stop(IntEnum):
    """What ended a run. The C code has each of these as `STOP_NAME`."""

    NONE = 0
    RESET_REQUEST = auto()
    UNMODELLED_REGISTER = auto()
    UNMODELLED_SETTING = auto()
    BAD_CLOCK = auto()
    WATCHDOG = auto()
    STACK_OVERFLOW = auto()
    LOCKUP = auto()
    BAD_READ = auto()
    BAD_WRITE = auto()
    BAD_JUMP = auto()
    BAD_RETURN = auto()
    UNALIGNED = auto()
    UNDEFINED_INSTRUCTION = auto()
    BREAKPOINT = auto()
    FPU_OFF = auto()
    MASKED_SVC = auto()
    NO_HANDLER = auto()


_HARD_FAULT_CAUSES = {
    Stop.LOCKUP: "its fault handler faulted too, which locks the processor up",
    Stop.BAD_READ: "it read from {address:#010x}, where there is no memory",
    Stop.BAD_WRITE: "it wrote to {address:#010x}, where there is no RAM",
    Stop.BAD_JUMP: "it jumped to {address:#010x}, where there is no Thumb code",
    Stop.BAD_RETURN: "a handler returned to a damaged stack frame",
    Stop.UNALIGNED: "it made an unaligned access that this processor does not allow",
    Stop.UNDEFINED_INSTRUCTION: "it reached an instruction that this processor does not have",
    Stop.BREAKPOINT: "it reached a breakpoint instruction, and there is no debugger",
    Stop.FPU_OFF: "it used the FPU without enabling that in SCB_CPACR",
    Stop.MASKED_SVC: "it called SVC while that was masked",
    Stop.NO_HANDLER: "the vector table has no handler for exception {address}",
}


def crash_text(stop: Stop, place: str, address: int) -> str:
    """Say how the firmware crashed, at a place that `Program.place_of` has named."""
    if stop is Stop.WATCHDOG:
        return f"the watchdog reset the chip while the firmware was in {place}"
    if stop is Stop.STACK_OVERFLOW:
        return f"the firmware had a stack overflow in {place}: the stack grew below {address:#010x}"
    return f"the firmware had a hard fault in {place}: {_HARD_FAULT_CAUSES[stop].format(address=address)}"
