"""What tests in every folder use."""

import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
HIL = [sys.executable, "-P", "-m", "hil"]


def lack(reason):
    """Skip for want of a tool, unless `.ci/run` should have installed it."""
    (pytest.fail if os.environ.get("HIL_TESTS_NEED_ALL") else pytest.skip)(reason)


def need(program, package=None):
    """The path of a program from a system package."""
    return shutil.which(program) or lack(f"needs {program}: apt-get install {package or program}")


def run_hil(*arguments, cwd, timeout=280, env=None, from_scratch=False):
    """Run the command in a process of its own. A traceback is never an acceptable answer.

    To save time the process is forked from one that has done the imports, unless the test is about how it starts.
    """
    arguments = [str(argument) for argument in arguments]
    starts_workers = arguments[:1] == ["campaign"]
    if from_scratch or env or starts_workers or "forkserver" not in multiprocessing.get_all_start_methods():
        environment = os.environ | (env or {})
        done = subprocess.run(
            [*HIL, *arguments], cwd=cwd, capture_output=True, text=True, timeout=timeout, env=environment
        )
    else:
        done = _run_forked(arguments, cwd, timeout)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def _run_forked(arguments, cwd, timeout):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.warm_start"])
    with tempfile.NamedTemporaryFile("r") as output, tempfile.NamedTemporaryFile("r") as errors:
        process = context.Process(target=_command, args=(arguments, cwd, dict(os.environ), (output.name, errors.name)))
        process.start()
        process.join(timeout)
        if process.is_alive():
            process.kill()
            raise subprocess.TimeoutExpired(arguments, timeout)
        return subprocess.CompletedProcess(arguments, process.exitcode, output.read(), errors.read())


def _command(*arguments):
    from tests.warm_start import run_command

    run_command(*arguments)


def read_result(folder):
    return json.loads((Path(folder) / "result.json").read_text("utf-8"))


def design_of(source, overrides=None):
    """The firmware design of a rig that has one case."""
    from hil.rigfile.load import load_rig
    from hil.workflows.design import design

    return design(load_rig(source, overrides).setup(""))
