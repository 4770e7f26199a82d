"""`junit.xml`: a suite for each case, and a test for each requirement."""

from __future__ import annotations

import re
from typing import NamedTuple
from xml.etree import ElementTree

from hil.core.result import Result, Verdict

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


class _Test(NamedTuple):
    name: str
    verdict: Verdict
    message: str


def junit_xml(rig_name: str, result: Result) -> bytes:
    """Write a result as JUnit XML."""
    by_suite = {f"{rig_name}.{name}": _tests(of_case) for name, of_case in result.cases.items()}
    by_suite = by_suite or {rig_name: _tests(result)}
    root = ElementTree.Element("testsuites", _totals([test for tests in by_suite.values() for test in tests]))
    for name, tests in by_suite.items():
        suite = ElementTree.SubElement(root, "testsuite", _totals(tests), name=_as_xml(name))
        for test in tests:
            element = ElementTree.SubElement(suite, "testcase", classname=_as_xml(name), name=_as_xml(test.name))
            if test.verdict == "pass":
                ElementTree.SubElement(element, "system-out").text = _as_xml(test.message)
            else:
                tag = "failure" if test.verdict == "fail" else "error"
                ElementTree.SubElement(element, tag, message=_as_xml(test.message))
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True))


def _tests(result: Result) -> list[_Test]:
    """One more test holds whatever went wrong beyond the requirements."""
    tests = [_Test(check.id, check.verdict, str(check)) for check in result.requirements]
    if beyond := result.problems_beyond_requirements:
        tests.append(_Test("run", result.verdict, "; ".join(beyond)))
    return tests


def _totals(tests: list[_Test]) -> dict[str, str]:
    verdicts = [test.verdict for test in tests]
    return {"tests": str(len(tests)), "failures": str(verdicts.count("fail")), "errors": str(verdicts.count("error"))}


def _as_xml(text: str) -> str:
    return _NOT_XML.sub("\ufffd", text)
