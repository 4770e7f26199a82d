"""What `hil identify` writes and prints."""

from __future__ import annotations

import re
import shlex
from pathlib import Path
from typing import Any

import tomli_w

from hil.core.report_items import Table
from hil.report.logged import write_findings, write_trace
from hil.report.terminal import print_result, print_table, say
from hil.workflows.identify import RIG_FILE, Findings

_HEADER = """\
# Written by `hil identify`. The plant and the uncertainty weight come from a log, and hold only
# over the range that it covers. Check the signals' ranges and the requirements before you rely on them.
"""

# A list of numbers or strings, as tomli_w writes it: one item a line.
_FLAT_LIST = re.compile(r'\[\n((?: +[-\d"].*,\n)+) *\]')


def finish(folder: Path, log: Path, findings: Findings) -> int:
    """Write the rig files, the trace, the report and the verdict, and print them. Return the exit status."""
    if findings.rig:
        for name, tables in {RIG_FILE: findings.rig, **findings.candidates}.items():
            (folder / name).write_text(rig_text(tables), "utf-8")
    write_trace(folder, findings.result.trace)
    title = f"{log.name}: identification"
    result = write_findings(folder, title, findings.lead, findings.report_items, findings.result, {"log": str(log)})
    for line in findings.lead:
        say(line)
    for item in findings.report_items:
        if isinstance(item, Table):
            print_table(item)
    print_result(result)
    if findings.rig:
        say(f"Next: hil run {shlex.quote(str(folder / RIG_FILE))}")
    return result.status


def rig_text(tables: dict[str, Any]) -> str:
    """Write TOML with each innermost list on one line, so that a matrix reads as one."""

    def one_line(match: re.Match[str]) -> str:
        return "[" + re.sub(r"\n +", " ", match[1].strip()).removesuffix(",") + "]"

    return _HEADER + _FLAT_LIST.sub(one_line, tomli_w.dumps(tables))
