"""Modbus to an emulated chip's UART, in board time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from targets.device import LinkCounts, Wire
from targets.errors import NoReply
from targets.links.modbus.client import Client
from targets.links.modbus.framing import RtuFraming
from targets.links.settings import LinkSettings

if TYPE_CHECKING:
    from targets.runners.emulator.board import Board

# The serial-line standard separates frames by 3.5 characters, and by no less than 1.75 ms.
_GAP_CHARACTERS = 3.5
_SHORTEST_GAP_S = 0.00175

# A chip that is starting is looked at this often.
_BOOT_POLL_S = 0.005


def await_receiver(board: Board, uarts: Sequence[str], boot_s: float) -> list[str]:
    """Run the board until one of these UARTs can receive, and return all that then can."""
    deadline_s = board.now() + boot_s
    while not any(map(board.character_s, uarts)):
        if board.now() > deadline_s:
            raise NoReply(
                f"the device did not answer within {boot_s:g} s of board time: the firmware did not switch on the "
                f"receiver of {' or '.join(uarts)}{board.gating_hint()}"
            )
        board.sleep(_BOOT_POLL_S)
    # The rest of its start-up may switch on others.
    board.sleep(_BOOT_POLL_S)
    return [uart for uart in uarts if board.character_s(uart)] or list(uarts)


def frame_gap_s(board: Board, uart: str) -> float:
    """Return the silence that must separate frames, at the rate that the firmware has set."""
    return max(_GAP_CHARACTERS * board.character_s(uart), _SHORTEST_GAP_S)


def board_client(
    board: Board, settings: LinkSettings, wrap: Callable[[Wire], Wire] | None = None, uart: str | None = None
) -> Client:
    """Return a Modbus master on one of the board's UARTs, once that can receive."""
    uart = uart or board.model.uart
    board.plug(uart)
    await_receiver(board, [uart], settings.boot_s)
    counts = LinkCounts()
    framing = RtuFraming(wrap(board) if wrap else board, settings.unit, counts, frame_gap_s(board, uart))
    return Client(framing, counts, settings, board)
