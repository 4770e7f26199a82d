"""The `hil` command. Each module of `hil.cli.commands` adds its own subcommands."""

from __future__ import annotations

import importlib
import io
import os
import pkgutil
import signal
import sys
import traceback

import typer

from hil.cli import commands
from hil.core.errors import BAD_INPUT, NOT_DONE, InputError
from targets.errors import SetupError, TargetError

_HELP = """Test fixed-point controllers and observers against a simulated process.

Exit status: 0 passed, 1 failed, 2 wrong input, 3 the test could not be done.
"""


def application() -> typer.Typer:
    app = typer.Typer(
        help=_HELP, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(app)
    return app


def _stop(*_: object) -> None:
    raise KeyboardInterrupt


def main() -> None:
    # The matrices are small: threads only cost time, and a busy one would disturb the loop's timing.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _stop)
    try:
        application()(prog_name="hil")
    except SystemExit as ending:
        # Typer turns an interruption into status 130.
        if ending.code == 130:
            _end(NOT_DONE, "interrupted")
        raise
    except (InputError, SetupError) as error:
        _end(BAD_INPUT, str(error))
    except (TargetError, OSError) as error:
        _end(NOT_DONE, str(error))
    except KeyboardInterrupt:
        _end(NOT_DONE, "interrupted")
    except Exception:
        # Python's own status would be 1, which here means that the device failed.
        _end(NOT_DONE, f"{traceback.format_exc()}This is a defect in hilrig, and no verdict on the device.")


def _end(status: int, message: str) -> None:
    from hil.report.terminal import say

    say(f"error: {message}", "red", error=True)
    sys.exit(status)
