"""The output folder. From the moment that it is claimed, nothing in it reads as a pass until one is earned."""

from __future__ import annotations

import importlib.metadata
import json
import math
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import tomli_w

from hil.core.errors import InputError
from hil.core.result import Result

if TYPE_CHECKING:
    from hil.core.record import Record
    from hil.rigfile.rig import Rig
    from hil.workflows.execute import Plan

FORMAT = 1
RESULT, REPORT, JUNIT, TRACE = "result.json", "report.html", "junit.xml", "trace.csv"
RECORD, AS_RUN, BUILD = "record.npz", "rig-as-run.toml", "build.zip"
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def default_folder(name: str) -> Path:
    return Path("hil-out") / (re.sub(r"[^\w.-]+", "-", Path(name).name.removesuffix(".toml")).strip(".") or "rig")


def make_folder(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made: {error.strerror}") from error
    return folder


def claim_folder(folder: Path, names: Iterable[str] = (RESULT, REPORT, JUNIT, TRACE, RECORD, AS_RUN, BUILD)) -> Path:
    """Set an earlier run's files aside, as NAME.previous, and mark this run as unfinished."""
    make_folder(folder)
    try:
        # A mere notice that a run was refused must not push the last real result out.
        notices = (RESULT, JUNIT) if _is_notice(folder / RESULT) else ()
        for name in names:
            if name not in notices and (folder / name).exists():
                os.replace(folder / name, folder / f"{name}.previous")
        write_unfinished(folder, "the run did not finish")
    except OSError as error:
        raise InputError(f"{folder}: cannot hold the results: {error.strerror}") from error
    return folder


def _is_notice(path: Path) -> bool:
    try:
        document = json.loads(path.read_bytes())
        return bool(document["verdict"] == "error" and not document["requirements"] and "rig" not in document)
    except (OSError, ValueError, KeyError, TypeError):
        return False


def write_as_run(folder: Path, rig: Rig) -> None:
    (folder / AS_RUN).write_text(tomli_w.dumps(rig.origin.document), "utf-8")


def write_unfinished(folder: Path | None, cause: str) -> None:
    if folder:
        write_verdict(folder, "hil", Result("error", (), {}, (cause,)))


@contextmanager
def explaining(folder: Path | None) -> Iterator[None]:
    """If the input turns out wrong, a claimed folder's verdict says why."""
    try:
        yield
    except InputError as error:
        write_unfinished(folder, str(error))
        raise


def write_outputs(folder: Path, plan: Plan, record: Record | None, result: Result) -> Path:
    """Gives the report's path. The verdict is written last."""
    from hil.core.record import save_record
    from hil.report.run import run_report
    from hil.workflows.evidence.build import build_files, write_build

    details: dict[str, Any] = {"rig": plan.rig.name, "seed": plan.seed, "speed": plan.speed}
    details["target"] = asdict(record.facts.target) if record else {"name": plan.target}
    write_as_run(folder, plan.rig)
    if record:
        save_record(record, folder / RECORD)
        write_build(folder / BUILD, build_files([plan]))
        details["started"] = record.facts.started
    (folder / REPORT).write_text(run_report(plan, record, result), "utf-8")
    write_verdict(folder, plan.rig.name, result, details)
    return folder / REPORT


def write_verdict(folder: Path, name: str, result: Result, details: dict[str, Any] | None = None) -> None:
    """`junit.xml`, then `result.json`."""
    (folder / JUNIT).write_bytes(_junit(name, result))
    document = {
        "format": FORMAT,
        "verdict": result.verdict,
        "problems": result.problems,
        "notes": result.notes,
        "requirements": [asdict(check) for check in result.requirements],
        "metrics": result.metrics,
        "uncertainty": result.uncertainty,
        "hilrig": importlib.metadata.version("hilrig"),
    }
    write_json(folder / RESULT, document | (details or {}))


def write_json(path: Path, document: Any) -> None:
    """Whole or not at all. JSON has no infinity, so that is null too."""
    partial = path.with_name(f"{path.name}.partial")
    partial.write_text(json.dumps(_plain(document), indent=2, allow_nan=False) + "\n", "utf-8")
    os.replace(partial, path)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return None if not math.isfinite(value) else int(value) if value.is_integer() and abs(value) < 2**53 else value
    return value


def _junit(name: str, result: Result) -> bytes:
    """A case for each requirement, and one more for what went wrong beyond them."""
    cases = [(check.id, check.verdict, str(check)) for check in result.requirements]
    if beyond := result.problems_beyond_requirements:
        cases.append(("run", result.verdict, "; ".join(beyond)))
    verdicts = [case[1] for case in cases]
    counts = {"tests": len(cases), "failures": verdicts.count("fail"), "errors": verdicts.count("error")}
    totals, name = {key: str(count) for key, count in counts.items()}, _NOT_XML.sub("\ufffd", name)
    root = ElementTree.Element("testsuites", totals)
    suite = ElementTree.SubElement(root, "testsuite", totals, name=name)
    for label, verdict, message in cases:
        case = ElementTree.SubElement(suite, "testcase", classname=name, name=_NOT_XML.sub("\ufffd", label))
        message = _NOT_XML.sub("\ufffd", message)
        if verdict == "pass":
            ElementTree.SubElement(case, "system-out").text = message
        else:
            ElementTree.SubElement(case, "failure" if verdict == "fail" else "error", message=message)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True))
