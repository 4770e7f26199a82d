"""The STM32F411's USART2 and TIM2. The clock gates and the port accept anything."""

from __future__ import annotations

from targets.runners.emulator.board import Board, Peripheral

_SR, _DR, _CNT = 0x400, 0x404, 0x24
_RXNE, _TC_AND_TXE = 0x20, 0xC0


def peripherals(board: Board) -> list[Peripheral]:
    def read_usart(_: object, offset: int, *__: object) -> int:
        if offset == _SR:
            return _TC_AND_TXE | _RXNE * board.has_byte()
        return board.receive() if offset == _DR else 0

    def write_usart(_: object, offset: int, __: int, value: int, *___: object) -> None:
        if offset == _DR:
            board.send(value)

    return [
        Peripheral(0x40000000, lambda _, offset, *__: board.ticks() if offset == _CNT else 0),
        Peripheral(0x40004000, read_usart, write_usart),
        Peripheral(0x40020000),
        Peripheral(0x40023000),
    ]
