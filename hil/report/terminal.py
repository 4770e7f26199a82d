"""What the terminal shows. Text is printed as it is: no markup, and no control character."""

from __future__ import annotations

import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table as Grid
from rich.text import Text

from hil.core.progress import Progress, Status
from hil.core.report_items import Table
from hil.core.result import Result

_COLOURS = {"pass": "green", "fail": "red", "error": "yellow"}
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_LOG_EVERY_S = 5.0


def plain(text: str, style: str = "") -> Text:
    return Text(_CONTROL.sub("?", text), style)


def say(text: str, style: str = "", *, error: bool = False) -> None:
    Console(stderr=error).print(plain(text, style), soft_wrap=True)


def print_table(table: Table, styles: Sequence[str] = ()) -> None:
    grid = Grid(box=box.SIMPLE_HEAD, show_header=bool(table.header), show_edge=False, pad_edge=False)
    for name in table.header or [""] * max(map(len, table.rows), default=0):
        grid.add_column(plain(name), overflow="fold")
    for number, row in enumerate(table.rows):
        grid.add_row(*map(plain, row), style=styles[number] if styles else None)
    console = Console()
    say(f"\n{table.title}" if table.title else "", "bold")
    # In a log or a pipe, a row stays on one line.
    (console if console.is_terminal else Console(width=200)).print(grid)


def print_result(result: Result) -> None:
    from hil.report.page import value_text

    rows = tuple(
        (
            c.id,
            c.metric,
            c.limit,
            value_text(c.value, c.metric, c.uncertainty),
            c.verdict.replace("error", "no verdict"),
        )
        for c in result.requirements
    )
    if rows:
        styles = ["" if check.verdict == "pass" else _COLOURS[check.verdict] for check in result.requirements]
        print_table(Table("", rows, ("id", "metric", "limit", "measured", "result")), styles)
        say("")
    for note in result.notes:
        say(note, "dim")
    for problem in result.problems:
        say(f"- {problem}", _COLOURS[result.verdict])
    say(
        result.verdict.upper() + (f"  Report: {result.report}" if result.report else ""),
        f"bold {_COLOURS[result.verdict]}",
    )


class _View(Progress):
    """Drawn from the loop's own thread, between ticks, so that it never delays an exchange."""

    def __init__(self, live: Live) -> None:
        self._live, self._logged_at = live, time.monotonic()

    def say(self, text: str) -> None:
        self._live.console.print(plain(text), soft_wrap=True)

    def show(self, status: Status) -> None:
        count = f"{status.done:,}" + (f" of {status.total:,}" if status.total else "")
        line = f"{status.stage}: tick {count}, {status.missed} missed, {status.retries} retries"
        values = "  ".join(f"{name} {value:.4g}" for name, value in status.signals.items())
        if self._live.console.is_terminal:
            bar = ProgressBar(status.total, status.done, width=50)
            self._live.update(Group(plain(line), plain(values, "dim"), bar), refresh=True)
        elif time.monotonic() - self._logged_at > _LOG_EVERY_S:
            self._logged_at = time.monotonic()
            self.say(f"{line}; {values}")


@contextmanager
def live_progress() -> Iterator[Progress]:
    with Live(console=Console(), auto_refresh=False, transient=True) as live:
        yield _View(live)
