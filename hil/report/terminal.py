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
from hil.core.result import Check, Result, Verdict
from hil.report.values import value_text, verdict_text

_COLOURS = {"pass": "green", "fail": "red", "error": "yellow"}
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")

# In a log or a pipe, a row stays on one line, and progress is a line now and then.
_LOG_WIDTH = 200
_LOG_EVERY_S = 5.0

_BAR_WIDTH = 50


def plain(text: str, style: str = "") -> Text:
    """Make text that can neither be read as markup nor move the cursor."""
    return Text(_CONTROL_CHARACTER.sub("?", text), style)


def say(text: str, style: str = "", *, error: bool = False) -> None:
    """Print a line, to standard error if `error` is set."""
    Console(stderr=error).print(plain(text, style), soft_wrap=True)


def print_table(table: Table, styles: Sequence[str] = ()) -> None:
    """Print a table, with a style for each row if any are given."""
    grid = Grid(box=box.SIMPLE_HEAD, show_header=bool(table.header), show_edge=False, pad_edge=False)
    for name in table.header or [""] * max(map(len, table.rows), default=0):
        grid.add_column(plain(name), overflow="fold")
    for number, row in enumerate(table.rows):
        grid.add_row(*map(plain, row), style=styles[number] if styles else None)
    say(f"\n{table.title}" if table.title else "", "bold")
    console = Console()
    if not console.is_terminal:
        console = Console(width=_LOG_WIDTH)
    console.print(grid)


def print_result(result: Result) -> None:
    """Print each requirement, each case's verdict, the notes and the problems, and last of all the verdict."""
    if result.requirements:
        rows = tuple(map(_requirement_row, result.requirements))
        styles = [_row_style(check.verdict) for check in result.requirements]
        print_table(Table("", rows, ("id", "metric", "limit", "measured", "result")), styles)
    if result.cases:
        rows = tuple((name, verdict_text(case.verdict)) for name, case in result.cases.items())
        print_table(Table("", rows, ("case", "result")), [_row_style(case.verdict) for case in result.cases.values()])
    if result.requirements or result.cases:
        say("")
    for note in result.notes:
        say(note, "dim")
    colour = _COLOURS[result.verdict]
    # A broken requirement is among these, with its note: for one over time, the first time and the values there.
    for problem in result.problems:
        say(f"- {problem}", colour)
    report = f"  Report: {result.report}" if result.report else ""
    say(result.verdict.upper() + report, f"bold {colour}")


@contextmanager
def live_progress() -> Iterator[Progress]:
    """Show a run's progress while the block lasts."""
    with Live(console=Console(), auto_refresh=False, transient=True) as live:
        yield _LiveProgress(live)


def _requirement_row(check: Check) -> tuple[str, ...]:
    measured = value_text(check.value, check.metric, check.uncertainty)
    if check.time_s is not None:
        measured += f", first at {check.time_s:.12g} s"
    return check.label, check.metric, check.limit, measured, verdict_text(check.verdict)


def _row_style(verdict: Verdict) -> str:
    return "" if verdict == "pass" else _COLOURS[verdict]


class _LiveProgress(Progress):
    """Drawn from the loop's own thread, between ticks, so that it never delays an exchange."""

    def __init__(self, live: Live) -> None:
        self._live = live
        self._logged_at = time.monotonic()

    def say(self, text: str) -> None:
        self._live.console.print(plain(text), soft_wrap=True)

    def show(self, status: Status) -> None:
        count = f"{status.ticks_done:,}"
        if status.ticks_expected:
            count += f" of {status.ticks_expected:,}"
        line = f"{status.stage}: tick {count}, {status.missed_deadlines} missed"
        line += "" if status.retries is None else f", {status.retries} retries"
        values = "  ".join(f"{name} {value:.4g}" for name, value in status.signals.items())
        if self._live.console.is_terminal:
            bar = ProgressBar(status.ticks_expected, status.ticks_done, width=_BAR_WIDTH)
            self._live.update(Group(plain(line), plain(values, "dim"), bar), refresh=True)
        elif time.monotonic() - self._logged_at > _LOG_EVERY_S:
            self._logged_at = time.monotonic()
            self.say(f"{line}; {values}")
