"""The STM32F411's USART2 and TIM2. The clock gates and the port accept anything."""

from __future__ import annotations

from targets.runners.emulator.board import Board, Peripheral

# The 4 KB page in which each peripheral lies. The names are those of ST's reference manual, RM0383.
_TIM2_PAGE = 0x40000000
_USART2_PAGE = 0x40004000
_GPIOA_PAGE = 0x40020000
_RCC_PAGE = 0x40023000

# Offsets in those pages: the timer's count, and the USART's status and data registers.
_TIM2_CNT = 0x24
_USART2_SR = 0x400
_USART2_DR = 0x404

# Status bits: a byte has come, the last byte has gone, and the transmitter can take another.
_RXNE = 0x20
_TC = 0x40
_TXE = 0x80


def peripherals(board: Board) -> list[Peripheral]:
    """Return the chip's peripherals, wired to the board."""

    def read_usart(_engine: object, offset: int, _size: int, _data: object) -> int:
        if offset == _USART2_SR:
            # Sending takes no time.
            return _TC | _TXE | (_RXNE if board.has_byte() else 0)
        return board.receive() if offset == _USART2_DR else 0

    def write_usart(_engine: object, offset: int, _size: int, value: int, _data: object) -> None:
        if offset == _USART2_DR:
            board.send(value)

    def read_timer(_engine: object, offset: int, _size: int, _data: object) -> int:
        return board.ticks() if offset == _TIM2_CNT else 0

    return [
        Peripheral(_TIM2_PAGE, read_timer),
        Peripheral(_USART2_PAGE, read_usart, write_usart),
        Peripheral(_GPIOA_PAGE),
        Peripheral(_RCC_PAGE),
    ]
