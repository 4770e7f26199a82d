"""Recognising a board that hilrig 0.1.0 flashed. That release's identity was a hash of its C text."""

from __future__ import annotations

from firmware.emit.v1.c import emit_c
from firmware.kernel.identity import digest, identity
from firmware.kernel.program import Kernel


def first_release_sources(kernel: Kernel) -> dict[str, str]:
    """Generate `law.h` and `law.c` as the first release did for this kernel's rig."""
    return emit_c(kernel.first_release or kernel)


def first_release_identity(kernel: Kernel) -> int:
    """Compute the identity that the first release gave to this kernel's rig."""
    return digest("".join(first_release_sources(kernel).values()).encode())


def running_kernel(kernel: Kernel, reported_identity: int) -> Kernel | None:
    """Find what a device computes: this kernel, or the first release's for the same rig. None if it is neither."""
    if reported_identity == identity(kernel):
        return kernel
    if reported_identity == first_release_identity(kernel):
        return kernel.first_release or kernel
    return None
