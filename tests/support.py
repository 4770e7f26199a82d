"""What tests in every folder use."""

import json
import os
import shutil
import subprocess
import sys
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


def run_hil(*arguments, cwd, timeout=280, env=None):
    """The command, as a user runs it. A traceback is never an acceptable answer."""
    done = subprocess.run(
        [*HIL, *map(str, arguments)],
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=timeout,
        env=os.environ | (env or {}),
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


def read_result(folder):
    return json.loads((Path(folder) / "result.json").read_text("utf-8"))


def design_of(source, overrides=None):
    """The firmware design of a rig that has one case."""
    from hil.rigfile.load import load_rig
    from hil.workflows.design import design

    return design(load_rig(source, overrides).setup(""))
