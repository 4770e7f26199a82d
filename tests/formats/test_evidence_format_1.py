"""Evidence and output folders that hilrig 0.1.0 stored still open. `make.py` says where they come from."""

import ast
import hashlib
import json
import sys
import zipfile

import pytest
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from tests.formats.samples import FORMAT_1, SAMPLES, slow, stored_folder
from tests.support import ROOT, read_result, run_hil

STATUS = {"pass": 0, "fail": 1}
REJECTED = 1
BAD_INPUT = 2
OLDER_RULES = "judged by the older rules of format 1"
SUMS = "SHA256SUMS"
SIGNATURE = "SHA256SUMS.sig"
# The failing sample's gain margin is 4.87 dB, and its limit is 6 dB.
BETTER_MARGIN_DB = 7.0


@pytest.fixture(scope="module")
def key(tmp_path_factory):
    """A private key, with its public half beside it."""
    folder = tmp_path_factory.mktemp("key")
    assert run_hil("keygen", "key", cwd=folder).returncode == 0
    return folder / "key"


def read_zip(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write_zip(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def with_better_margin(result_json):
    result = json.loads(result_json)
    result["metrics"]["margins.gain_db"] = BETTER_MARGIN_DB
    return json.dumps(result).encode()


def signed_again(members, key):
    """Sign changed evidence, as the holder of a key could."""
    files = {name: content for name, content in members.items() if name not in (SUMS, SIGNATURE)}
    sums = "".join(f"{hashlib.sha256(content).hexdigest()}  {name}\n" for name, content in files.items()).encode()
    signature = load_pem_private_key(key.read_bytes(), password=None).sign(sums)
    return files | {SUMS: sums, SIGNATURE: signature}


@pytest.mark.parametrize(
    ("evidence", "verdict", "statement"),
    [
        (SAMPLES / "digester-evidence.zip", "pass", "emulated by Unicorn"),
        (SAMPLES / "failure-evidence.zip", "fail", "margins.gain_db is 4.87182"),
        (SAMPLES / "third-party-evidence.zip", "pass", "cannot tell"),
        (SAMPLES / "campaign-evidence.zip", "fail", "of 4 runs, 2 failed"),
        (FORMAT_1 / "run.zip", "pass", "tank, one run"),
        (FORMAT_1 / "campaign.zip", "pass", "tank, 2 runs"),
    ],
    ids=["digester", "failure", "third-party", "failed campaign", "run", "passed campaign"],
)
def test_stored_evidence_is_verified_by_the_older_rules(tmp_path, evidence, verdict, statement):
    verified = run_hil("verify", evidence, "--key", evidence.parent / "key.pub", cwd=tmp_path)

    assert "The signature holds" in verified.stdout
    assert OLDER_RULES in verified.stdout
    assert statement in verified.stdout
    assert verified.returncode == STATUS[verdict]


@pytest.mark.parametrize("name", ["failure", "campaign", *slow("digester", "dryer", "kappa", "third-party")])
def test_a_stored_folder_is_certified_whole_and_then_verified(tmp_path, key, name):
    folder = stored_folder(name, tmp_path)

    certified = run_hil("certify", folder, "--key", key, "--out", "evidence.zip", cwd=tmp_path)
    assert certified.returncode == 0, certified.stderr
    assert OLDER_RULES in certified.stdout
    verified = run_hil("verify", "evidence.zip", "--key", f"{key}.pub", cwd=tmp_path)

    assert OLDER_RULES in verified.stdout
    assert verified.returncode == STATUS[read_result(folder)["verdict"]]
    stored = read_zip(SAMPLES / f"{name}-folder.zip") | read_zip(folder / "build.zip")
    del stored["build.zip"]
    evidence = read_zip(tmp_path / "evidence.zip")
    assert [file for file, content in stored.items() if evidence.get(file) != content] == []


@pytest.mark.parametrize(
    ("name", "file", "before", "after", "complaint"),
    [
        ("failure", "result.json", '"verdict": "fail"', '"verdict": "pass"', "the traces give 'fail'"),
        ("failure", "rig-as-run.toml", "min = 6", "min = 4", "the traces give 'pass'"),
        ("campaign", "runs/000003/result.json", '"verdict": "fail"', '"verdict": "pass"', "000003"),
        ("failure", "result.json", '"format": 1', '"format": 999', "format 999"),
    ],
    ids=["verdict", "limit", "one run of a campaign", "unknown format"],
)
def test_a_changed_folder_is_not_certified(tmp_path, key, name, file, before, after, complaint):
    folder = stored_folder(name, tmp_path)
    changed = folder / file
    changed.write_text(changed.read_text("utf-8").replace(before, after), "utf-8")

    certified = run_hil("certify", folder, "--key", key, "--out", "evidence.zip", cwd=tmp_path)

    assert certified.returncode == BAD_INPUT
    assert complaint in certified.stderr
    assert not (tmp_path / "evidence.zip").exists()


def test_changed_evidence_is_rejected(tmp_path):
    members = read_zip(SAMPLES / "failure-evidence.zip")
    members["result.json"] = with_better_margin(members["result.json"])
    write_zip(tmp_path / "changed.zip", members)

    verified = run_hil("verify", "changed.zip", "--key", SAMPLES / "key.pub", cwd=tmp_path)

    assert verified.returncode == REJECTED
    assert "REJECTED" in verified.stdout
    assert "result.json" in verified.stdout


def test_changed_evidence_is_rejected_even_when_it_is_signed_again(tmp_path, key):
    members = read_zip(SAMPLES / "failure-evidence.zip")
    members["result.json"] = with_better_margin(members["result.json"])
    write_zip(tmp_path / "changed.zip", signed_again(members, key))

    verified = run_hil("verify", "changed.zip", "--key", f"{key}.pub", cwd=tmp_path)

    assert verified.returncode == REJECTED
    assert "REJECTED" in verified.stdout
    assert "margins.gain_db is given as 7.0, and the traces give 4.87" in verified.stdout


def test_the_older_rules_import_nothing_of_the_project_that_may_change():
    imported = set()
    for path in (ROOT / "hil" / "compat" / "v1").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module)

    packages = {name.partition(".")[0] for name in imported if not name.startswith("hil.compat.v1")}

    assert packages - sys.stdlib_module_names == {"numpy", "pydantic", "scipy"}
