"""The `hil` command. Each module of `hil.cli.commands` adds its own subcommands."""

from __future__ import annotations

import gc
import importlib
import io
import os
import pkgutil
import sys
import traceback

import typer

from hil.cli import commands
from hil.core.errors import ExitStatus, InputError
from plant_sim.plant import SimulationError
from targets.errors import SetupError, TargetError
from targets.system.interrupts import treat_stop_requests_as_ctrl_c

_HELP = """Test fixed-point controllers and observers against a simulated process.

Exit status: 0 passed, 1 failed, 2 wrong input, 3 the test could not be done.
"""

# Typer turns Ctrl-C into this status.
_TYPER_INTERRUPTED = 130

# Importing the numerical libraries makes a million lasting objects, which Python's default of 700 scans over and over.
_ALLOCATIONS_PER_COLLECTION = 100_000


def application() -> typer.Typer:
    """Gather the subcommands."""
    app = typer.Typer(
        help=_HELP, add_completion=True, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(app)
    return app


def main() -> None:
    """Run the command, and turn each kind of error into its exit status."""
    # The matrices are small: threads only cost time, and a busy one would disturb the loop's timing.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    treat_stop_requests_as_ctrl_c()
    try:
        application()(prog_name="hil")
    except SystemExit as ending:
        if ending.code == _TYPER_INTERRUPTED:
            _end(ExitStatus.NOT_DONE, "interrupted")
        raise
    except (InputError, SetupError) as error:
        _end(ExitStatus.BAD_INPUT, str(error))
    except (TargetError, SimulationError, OSError) as error:
        _end(ExitStatus.NOT_DONE, str(error))
    except KeyboardInterrupt:
        _end(ExitStatus.NOT_DONE, "interrupted")
    except Exception:
        # Python's own status would be 1, which here means that the device failed.
        _end(ExitStatus.NOT_DONE, f"{traceback.format_exc()}This is a defect in hilrig, and no verdict on the device.")
    finally:
        # The process is ending, so collecting what the libraries hold would only delay the prompt.
        gc.freeze()


def _end(status: ExitStatus, message: str) -> None:
    from hil.report.terminal import say

    say(f"error: {message}", "red", error=True)
    sys.exit(int(status))
