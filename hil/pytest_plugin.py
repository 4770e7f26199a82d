"""The pytest plugin: the `hil` fixture, `--hil-target`, and a test for each requirement of a `*.rig.toml` file.

Importing it loads nothing of the rig, so it costs nothing in a project that does not use it.
"""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from hil.core.result import Result

_NOT_DONE = "The test could not be done"


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add `--hil-target` and `--hil-out`."""
    group = parser.getgroup("hil", "hardware in the loop")
    group.addoption("--hil-target", action="append", metavar="T", help="Run rigs on this target. Repeatable.")
    group.addoption("--hil-out", metavar="DIR", help="Keep each run's report and results under this folder.")


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    """Repeat each test that uses a rig for each `--hil-target`."""
    if "hil_target" in metafunc.fixturenames and (targets := metafunc.config.getoption("hil_target")):
        metafunc.parametrize("hil_target", list(dict.fromkeys(targets)))


def pytest_collect_file(file_path: Path, parent: pytest.Collector) -> RigFile | None:
    """Collect each `*.rig.toml`."""
    return RigFile.from_parent(parent, path=file_path) if file_path.name.endswith(".rig.toml") else None


@pytest.fixture
def hil_target() -> str | None:
    """Give each `--hil-target` in turn. With none it gives None, for the rig file's own."""
    return None


@pytest.fixture(name="hil")
def hil_fixture(request: pytest.FixtureRequest, hil_target: str | None) -> Callable[..., Result]:
    """Give `hil.run`, on this test's target. A rig's path may be relative to the test's file."""
    run_numbers = itertools.count(1)

    def run_on_target(rig: str | os.PathLike[str], **options: Any) -> Result:
        from hil.workflows.run import run

        beside_the_test = request.path.parent / rig
        options.setdefault("target", hil_target)
        options.setdefault("out", _folder(request.config, request.node.nodeid, next(run_numbers)))
        result = run(beside_the_test if beside_the_test.is_file() else rig, **options)
        if result.verdict == "error":
            pytest.fail(f"{_NOT_DONE}: {'; '.join(result.problems)}", pytrace=False)
        return result

    return run_on_target


class RigFile(pytest.File):
    """A rig file. It holds its cases or, if it has no `[cases]`, its tests."""

    def collect(self) -> Iterator[RigCase | RequirementTest]:
        """Read the file. Nothing is designed or run yet."""
        from hil.core.errors import InputError
        from hil.rigfile.load import load_rig

        try:
            setups = load_rig(self.path).setups()
        except InputError as error:
            raise self.CollectError(str(error)) from error
        for setup in setups:
            ids = [requirement.id for requirement in (*setup.schema.require, *setup.section.require)]
            if not ids:
                place = f"{self.path}: cases.{setup.name}" if setup.name else self.path
                raise self.CollectError(f"{place}: has no [[require]], so there is nothing to pass")
            if setup.name:
                yield RigCase.from_parent(self, name=setup.name, requirement_ids=ids)
            else:
                yield from _requirement_tests(self, None, ids)


class RigCase(pytest.Collector):
    """One entry of a rig file's `[cases]`."""

    def __init__(self, *, requirement_ids: Sequence[str], **arguments: Any) -> None:
        """Take the ids of its requirements, the file's own among them."""
        super().__init__(**arguments)
        self._requirement_ids = requirement_ids

    def collect(self) -> Iterator[RequirementTest]:
        """Make its tests."""
        return _requirement_tests(self, self.name, self._requirement_ids)


class _SharedRun:
    """One case on one target. It is run once, when the first of its tests asks."""

    def __init__(self, path: Path, case: str | None, target: str | None, out: Path | None) -> None:
        self._path = path
        self._case = case
        self._target = target
        self._out = out
        self._outcome: Result | str | None = None

    def outcome(self) -> Result | str:
        """Return its result, or why there is none."""
        from hil.core.errors import InputError
        from hil.workflows.run import run

        if self._outcome is None:
            # If a time-out ends the run, its other tests fail at once.
            self._outcome = "the run was cut short"
            try:
                self._outcome = run(self._path, case=self._case, target=self._target, out=self._out)
            except InputError as error:
                self._outcome = str(error)
        return self._outcome


class RequirementTest(pytest.Item):
    """One requirement of one case, on one target."""

    def __init__(self, *, requirement_id: str, run: _SharedRun, **arguments: Any) -> None:
        """Take the run that the tests of this case and target share."""
        super().__init__(**arguments)
        self._requirement_id = requirement_id
        self._run = run

    def runtest(self) -> None:
        """Fail unless the requirement holds. What fails the whole case, such as an unstable loop, fails it too."""
        result = self._run.outcome()
        if isinstance(result, str):
            pytest.fail(f"{_NOT_DONE}: {result}", pytrace=False)
        check = next(check for check in result.requirements if check.id == self._requirement_id)
        self.user_properties += [(check.metric, check.value), ("limit", check.limit)]
        problems = [] if check.verdict == "pass" else [str(check)]
        problems += result.problems_beyond_requirements
        if problems:
            pytest.fail("\n".join(problems), pytrace=False)

    def repr_failure(self, excinfo: pytest.ExceptionInfo[BaseException], style: Any = None) -> Any:
        """Show a failure's message with no traceback."""
        return str(excinfo.value) if excinfo.errisinstance(pytest.fail.Exception) else super().repr_failure(excinfo)

    def reportinfo(self) -> tuple[Path, int, str]:
        """Name the test in the heading of its failure."""
        name = f"{self.parent.name}/{self.name}" if isinstance(self.parent, RigCase) else self.name
        return self.path, 0, f"{self.path.name}: {name}"


def _requirement_tests(parent: pytest.Collector, case: str | None, ids: Sequence[str]) -> Iterator[RequirementTest]:
    for target in dict.fromkeys(parent.config.getoption("hil_target") or [None]):
        run = _SharedRun(parent.path, case, target, _folder(parent.config, parent.nodeid, target))
        for requirement_id in ids:
            name = f"{requirement_id}[{target}]" if target else requirement_id
            yield RequirementTest.from_parent(parent, name=name, requirement_id=requirement_id, run=run)


def _folder(config: pytest.Config, *parts: object) -> Path | None:
    """Return where one run's files go, if `--hil-out` is given."""
    out = config.getoption("hil_out")
    name = re.sub(r"[^\w.-]+", "-", "-".join(str(part) for part in parts if part))
    return config.invocation_params.dir / out / name if out else None
