"""Where the stored samples of format 1 are, and what is needed to make and run them."""

import socket
import subprocess
import sys
import zipfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.support import EXAMPLES

FORMAT_1 = Path(__file__).parent / "1"
SAMPLES = FORMAT_1 / "samples"


def slow(*names):
    """Mark these samples, as a test's parameters, to be left out of `make test`."""
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


def stored_folder(name, parent):
    """Unpack a sample's output folder into `parent`, and give its path."""
    with zipfile.ZipFile(SAMPLES / f"{name}-folder.zip") as archive:
        archive.extractall(parent / name)
    return parent / name


@contextmanager
def example_device():
    """Run the example of a third-party device, and give its address."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
    with subprocess.Popen([sys.executable, EXAMPLES / "pi_device.py", str(port)]) as device:
        try:
            yield f"tcp://127.0.0.1:{port}"
        finally:
            device.kill()
