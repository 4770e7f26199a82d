"""The nRF51822's UART0 and TIMER0. The clock and the port accept anything."""

from __future__ import annotations

from targets.runners.emulator.board import Board, Peripheral

# The addresses and names are those of the nRF51 Series Reference Manual.
_CLOCK = 0x40000000
_UART0 = 0x40002000
_TIMER0 = 0x40008000
_GPIO = 0x50000000

# Offsets in the UART: a byte has come, a byte has gone, and the two data registers.
_EVENTS_RXDRDY = 0x108
_EVENTS_TXDRDY = 0x11C
_RXD = 0x518
_TXD = 0x51C

# The offset of the timer's first capture register.
_CC0 = 0x540


def peripherals(board: Board) -> list[Peripheral]:
    """Return the chip's peripherals, wired to the board."""

    def read_uart(_engine: object, offset: int, _size: int, _data: object) -> int:
        if offset == _EVENTS_RXDRDY:
            return board.has_byte()
        if offset == _RXD:
            return board.receive()
        # Sending takes no time.
        return 1 if offset == _EVENTS_TXDRDY else 0

    def write_uart(_engine: object, offset: int, _size: int, value: int, _data: object) -> None:
        if offset == _TXD:
            board.send(value)

    def read_timer(_engine: object, offset: int, _size: int, _data: object) -> int:
        return board.ticks() if offset == _CC0 else 0

    return [
        Peripheral(_CLOCK),
        Peripheral(_UART0, read_uart, write_uart),
        Peripheral(_TIMER0, read_timer),
        Peripheral(_GPIO),
    ]
