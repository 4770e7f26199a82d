"""Things that are slow to make, kept on disk under a hash of everything that shapes them."""

from __future__ import annotations

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import platformdirs

# Each file starts with the SHA-256 of the rest, so that damage shows.
_DIGEST_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    """Return the folder that `HIL_CACHE` names, or else the user's cache folder on this operating system."""
    return Path(os.environ.get("HIL_CACHE") or platformdirs.user_cache_dir("hilrig", appauthor=False))


def cached(kind: str, key: str, make: Callable[[], bytes]) -> bytes:
    """Return what `make` gave for this key before, or else call it and store the result.

    A damaged or unwritable cache only costs time. Processes need no lock, because a file appears whole or not at all.

    Args:
        kind: The name of a folder in the cache.
        key: Everything that the result depends on.
        make: Computes the result.
    """
    path = cache_folder() / kind / hashlib.sha256(key.encode()).hexdigest()
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        content = stored[_DIGEST_BYTES:]
        if stored.startswith(hashlib.sha256(content).digest()):
            return content
    content = make()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, path)
    return content
