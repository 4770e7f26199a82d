"""The pytest plugin: the `hil` fixture, `--hil-target`, and a test for each requirement of a `*.rig.toml` file.

Importing it loads nothing of the rig, so it costs nothing in a project that does not use it.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from hil.core.result import Result


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("hil", "hardware in the loop")
    group.addoption("--hil-target", action="append", metavar="T", help="Run rigs on this target. Repeatable.")
    group.addoption("--hil-out", metavar="DIR", help="Keep each run's report and results under this folder.")


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if "hil_target" in metafunc.fixturenames and (targets := metafunc.config.getoption("hil_target")):
        metafunc.parametrize("hil_target", list(dict.fromkeys(targets)))


def pytest_collect_file(file_path: Path, parent: pytest.Collector) -> RigFile | None:
    return RigFile.from_parent(parent, path=file_path) if file_path.name.endswith(".rig.toml") else None


@pytest.fixture
def hil_target() -> str | None:
    """Each `--hil-target` in turn. With none, None: the rig file's own."""
    return None


@pytest.fixture(name="hil")
def hil_fixture(request: pytest.FixtureRequest, hil_target: str | None) -> Callable[..., Result]:
    """`hil.run`, on this test's target. A rig's path may be relative to the test's file."""
    runs = 0

    def run(rig: str | os.PathLike[str], **options: Any) -> Result:
        from hil.workflows.run import run

        nonlocal runs
        runs += 1
        beside, out = request.path.parent / rig, _folder(request.config, request.node.nodeid, runs)
        options = {"target": hil_target, "out": out} | options
        result = run(beside if beside.is_file() else rig, **options)
        if result.verdict == "error":
            pytest.fail(f"The test could not be done: {'; '.join(result.problems)}", pytrace=False)
        return result

    return run


def _folder(config: pytest.Config, *parts: object) -> Path | None:
    name = re.sub(r"[^\w.-]+", "-", "-".join(str(part) for part in parts if part))
    return config.invocation_params.dir / out / name if (out := config.getoption("hil_out")) else None


class RigFile(pytest.File):
    """Run once for each target, when its first test asks."""

    def collect(self) -> Iterator[RequirementTest]:
        from hil.core.errors import InputError
        from hil.rigfile.load import load_rig

        try:
            ids = [requirement.id for requirement in load_rig(self.path).require]
        except InputError as error:
            raise self.CollectError(str(error)) from error
        if not ids:
            raise self.CollectError(f"{self.path}: has no [[require]], so there is nothing to pass")
        self._results: dict[str | None, Result | str] = {}
        for target in dict.fromkeys(self.config.getoption("hil_target") or [None]):
            for requirement in ids:
                name = f"{requirement}[{target}]" if target else requirement
                yield RequirementTest.from_parent(self, name=name, requirement=requirement, target=target)

    def result(self, target: str | None) -> Result | str:
        """Or why there is none."""
        from hil.core.errors import InputError
        from hil.workflows.run import run

        if target not in self._results:
            # If a time-out ends the run, the other tests of it fail at once.
            self._results[target] = "the run was cut short"
            try:
                self._results[target] = run(self.path, target=target, out=_folder(self.config, self.nodeid, target))
            except InputError as error:
                self._results[target] = str(error)
        return self._results[target]


class RequirementTest(pytest.Item):
    def __init__(self, *, requirement: str, target: str | None, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._requirement, self._target = requirement, target

    def runtest(self) -> None:
        assert isinstance(self.parent, RigFile)
        result = self.parent.result(self._target)
        if isinstance(result, str):
            pytest.fail(f"The test could not be done: {result}", pytrace=False)
        check = next(check for check in result.requirements if check.id == self._requirement)
        self.user_properties += [(check.metric, check.value), ("limit", check.limit)]
        # What fails the whole run, such as an unstable loop, fails each of its tests.
        problems = [str(check)] * (check.verdict != "pass") + list(result.problems_beyond_requirements)
        if problems:
            pytest.fail("\n".join(problems), pytrace=False)

    def repr_failure(self, excinfo: pytest.ExceptionInfo[BaseException], style: Any = None) -> Any:
        return str(excinfo.value) if excinfo.errisinstance(pytest.fail.Exception) else super().repr_failure(excinfo)

    def reportinfo(self) -> tuple[Path, int, str]:
        return self.path, 0, f"{self.path.name}: {self.name}"
