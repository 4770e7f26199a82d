import codecs
import re
import tomllib

import pytest

import hil
from hil.rigfile.document import parse_overrides
from hil.rigfile.load import load_rig
from tests.hil.loops import OWN
from tests.support import read_result, run_hil
from tests.targets.bench_device import VENDOR

TEXT = OWN.read_text("utf-8").replace('unit = "K"', 'unit = "°C"')
FLOAT = {"address": 1, "type": "float32"}


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.encode("utf-16"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("cp1252"),
    ],
    ids=["BOM", "CRLF", "UTF-16", "UTF-16 BE", "UTF-16 unmarked", "ANSI"],
)
def test_a_file_as_windows_saves_it_reads_the_same(content, tmp_path):
    (tmp_path / "rig.toml").write_bytes(content)
    assert load_rig(tmp_path / "rig.toml").document.tables == tomllib.loads(TEXT)


@pytest.mark.parametrize(
    ("source", "overrides", "message"),
    [
        (OWN, {"loop.gian": 2}, "loop.gian: unknown key. Did you mean gain?"),
        (OWN, {"plant.dealy": "1 s"}, "plant.dealy: unknown key. Did you mean delay?"),
        (OWN, {"plant.model": "transferfunction"}, "Did you mean transfer-function?"),
        (OWN, {"sample_time": 2}, "sample_time: 2 is not a duration"),
        (OWN, {"loop.delay": "-1 s"}, "loop.delay: '-1 s' is negative"),
        (OWN, {"loop.gain": float("nan")}, "loop.gain: should be a finite number"),
        (OWN, {"loop.gain": True}, "loop.gain: should be a valid number"),
        (OWN, {"format": 3}, "format: is 3"),
        (OWN, {"scenario.duration": "2e9 s"}, "scenario.duration: is 1,000,000,000 ticks. The limit is 2 to 5,000,000"),
        ("digester", {"model.N": 100000}, "model.N: should be less than or equal to 40"),
        ("digester", {"plant.vf": -1}, "plant.vf: must be above 0"),
        (OWN, {"plant.delay": "1000 d"}, "plant.delay: is 43,200,000 ticks"),
        (OWN, {"controller.num": [1, 2, 3]}, "controller.num: the transfer function is improper"),
        (OWN, {"controller.num": [1e18], "controller.den": [1]}, "does not fit in fixed point"),
        (OWN, {"signals.valve.range": [1, 1]}, "signals.valve.range: [1, 1] must run from low to high"),
        (OWN, {"signals.valve": None}, "signals.valve: is missing"),
        (OWN, {"signals.valv": {"range": [0, 1]}}, "signals.valv: the plant has no such signal. Did you mean valve?"),
        (OWN, {"plant.input": "=cmd()"}, "cannot be a name"),
        (OWN, {"require.R1.metric": "margins.gain"}, "require.0.metric: this rig has no metric margins.gain. Did"),
        (OWN, {"require.R1.min": None}, "needs a limit"),
        (OWN, {"require.R1.id": "R2"}, "require.1.id: 'R2' is used twice"),
        (OWN, {"require.R1.window": ["0 s", "1 min"]}, "takes no window"),
        (OWN, {"require.R3.window": ["10 min", "30 min"]}, "require.2.window: must cover"),
        (OWN, {"require": []}, "there is nothing to pass"),
        (OWN, {"fault": [{"kind": "bias", "signal": "temperature"}]}, "fault.0.value: a bias fault needs it"),
        (OWN, {"fault": [{"kind": "reset", "at": "1 h"}]}, "fault.0.at: is after the scenario's last tick"),
        (OWN, {"fault": [{"kind": "absent", "signal": "valve"}]}, "fault.0.signal: "),
        (OWN, {"target.device": "stm32"}, "Did you mean stm32f4?"),
        (OWN, {"target.device": "tcp://localhost:99999"}, "target.device: "),
        (VENDOR, {"target.registers.temperature": FLOAT}, "registers.setpoint: float32 at 0 overlaps temperature at 1"),
        (VENDOR, {"target.handshake.done": 11}, "registers.valve: float32 at 10 overlaps done at 11"),
        (VENDOR, {"target.registers.valve.address": 400001}, "4xxxx"),
        (VENDOR, {"target.registers.valve.address": 65535}, "outside 0 to 65535"),
        (VENDOR, {"target.registers.valve": None}, "target.registers.valve: is missing"),
        (VENDOR, {"target.registers.setpoint": None}, "target.registers.setpoint: is missing"),
        (VENDOR, {"target.registers.setpoint.table": "input"}, "must be a holding register"),
    ],
)
def test_a_wrong_rig_is_refused_with_file_key_and_cause_before_anything_is_sent(source, overrides, message):
    with pytest.raises(hil.InputError, match=f"^{re.escape(str(source))}: .*{re.escape(message)}"):
        hil.run(source, overrides=overrides)


def test_letters_in_an_unknown_code_page_are_not_guessed(tmp_path):
    (tmp_path / "rig.toml").write_bytes(TEXT.replace("own-controller", "Варка").encode("cp1251"))
    with pytest.raises(hil.InputError, match="line 3 is not UTF-8"):
        load_rig(tmp_path / "rig.toml")


def test_set_takes_toml_or_plain_text():
    parsed = parse_overrides(["loop.gain=1.3", "loop.delay=50 min", "a.b = false", "c=[1, 2]"])
    assert parsed == {"loop.gain": 1.3, "loop.delay": "50 min", "a.b": False, "c": [1, 2]}
    with pytest.raises(hil.InputError, match="KEY=VALUE"):
        parse_overrides(["loop.gain"])


def test_a_wrong_file_is_status_2_and_no_earlier_pass_is_left_standing(tmp_path):
    (tmp_path / "rig.toml").write_text("name = ")
    for name in ("result.json", "junit.xml", "report.html", "trace.csv"):
        (tmp_path / name).write_text("pass")
    done = run_hil("run", "rig.toml", "--out", ".", cwd=tmp_path)
    assert done.returncode == 2
    assert "rig.toml: is not valid TOML" in done.stderr
    assert read_result(tmp_path)["verdict"] == "error"
    assert "<error" in (tmp_path / "junit.xml").read_text()
    assert not (tmp_path / "report.html").exists()
    run_hil("run", "rig.toml", "--out", ".", cwd=tmp_path)
    assert (tmp_path / "result.json.previous").read_text() == "pass"


def test_init_writes_a_copy_and_overwrites_nothing(tmp_path):
    assert run_hil("init", "digester", cwd=tmp_path).returncode == 0
    assert load_rig(tmp_path / "digester.toml").sha256 == load_rig("digester").sha256
    (tmp_path / "mine.toml").write_text("mine")
    assert run_hil("init", "digester", "mine.toml", cwd=tmp_path).returncode == 2
    assert (tmp_path / "mine.toml").read_text() == "mine"
