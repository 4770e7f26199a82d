"""Linear algebra on one thread, so that a rig's coefficients do not depend on how many cores design them.

BLAS adds in another order on another number of threads. One changed bit would change the firmware's identity.
"""

from __future__ import annotations

import functools
import importlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import ThreadpoolController

# The limit holds for the whole process, so one design must not lift it while another runs.
_LOCK = threading.RLock()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit numpy's and SciPy's BLAS to one thread inside the `with` block."""
    with _LOCK, _libraries().limit(limits=1, user_api="blas"):
        yield


@functools.cache
def _libraries() -> ThreadpoolController:
    # Only a loaded library can be limited, and SciPy has a BLAS of its own.
    importlib.import_module("scipy.linalg")
    return ThreadpoolController()
