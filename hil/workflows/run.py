"""A whole run, from a rig file to a verdict and its files. The command and the pytest plugin both use it."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from hil.analysis.verdict import judge, unmeasured
from hil.core.progress import Progress
from hil.core.result import Result
from hil.rigfile.load import blaming, build_rig, read_rig
from hil.rigfile.objects import with_systems
from hil.storage.folder import TRACE, claim_folder, explaining, write_outputs
from hil.workflows.execute import INTERRUPTED, Plan, execute, plan
from targets.errors import TargetError


def run(
    rig: str | os.PathLike[str],
    *,
    target: str | None = None,
    out: str | os.PathLike[str] | None = None,
    seed: int = 0,
    speed: float | None = None,
    overrides: Mapping[str, Any] | None = None,
    plant: Any = None,
    controller: Any = None,
) -> Result:
    """Design, build, load, test and judge. `rig` is a TOML file or a built-in name.

    `overrides` maps dotted keys to values, like `--set`. `plant` and `controller` take python-control
    systems in place of the file's. With no `out`, no file is written. Wrong input raises `InputError`;
    a test that could not be done gives the verdict "error".
    """
    folder = None if out is None else claim_folder(Path(out))
    with explaining(folder):
        loaded = build_rig(with_systems(read_rig(rig), plant=plant, controller=controller), overrides)
        result = run_plan(plan(loaded, target, seed, speed), folder, Progress())
    if any(problem.startswith(INTERRUPTED) for problem in result.problems):
        raise KeyboardInterrupt
    return result


def run_plan(planned: Plan, folder: Path | None, progress: Progress) -> Result:
    """`folder` has been claimed."""
    try:
        with contextlib.ExitStack() as stack, blaming(planned.rig.origin.source):
            trace = stack.enter_context((folder / TRACE).open("w", encoding="utf-8")) if folder else None
            record = execute(planned, trace, progress)
        result = judge(planned.rig, record)
    except TargetError as error:
        record, result = None, unmeasured(planned.rig, str(error))
    return replace(result, report=write_outputs(folder, planned, record, result)) if folder else result
