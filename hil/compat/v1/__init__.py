"""Format 1, as hilrig 0.1.0 wrote and judged it: whether a run's or a campaign's traces support its results.

This folder is frozen. Its arithmetic, defaults and messages are those of the release, its mistakes included, so never
correct one here. It imports only the standard library, numpy, scipy and pydantic. It parses data, and never designs,
imports or runs anything that a rig file names.
"""

from hil.compat.v1.audit import audit
from hil.compat.v1.findings import Findings
from hil.compat.v1.members import Unsupported, folder_members

__all__ = ["Findings", "Unsupported", "audit", "folder_members"]
