"""The JSON Schema, as an independent validator reads it, and the page that is written from it."""

import copy
import tomllib

import jsonschema
import pytest

from hil.catalog.index import starting_points
from hil.report.key_reference import key_reference
from hil.rigfile.json_schema import rig_json_schema
from tests.hil.devices import PI, run_theirs
from tests.support import EXAMPLES, ROOT

RIG_FILES = [*starting_points().values(), *sorted(EXAMPLES.glob("*.toml"))]
COLUMN = tomllib.loads(starting_points()["column"].read_text("utf-8"))


@pytest.fixture(scope="module")
def validator():
    schema = rig_json_schema()
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


def test_every_rig_file_that_we_ship_is_valid(validator):
    for path in RIG_FILES:
        errors = validator.iter_errors(tomllib.loads(path.read_text("utf-8")))
        assert [f"{error.json_path}: {error.message}" for error in errors] == [], path.name


def test_a_misspelt_key_or_a_wrong_type_is_invalid(validator):
    mistakes = [
        ((), "sample_time", 6),
        (("plant",), "model", "transfer"),
        (("plant",), "den", [1, 1]),
        (("loops", "top", "controller"), "kpp", 1),
        (("signals", "top"), "range", [1]),
        (("require", 0), "within", "1 s"),
    ]
    for path, key, value in mistakes:
        table = rig = copy.deepcopy(COLUMN)
        for step in path:
            table = table[step]
        table[key] = value
        assert not validator.is_valid(rig), key


def test_the_page_of_keys_is_up_to_date(validator):
    page = (ROOT / "docs" / "rig-keys.md").read_text("utf-8")
    assert page == key_reference(validator.schema) + "\n", "run: hil schema --markdown > docs/rig-keys.md"


def test_the_blank_rig_tests_a_device_as_it_stands():
    controller = PI(gain=1.5, integral_time_s=50, limits=(-50, 50))

    def program(setpoint, process_value, **_):
        return {"output": 50 + controller(setpoint - process_value)}

    result = run_theirs(program, {}, ("setpoint", "process_value", "output"), starting_points()["third-party"])
    assert result.passed, result.problems
