import hashlib
import io
import json
import os
import shutil
import stat
import subprocess
import sys
import warnings
import zipfile
from functools import partial

import numpy as np
import pytest

import hil
from hil.cli.commands.evidence import keygen
from hil.core.errors import InputError
from hil.workflows.evidence import archive, keys
from hil.workflows.evidence.archive import SIGNATURE, SUMS, Rejected
from hil.workflows.evidence.package import certify, check_contents
from targets.errors import TargetError
from tests.hil.campaigns import TANK, campaign, threads
from tests.support import need, run_hil


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A key, and the evidence of a pass, of a failure and of a campaign in which one run fails."""
    home = tmp_path_factory.mktemp("evidence")
    keys.generate(home / "key")
    hil.run(TANK, target="stm32f4", out=home / "pass", overrides={"description": "<script>&"})
    hil.run(TANK, out=home / "fail", overrides={"loop.gain": 2})
    with threads() as scheduler:
        campaign(home / "many", scheduler, 2, {"campaign.box": {"loop.gain": [1, 2]}}, ["host"])
    for name in ("pass", "fail", "many"):
        shutil.copy(home / "key", home / name)
        certify(home / name, home / "key", home / f"{name}.zip")
    return home


def verify(path, key):
    with archive.signed_members(path, partial(keys.has_signed, keys.read_public(key))) as members:
        return check_contents(members)


def unpacked(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def repacked(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file, warnings.catch_warnings(action="ignore"):
        for name, content in members:
            file.writestr(name, content)
    return path


def verify_signed_anew(home, folder, members):
    """What the holder of the key could do."""
    kept = {name: partial(bytes, content) for name, content in members.items() if name not in (SUMS, SIGNATURE)}
    archive.write_archive(folder / "anew.zip", kept, keys.read_private(home / "key").sign)
    return verify(folder / "anew.zip", home / "key.pub")


def edited(content, change):
    change(document := json.loads(content))
    return json.dumps(document).encode()


def test_a_key_is_private_and_is_never_overwritten(home):
    before = (home / "key").read_bytes()
    assert stat.S_IMODE((home / "key").stat().st_mode) == 0o600
    with pytest.raises(InputError, match="never overwritten"):
        keys.generate(home / "key")
    with pytest.raises(InputError, match="is not evidence"):
        certify(home / "pass", home / "key", home / "key")
    assert (home / "key").read_bytes() == before
    with pytest.raises(InputError, match="no Ed25519 private key"):
        keys.read_private(home / "key.pub")
    with pytest.raises(InputError, match="no Ed25519 public key"):
        keys.read_public(home / "key")


def test_without_cryptography_it_says_what_to_install(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "cryptography", None)
    with pytest.raises(TargetError, match="pip install cryptography"):
        keygen(tmp_path / "key")


def test_the_evidence_holds_what_ran_and_says_what_was_emulated(home):
    members, found = unpacked(home / "pass.zip"), verify(home / "pass.zip", home / "key.pub")
    assert found.result.passed
    assert {"rig-as-run.toml", "trace.csv", "report.html", "firmware/stm32f4/law.c"} <= set(members)
    assert not any(b"PRIVATE KEY" in content for content in members.values())
    front, target = members["index.html"].decode(), json.loads(members["result.json"])["target"]
    wanted = [target["identity"], target["image_sha256"], "emulated by Unicorn", "no conformance", np.__version__]
    wanted += ["the scenario, ticks 180 to 239", "&lt;script&gt;&amp;"]
    assert [text for text in wanted if text not in front] == []


@pytest.mark.parametrize("name", ["fail", "many"])
def test_a_failure_is_recorded_as_one(home, name):
    assert verify(home / f"{name}.zip", home / "key.pub").result.verdict == "fail"
    assert b"PASS" not in unpacked(home / f"{name}.zip")["index.html"]


def test_a_run_that_never_started_is_recorded_as_an_error(home, tmp_path):
    hil.run(TANK, target="rtu:/nonexistent/port", out=tmp_path)
    certify(tmp_path, home / "key", tmp_path / "error.zip")
    assert verify(tmp_path / "error.zip", home / "key.pub").result.verdict == "error"


def test_any_member_that_is_changed_missing_or_duplicated_is_named(home, tmp_path):
    members = unpacked(home / "many.zip")
    assert verify(repacked(tmp_path / "t.zip", members.items()), home / "key.pub").campaign[1].runs == 2
    for name, content in members.items():
        changed = (members | {name: content[:-1] + bytes([content[-1] ^ 1])}).items()
        missing = [pair for pair in members.items() if pair[0] != name]
        for pairs in (changed, missing, [*members.items(), (name, content)]):
            with pytest.raises(Rejected, match=name):
                verify(repacked(tmp_path / "t.zip", pairs), home / "key.pub")


@pytest.mark.parametrize("name", ["notes.txt", "../outside.txt", "firmware/"])
def test_an_added_member_is_named(home, tmp_path, name):
    path = repacked(tmp_path / "t.zip", [*unpacked(home / "pass.zip").items(), (name, b"")])
    with pytest.raises(Rejected, match=f"{name}: has been added"):
        verify(path, home / "key.pub")


def test_damage_to_the_zip_itself_is_rejected(home, tmp_path):
    whole = (home / "pass.zip").read_bytes()
    middle = len(whole) // 3
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for content in (whole + b"more", b"more" + whole, whole[:-100], flipped):
        (tmp_path / "t.zip").write_bytes(content)
        with pytest.raises(Rejected):
            verify(tmp_path / "t.zip", home / "key.pub")


def test_another_key_is_rejected(home, tmp_path):
    keys.generate(tmp_path / "other")
    with pytest.raises(Rejected, match="another key"):
        verify(home / "pass.zip", tmp_path / "other.pub")


def test_a_zip_past_the_limit_is_refused_unread(home, tmp_path, monkeypatch):
    path = repacked(tmp_path / "t.zip", [("zeros", bytes(2_000_000))])
    monkeypatch.setattr(archive, "MAX_BYTES", 1_000_000)
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(InputError, match="unpacks to 2,000,000 bytes"):
        verify(path, home / "key.pub")


@pytest.mark.parametrize(
    ("zipped", "name", "change"),
    [
        ("fail", "result.json", lambda d: d.update(verdict="pass")),
        ("fail", "result.json", lambda d: d["requirements"].pop(0)),
        ("fail", "evidence.json", lambda d: d.update(verdict="pass")),
        ("pass", "result.json", lambda d: d["requirements"][0].update(value=d["requirements"][0]["value"] + 1e-6)),
        ("pass", "result.json", lambda d: d["metrics"].update({"margins.phase_deg": None})),
        ("pass", "result.json", lambda d: d["target"].update(physical=True)),
        ("pass", "build.json", lambda d: d.update(images={})),
        ("many", "result.json", lambda d: d.update(verdict="pass")),
        ("many", "result.json", lambda d: d["campaign"].update(pass_rate_lower=0.9)),
        ("many", "runs/000002/result.json", lambda d: d.update(verdict="pass")),
        ("many", "campaign.json", lambda d: d["axes"][0].update(high=3)),
    ],
)
def test_a_signed_claim_that_the_traces_do_not_support_is_named(home, tmp_path, zipped, name, change):
    members = unpacked(home / f"{zipped}.zip")
    with pytest.raises(Rejected, match=name):
        verify_signed_anew(home, tmp_path, members | {name: edited(members[name], change)})


@pytest.mark.parametrize("name", ["index.html", "report.html", "junit.xml", "trace.csv", "result.json"])
def test_a_signed_member_from_a_better_run_is_named(home, tmp_path, name):
    with pytest.raises(Rejected, match=name):
        verify_signed_anew(home, tmp_path, unpacked(home / "fail.zip") | {name: unpacked(home / "pass.zip")[name]})


def test_signed_sources_of_other_firmware_or_a_dropped_run_are_named(home, tmp_path):
    members = unpacked(home / "many.zip")
    with pytest.raises(Rejected, match=r"firmware/law\.c"):
        verify_signed_anew(home, tmp_path, members | {"firmware/law.c": b""})
    shorter = edited(members["campaign.json"], lambda d: d["points"].pop())
    with pytest.raises(Rejected, match="runs/000002"):
        verify_signed_anew(home, tmp_path, members | {"campaign.json": shorter})


def test_the_last_digits_may_differ_between_computers(home, tmp_path):
    def nudge(document):
        document["metrics"]["margins.gain_db"] *= 1 + 1e-13

    members = unpacked(home / "pass.zip")
    members["result.json"] = edited(members["result.json"], nudge)
    assert verify_signed_anew(home, tmp_path, members).result.passed


def test_a_record_of_python_objects_is_not_loaded(home, tmp_path):
    np.savez(packed := io.BytesIO(), format=np.array(1, object))
    with pytest.raises(Rejected, match=r"record\.npz.*allow_pickle"):
        verify_signed_anew(home, tmp_path, unpacked(home / "pass.zip") | {"record.npz": packed.getvalue()})


def test_an_edited_or_unfinished_folder_is_not_signed(home, tmp_path):
    folder = shutil.copytree(home / "fail", tmp_path / "run")
    (folder / "result.json").write_bytes(
        edited((folder / "result.json").read_bytes(), lambda d: d.update(verdict="pass"))
    )
    with pytest.raises(InputError, match="verdict is given as 'pass', and the traces give 'fail'"):
        certify(folder, home / "key", tmp_path / "t.zip")
    with pytest.raises(InputError):
        hil.run(TANK, out=folder, overrides={"nonsense": 1})
    with pytest.raises(InputError, match="no finished run"):
        certify(folder, home / "key", tmp_path / "t.zip")
    assert not (tmp_path / "t.zip").exists()


PLANT = """
import pathlib
pathlib.Path(__file__).with_name("imported").touch()

class Tank:
    def __init__(self, sample_time_s):
        self.temperature = 0.0
    def read(self):
        return {"temperature": self.temperature}
    def step(self, valve):
        self.temperature += 0.05 * (valve - self.temperature)
"""


def test_the_users_plant_is_packed_and_never_run(home, tmp_path):
    (tmp_path / "tank.py").write_text(PLANT)
    plant = {"model": "python", "source": f"{tmp_path}/tank.py:Tank", "input": "valve", "output": "temperature"}
    hil.run(TANK, out=tmp_path / "run", overrides={"plant": plant})
    (tmp_path / "imported").unlink()
    certify(tmp_path / "run", home / "key", tmp_path / "t.zip")
    assert verify(tmp_path / "t.zip", home / "key.pub").result.passed
    assert unpacked(tmp_path / "t.zip")["plant/source.py"].decode() == PLANT
    assert not (tmp_path / "imported").exists()


def test_openssl_checks_the_signature_and_makes_keys_that_sign(home, tmp_path):
    openssl = partial(subprocess.run, executable=need("openssl"), cwd=tmp_path, capture_output=True, check=True)
    openssl(["openssl", "genpkey", "-algorithm", "ed25519", "-out", "theirs"])
    openssl(["openssl", "pkey", "-in", "theirs", "-pubout", "-out", "theirs.pub"])
    certify(home / "pass", tmp_path / "theirs", tmp_path / "t.zip")
    members = unpacked(tmp_path / "t.zip")
    for name in (SUMS, SIGNATURE):
        (tmp_path / name).write_bytes(members.pop(name))
    check = ["openssl", "pkeyutl", "-verify", "-pubin", "-rawin", "-in", SUMS, "-sigfile", SIGNATURE, "-inkey"]
    assert [openssl([*check, key], check=False).returncode for key in ("theirs.pub", home / "key.pub")] == [0, 1]
    lines = [f"{hashlib.sha256(content).hexdigest()}  {name}" for name, content in members.items()]
    assert (tmp_path / SUMS).read_text().splitlines() == lines


@pytest.mark.slow
def test_the_commands_give_their_statuses_and_verify_writes_nothing(home, tmp_path):
    (empty := tmp_path / "empty").mkdir()
    assert run_hil("keygen", "other", cwd=tmp_path).returncode == 0
    assert run_hil("certify", home / "fail", "--key", "other", "--out", "fail.zip", cwd=tmp_path).returncode == 0
    env = dict.fromkeys(("HOME", "TMPDIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"), str(empty))
    for zipped, key, status, word in [
        (home / "pass.zip", home / "key.pub", 0, "PASS"),
        (tmp_path / "fail.zip", tmp_path / "other.pub", 1, "FAIL"),
        (home / "pass.zip", tmp_path / "other.pub", 1, "REJECTED"),
        (home / "key.pub", home / "key.pub", 2, "not a zip"),
    ]:
        done = run_hil("verify", zipped, "--key", key, cwd=empty, env=env)
        assert (done.returncode, word in done.stdout + done.stderr) == (status, True)
    assert os.listdir(empty) == []
