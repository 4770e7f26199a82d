"""`hil keygen`, `hil certify` and `hil verify`, on folders of today's format."""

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
from hil.workflows.evidence import archive, keys, package
from hil.workflows.evidence.archive import SIGNATURE, SUMS, Rejected
from targets.errors import TargetError
from tests.hil.workflows.campaigns import TANK, TWO_CASES, campaign, thread_cluster
from tests.support import need, run_hil

USERS_PLANT = """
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


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A key, and four folders with their evidence.

    They are a pass, a failure, a run of two cases, and a campaign of those cases whose first run fails.
    """
    home = tmp_path_factory.mktemp("evidence")
    keys.generate(home / "key")
    hil.run(TANK, target="stm32f4", out=home / "pass", overrides={"description": "<script>&"})
    hil.run(TANK, out=home / "fail", overrides={"loop.gain": 2})
    hil.run(TWO_CASES, out=home / "cases")
    with thread_cluster() as scheduler:
        campaign(home / "campaign", scheduler, 2, {"cases.tuned.require.margin": None}, ["host"], TWO_CASES)
    for name in ("pass", "fail", "cases", "campaign"):
        shutil.copy(home / "key", home / name)
        package.certify(home / name, home / "key", home / f"{name}.zip")
    return home


def verify(path, key):
    with archive.signed_members(path, partial(keys.has_signed, keys.read_public(key))) as members:
        package.rules_for(members)
        _, result = package.verify(members)
    return result


def certify_and_verify(home, folder):
    package.certify(folder, home / "key", folder / "evidence.zip")
    return verify(folder / "evidence.zip", home / "key.pub")


def refusal(home, folder):
    """Return why a folder is not signed."""
    with pytest.raises(hil.InputError) as caught:
        package.certify(folder, home / "key", folder / "evidence.zip")
    assert not (folder / "evidence.zip").exists()
    return str(caught.value)


def read_zip(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def write_zip(path, pairs):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file, warnings.catch_warnings(action="ignore"):
        for name, content in pairs:
            file.writestr(name, content)
    return path


def verify_signed_again(home, folder, members):
    """Sign changed evidence, as the holder of the key could."""
    kept = {name: partial(bytes, content) for name, content in members.items() if name not in (SUMS, SIGNATURE)}
    archive.write_archive(folder / "again.zip", kept, keys.read_private(home / "key").sign)
    return verify(folder / "again.zip", home / "key.pub")


def edited_json(content, change):
    document = json.loads(content)
    change(document)
    return json.dumps(document).encode()


def edit_text(path, before, after):
    text = path.read_text("utf-8")
    assert before in text
    path.write_text(text.replace(before, after), "utf-8")


def edit_record(path, change):
    """Call `change` on a record's arrays, among which its facts are parsed."""
    with np.load(path) as stored:
        arrays = dict(stored)
    arrays["facts"] = json.loads(arrays["facts"].tobytes())
    change(arrays)
    arrays["facts"] = np.frombuffer(json.dumps(arrays["facts"]).encode(), np.uint8)
    np.savez(path, **arrays)


def test_a_key_is_private_and_is_never_overwritten(home):
    before = (home / "key").read_bytes()

    with pytest.raises(hil.InputError, match="never overwritten"):
        keys.generate(home / "key")
    with pytest.raises(hil.InputError, match="is not evidence"):
        package.certify(home / "pass", home / "key", home / "key")

    assert (home / "key").read_bytes() == before
    assert stat.S_IMODE((home / "key").stat().st_mode) == 0o600


def test_one_half_of_a_key_is_not_taken_for_the_other(home):
    with pytest.raises(hil.InputError, match="no Ed25519 private key"):
        keys.read_private(home / "key.pub")
    with pytest.raises(hil.InputError, match="no Ed25519 public key"):
        keys.read_public(home / "key")


def test_without_cryptography_it_says_what_to_install(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "cryptography", None)

    with pytest.raises(TargetError, match="pip install cryptography"):
        keygen(tmp_path / "key")


def test_the_evidence_holds_what_ran_and_says_what_was_emulated(home):
    members = read_zip(home / "pass.zip")
    front_page = members["index.html"].decode()
    target = json.loads(members["result.json"])["target"]

    assert verify(home / "pass.zip", home / "key.pub").passed
    assert {"rig-as-run.toml", "trace.csv", "report.html", "firmware/stm32f4/law.c"} <= set(members)
    assert not any(b"PRIVATE KEY" in content for content in members.values())
    wanted = [target["identity"], target["image_sha256"], "emulated by Unicorn", "no conformance", np.__version__]
    wanted += ["the scenario, ticks 180 to 239", "&lt;script&gt;&amp;", "the rules of format 2"]
    assert [text for text in wanted if text not in front_page] == []


def test_the_evidence_shows_each_case(home):
    members = read_zip(home / "cases.zip")
    front_page = members["index.html"].decode()
    stored_cases = json.loads(members["result.json"])["cases"]

    assert list(verify(home / "cases.zip", home / "key.pub").cases) == ["tuned", "detuned"]
    assert json.loads(members["evidence.json"])["cases"] == {"tuned": "pass", "detuned": "pass"}
    for name, case in stored_cases.items():
        assert {f"{name}/trace.csv", f"{name}/record.npz", f"{name}/firmware/law.c"} <= set(members)
        assert f"Case {name}" in front_page
        assert case["target"]["identity"] in front_page


def test_a_run_of_one_chosen_case_is_certified(home, tmp_path):
    hil.run(TWO_CASES, case="detuned", out=tmp_path)

    assert certify_and_verify(home, tmp_path).passed


@pytest.mark.parametrize("name", ["fail", "campaign"])
def test_a_failure_is_recorded_as_one(home, name):
    assert verify(home / f"{name}.zip", home / "key.pub").verdict == "fail"
    assert b"PASS" not in read_zip(home / f"{name}.zip")["index.html"]


@pytest.mark.parametrize("rig", [TANK, TWO_CASES], ids=["one case", "two cases"])
def test_a_run_that_never_started_is_recorded_as_an_error(home, tmp_path, rig):
    hil.run(rig, target=f"rtu:{tmp_path}/no-port", out=tmp_path)

    assert certify_and_verify(home, tmp_path).verdict == "error"


def test_a_campaign_with_a_run_that_never_started_is_recorded_as_an_error(home, tmp_path):
    campaign(tmp_path, None, 1, targets=[f"rtu:{tmp_path}/no-port"], rig=TWO_CASES)

    assert certify_and_verify(home, tmp_path).verdict == "error"


def test_an_unstable_loop_is_found_again_from_its_record(home, tmp_path):
    """The loop's gain margin is 3.5, and it rests at zero, so only the test after the scenario shows anything."""
    at_rest = {"scenario.setpoint": 0, "fault": [], "require": [{"always": "abs(temperature) < 1"}]}
    hil.run(TANK, out=tmp_path, overrides={"loop.gain": 4, **at_rest})

    result = certify_and_verify(home, tmp_path)

    assert result.requirements[0].verdict == "pass"
    assert "unstable" in result.problems[0]
    path = tmp_path / "result.json"
    path.write_bytes(edited_json(path.read_bytes(), lambda result: result.update(verdict="pass", problems=[])))
    (tmp_path / "evidence.zip").unlink()
    assert "verdict is given as 'pass', and the traces give 'fail'" in refusal(home, tmp_path)


def test_a_baseline_is_judged_again_without_its_file(home, tmp_path):
    baseline = shutil.copy(home / "pass" / "trace.csv", tmp_path / "golden.csv")
    same = [{"signal": "temperature", "baseline": str(baseline), "tolerance": 0.01}]
    hil.run(TANK, out=tmp_path / "same", overrides={"require": same})
    hil.run(TANK, out=tmp_path / "other", overrides={"require": same, "loop.gain": 1.5})
    baseline.unlink()

    assert certify_and_verify(home, tmp_path / "same").passed
    assert certify_and_verify(home, tmp_path / "other").verdict == "fail"


def test_the_users_plant_is_packed_and_never_run(home, tmp_path):
    (tmp_path / "tank.py").write_text(USERS_PLANT)
    plant = {"model": "python", "source": f"{tmp_path}/tank.py:Tank", "input": "valve", "output": "temperature"}
    hil.run(TANK, out=tmp_path / "run", overrides={"plant": plant})
    (tmp_path / "imported").unlink()

    assert certify_and_verify(home, tmp_path / "run").passed
    assert read_zip(tmp_path / "run" / "evidence.zip")["plant/source.py"].decode() == USERS_PLANT
    assert not (tmp_path / "imported").exists()


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("pass", "rig-as-run.toml"),
        ("cases", "rig-as-run.toml"),
        ("campaign", "rig-as-run.toml"),
        ("campaign", "runs/000002/rig-as-run.toml"),
    ],
)
def test_a_rig_file_that_gained_even_a_comment_after_the_run_is_not_signed(home, tmp_path, name, file):
    folder = shutil.copytree(home / name, tmp_path / name)
    edit_text(folder / file, "[plant]", "[plant]  # checked")

    assert f"{file}: was edited after the run" in refusal(home, folder)


@pytest.mark.parametrize(("name", "witness"), [("pass", "record.npz"), ("campaign", "campaign.json")])
def test_an_edited_rig_file_is_not_signed_even_if_the_result_has_its_new_hash(home, tmp_path, name, witness):
    folder = shutil.copytree(home / name, tmp_path / name)
    rig_file = folder / "rig-as-run.toml"
    old_hash = hashlib.sha256(rig_file.read_bytes()).hexdigest()
    edit_text(rig_file, 'timeout = "10 s"', 'timeout = "1 s"')
    edit_text(folder / "result.json", old_hash, hashlib.sha256(rig_file.read_bytes()).hexdigest())

    why = refusal(home, folder)

    assert witness in why
    assert "rig-as-run.toml was edited after the run" in why


@pytest.mark.parametrize(
    ("name", "file", "before", "after", "complaint"),
    [
        ("fail", "result.json", '"verdict": "fail"', '"verdict": "pass"', "the traces give 'fail'"),
        ("cases", "result.json", '"seed": 0', '"seed": 1', "cases.detuned.seed is given as 1"),
        ("cases", "detuned/trace.csv", "\n0,0.0,", "\n0,0.5,", "detuned/trace.csv: valve differs"),
        ("cases", "detuned/trace.csv", "\n299,", "\n298,", "detuned/trace.csv: time_s differs"),
        ("campaign", "runs.csv", "1,fail", "1,pass", "runs.csv: differs"),
    ],
)
def test_a_file_that_does_not_follow_from_the_records_is_not_signed(
    home, tmp_path, name, file, before, after, complaint
):
    folder = shutil.copytree(home / name, tmp_path / name)
    edit_text(folder / file, before, after)

    assert complaint in refusal(home, folder)


@pytest.mark.parametrize(("name", "case"), [("cases", "detuned"), ("campaign", "runs/000001/detuned")])
def test_a_folder_that_lacks_a_case_is_not_signed(home, tmp_path, name, case):
    folder = shutil.copytree(home / name, tmp_path / name)
    shutil.rmtree(folder / case)

    assert f"{case}/record.npz: is missing" in refusal(home, folder)


@pytest.mark.parametrize(
    ("name", "one", "other", "complaint"),
    [
        ("cases", "tuned", "detuned", "is the record of the case 'detuned', and not of 'tuned'"),
        ("campaign", "runs/000001/tuned", "runs/000002/tuned", "was recorded with another rig file"),
        ("campaign", "runs/000001", "runs/000002", "is not the run that campaign.json puts there"),
    ],
)
def test_records_that_changed_places_are_not_signed(home, tmp_path, name, one, other, complaint):
    folder = shutil.copytree(home / name, tmp_path / name)
    (folder / one).rename(tmp_path / "aside")
    (folder / other).rename(folder / one)
    (tmp_path / "aside").rename(folder / other)

    assert complaint in refusal(home, folder)


RECORD_DAMAGE = {
    "no signal": (lambda record: record.pop("signal/temperature/true"), "lacks the signal temperature"),
    "no diagnostic": (lambda record: record.pop("diagnostic/latency_s"), "is damaged"),
    "short column": (lambda record: record.update({"signal/valve/true": np.zeros(3)}), "one for each tick"),
    "text": (lambda record: record.update({"signal/valve/true": np.array(["open"])}), "not all numbers"),
    "no seed": (lambda record: record["facts"].pop("seed"), "seed Field required"),
    "no segments": (lambda record: record["facts"].update(segments=[]), "segments cover 0 ticks"),
    "gap": (lambda record: record["facts"]["segments"].pop(1), "does not fit the others"),
    "endless period": (lambda record: record["facts"]["segments"][-1].update(period=10**12), "does not fit"),
    "other sample time": (lambda record: record["facts"].update(sample_time_s=1.0), "no record of the scenario"),
    "other device": (lambda record: record["facts"]["device"].update(outputs=[]), "its device does not fit"),
}


@pytest.mark.parametrize(("change", "complaint"), RECORD_DAMAGE.values(), ids=RECORD_DAMAGE)
def test_an_inconsistent_record_is_refused_in_words(home, tmp_path, change, complaint):
    folder = shutil.copytree(home / "fail", tmp_path / "run")
    edit_record(folder / "record.npz", change)

    why = refusal(home, folder)

    assert "record.npz: " in why
    assert complaint in why


@pytest.mark.parametrize("file", ["record.npz", "trace.csv", "build.zip", "result.json", "rig-as-run.toml"])
@pytest.mark.parametrize("share_kept", [0, 0.5])
def test_a_file_that_was_cut_short_is_named(home, tmp_path, file, share_kept):
    folder = shutil.copytree(home / "fail", tmp_path / "run")
    content = (folder / file).read_bytes()
    (folder / file).write_bytes(content[: int(share_kept * len(content))])

    assert f"{file}: " in refusal(home, folder)


def test_a_build_cannot_stand_in_for_a_result(home, tmp_path):
    folder = shutil.copytree(home / "fail", tmp_path / "run")
    with zipfile.ZipFile(folder / "build.zip", "a") as build:
        build.write(home / "pass" / "result.json", "result.json")

    assert "holds result.json, which is no part of a build" in refusal(home, folder)


def test_a_folder_whose_last_run_was_refused_is_not_signed(home, tmp_path):
    folder = shutil.copytree(home / "pass", tmp_path / "run")
    with pytest.raises(hil.InputError):
        hil.run(TANK, out=folder, overrides={"nonsense": 1})

    assert "no finished run" in refusal(home, folder)


def test_any_member_that_is_changed_missing_or_duplicated_is_named(home, tmp_path):
    members = read_zip(home / "campaign.zip")
    path = tmp_path / "evidence.zip"
    assert verify(write_zip(path, members.items()), home / "key.pub").verdict == "fail"

    for name, content in members.items():
        changed = (members | {name: content[:-1] + bytes([content[-1] ^ 1])}).items()
        missing = [pair for pair in members.items() if pair[0] != name]
        duplicated = [*members.items(), (name, content)]
        for pairs in (changed, missing, duplicated):
            with pytest.raises(Rejected, match=name):
                verify(write_zip(path, pairs), home / "key.pub")


@pytest.mark.parametrize("name", ["notes.txt", "../outside.txt", "firmware/"])
def test_an_added_member_is_named(home, tmp_path, name):
    path = write_zip(tmp_path / "evidence.zip", [*read_zip(home / "pass.zip").items(), (name, b"")])

    with pytest.raises(Rejected, match=f"{name}: has been added"):
        verify(path, home / "key.pub")


def test_damage_to_the_zip_itself_is_rejected(home, tmp_path):
    whole = (home / "pass.zip").read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 3] ^= 1

    for content in (whole + b"more", b"more" + whole, whole[:-100], flipped):
        (tmp_path / "evidence.zip").write_bytes(content)
        with pytest.raises(Rejected):
            verify(tmp_path / "evidence.zip", home / "key.pub")


def test_another_key_is_rejected(home, tmp_path):
    keys.generate(tmp_path / "other")

    with pytest.raises(Rejected, match="another key"):
        verify(home / "pass.zip", tmp_path / "other.pub")


def test_a_zip_past_the_limit_is_refused_unread(home, tmp_path, monkeypatch):
    path = write_zip(tmp_path / "evidence.zip", [("zeros", bytes(2_000_000))])
    monkeypatch.setattr(archive, "MAX_BYTES", 1_000_000)
    monkeypatch.delattr(zipfile.ZipFile, "open")

    with pytest.raises(hil.InputError, match="unpacks to 2,000,000 bytes"):
        verify(path, home / "key.pub")


def test_evidence_past_the_limit_on_members_is_not_written(home, tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "MAX_MEMBERS", 40)

    assert "limit of 40 members" in refusal(home, shutil.copytree(home / "campaign", tmp_path / "campaign"))


def raise_first_value(result):
    result["requirements"][0]["value"] += 1e-6


@pytest.mark.parametrize(
    ("evidence", "name", "change"),
    [
        ("fail", "result.json", lambda result: result.update(verdict="pass")),
        ("fail", "result.json", lambda result: result["requirements"].pop(0)),
        ("fail", "result.json", lambda result: result["problems"].pop()),
        ("fail", "evidence.json", lambda index: index.update(verdict="pass")),
        ("pass", "result.json", raise_first_value),
        ("pass", "result.json", lambda result: result["metrics"].update({"margins.phase_deg": None})),
        ("pass", "result.json", lambda result: result["target"].update(physical=True)),
        ("pass", "build.json", lambda build: build.update(images={})),
        ("cases", "result.json", lambda result: result["cases"].pop("detuned")),
        ("cases", "result.json", lambda result: result["cases"]["detuned"].update(verdict="fail")),
        ("campaign", "result.json", lambda result: result.update(verdict="pass")),
        ("campaign", "result.json", lambda result: result["campaign"].update(pass_rate_lower=0.9)),
        ("campaign", "evidence.json", lambda index: index["cases"].update(detuned="pass")),
        ("campaign", "runs/000001/result.json", lambda result: result.update(verdict="pass")),
        ("campaign", "campaign.json", lambda schedule: schedule["axes"][0].update(high=3)),
    ],
)
def test_a_signed_claim_that_the_records_do_not_support_is_named(home, tmp_path, evidence, name, change):
    members = read_zip(home / f"{evidence}.zip")
    members[name] = edited_json(members[name], change)

    with pytest.raises(Rejected, match=name):
        verify_signed_again(home, tmp_path, members)


@pytest.mark.parametrize("name", ["index.html", "report.html", "junit.xml", "trace.csv", "result.json", "record.npz"])
def test_a_signed_member_from_a_better_run_is_named(home, tmp_path, name):
    members = read_zip(home / "fail.zip")
    members[name] = read_zip(home / "pass.zip")[name]

    with pytest.raises(Rejected, match=name):
        verify_signed_again(home, tmp_path, members)


def test_signed_sources_of_another_cases_firmware_are_named(home, tmp_path):
    members = read_zip(home / "campaign.zip")
    members["detuned/firmware/law.c"] = members["tuned/firmware/law.c"]

    with pytest.raises(Rejected, match=r"detuned/firmware/law\.c"):
        verify_signed_again(home, tmp_path, members)


def test_a_signed_schedule_that_drops_a_run_is_rejected(home, tmp_path):
    members = read_zip(home / "campaign.zip")
    members["campaign.json"] = edited_json(members["campaign.json"], lambda schedule: schedule["points"].pop())

    with pytest.raises(Rejected, match="runs/000002"):
        verify_signed_again(home, tmp_path, members)


def test_evidence_of_a_newer_format_asks_for_an_upgrade(home, tmp_path):
    members = read_zip(home / "pass.zip")
    members["evidence.json"] = edited_json(members["evidence.json"], lambda index: index.update(format=999))

    with pytest.raises(hil.InputError, match=r"format 999.*Upgrade"):
        verify_signed_again(home, tmp_path, members)


def test_the_last_digits_may_differ_between_computers(home, tmp_path):
    def nudge(result):
        result["metrics"]["margins.gain_db"] *= 1 + 1e-13

    members = read_zip(home / "pass.zip")
    members["result.json"] = edited_json(members["result.json"], nudge)

    assert verify_signed_again(home, tmp_path, members).passed


def test_a_record_of_python_objects_is_not_loaded(home, tmp_path):
    pickled = io.BytesIO()
    np.savez(pickled, format=np.array(2, object))

    with pytest.raises(Rejected, match=r"record\.npz.*allow_pickle"):
        verify_signed_again(home, tmp_path, read_zip(home / "pass.zip") | {"record.npz": pickled.getvalue()})


def test_openssl_checks_the_signature_and_makes_keys_that_sign(home, tmp_path):
    def openssl(*arguments):
        return subprocess.run([need("openssl"), *arguments], cwd=tmp_path, capture_output=True).returncode

    assert openssl("genpkey", "-algorithm", "ed25519", "-out", "theirs") == 0
    assert openssl("pkey", "-in", "theirs", "-pubout", "-out", "theirs.pub") == 0
    package.certify(home / "pass", tmp_path / "theirs", tmp_path / "evidence.zip")
    members = read_zip(tmp_path / "evidence.zip")
    for name in (SUMS, SIGNATURE):
        (tmp_path / name).write_bytes(members.pop(name))

    check = ["pkeyutl", "-verify", "-pubin", "-rawin", "-in", SUMS, "-sigfile", SIGNATURE, "-inkey"]
    assert openssl(*check, "theirs.pub") == 0
    assert openssl(*check, home / "key.pub") == 1
    lines = [f"{hashlib.sha256(content).hexdigest()}  {name}" for name, content in members.items()]
    assert (tmp_path / SUMS).read_text().splitlines() == lines


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "is_signers_key", "status", "words"),
    [
        ("cases.zip", True, 0, ["PASS", "judged by the rules of format 2", "detuned"]),
        ("fail.zip", True, 1, ["FAIL", "judged by the rules of format 2"]),
        ("pass.zip", False, 1, ["REJECTED"]),
        ("key.pub", True, 2, ["not a zip"]),
    ],
)
def test_verify_gives_its_status_and_writes_nothing(home, tmp_path, file, is_signers_key, status, words):
    empty = tmp_path / "empty"
    empty.mkdir()
    keys.generate(tmp_path / "key")
    key = (home if is_signers_key else tmp_path) / "key.pub"
    environment = dict.fromkeys(("HOME", "TMPDIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"), str(empty))

    done = run_hil("verify", home / file, "--key", key, cwd=empty, env=environment)

    assert done.returncode == status
    assert [word for word in words if word not in done.stdout + done.stderr] == []
    assert os.listdir(empty) == []
