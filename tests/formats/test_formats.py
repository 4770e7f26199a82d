"""Files from every released format still open. `make.py` says where they come from."""

import json
import tomllib
from functools import partial
from pathlib import Path

import pytest

from hil.core.errors import InputError
from hil.rigfile.load import load_rig
from hil.storage.result_file import read_json, stored_result
from hil.workflows.evidence import keys
from hil.workflows.evidence.archive import signed_members
from hil.workflows.evidence.package import check_contents
from hil.workflows.execute import plan

pytestmark = pytest.mark.parametrize("home", sorted(Path(__file__).parent.glob("[0-9]*")), ids=lambda path: path.name)


def test_the_rig_file(home):
    assert tomllib.loads((home / "rig.toml").read_text())["format"] == int(home.name)
    assert plan(load_rig(home / "rig.toml")).wiring.actuator == "valve"
    with pytest.raises(InputError, match="format: is 999"):
        load_rig(home / "rig.toml", {"format": 999})


def test_the_result(home):
    document = read_json((home / "result.json").read_bytes())
    result = stored_result(document)
    assert result.passed
    assert result.requirements[0].value == pytest.approx(10.891, abs=0.02)
    with pytest.raises(ValueError, match="format 999"):
        read_json(json.dumps(document | {"format": 999}).encode())


@pytest.mark.parametrize("kind", ["run", "campaign"])
def test_the_evidence(home, kind):
    with signed_members(home / f"{kind}.zip", partial(keys.has_signed, keys.read_public(home / "key.pub"))) as members:
        assert json.loads(members["evidence.json"]())["kind"] == kind
        assert check_contents(members).result.passed
