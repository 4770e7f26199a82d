"""The first release, taken from this repository's history, to measure beside today's."""

from __future__ import annotations

import atexit
import functools
import io
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path

COMMIT = "31511aadb892184020a4e926017663d5c6ca4f3c"


@functools.cache
def first_release() -> dict[str, str]:
    """Unpack it, and return the environment in which `python -m hil` is that release. It has its own cache."""
    folder = Path(tempfile.mkdtemp(prefix="hilrig-first-release-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    archive = subprocess.run(
        ["git", "archive", COMMIT], cwd=Path(__file__).parent.parent, capture_output=True, check=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return {"PYTHONPATH": str(folder), "HIL_CACHE": str(folder / "cache")}
