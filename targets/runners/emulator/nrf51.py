"""The nRF51822's UART0 and TIMER0. The clock and the port accept anything."""

from __future__ import annotations

from targets.runners.emulator.board import Board, Peripheral

_EVENTS_RXDRDY, _EVENTS_TXDRDY, _RXD, _TXD, _CC0 = 0x108, 0x11C, 0x518, 0x51C, 0x540


def peripherals(board: Board) -> list[Peripheral]:
    def read_uart(_: object, offset: int, *__: object) -> int:
        if offset == _EVENTS_RXDRDY:
            return board.has_byte()
        return board.receive() if offset == _RXD else offset == _EVENTS_TXDRDY

    def write_uart(_: object, offset: int, __: int, value: int, *___: object) -> None:
        if offset == _TXD:
            board.send(value)

    return [
        Peripheral(0x40000000),
        Peripheral(0x40002000, read_uart, write_uart),
        Peripheral(0x40008000, lambda _, offset, *__: board.ticks() if offset == _CC0 else 0),
        Peripheral(0x50000000),
    ]
