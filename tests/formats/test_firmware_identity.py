"""A board that was flashed by hilrig 0.1.0 is still accepted for its rig."""

import shutil
import subprocess
import sys
import zipfile

import pytest

import hil
from hil.workflows.evidence import keys, package
from tests.formats.samples import FORMAT_1
from tests.support import ROOT, read_result, run_hil

FIRST_RELEASE = "31511aa"
RIGS = FORMAT_1 / "rigs"
# From the `registers.json` that the first release built. Flashed boards report these, so they never change.
IDENTITIES = {
    "digester": "c3c30c8d78f7a9df",
    "digester-kappa.toml": "3ef0fe1b84aefc9d",
    "dryer.toml": "49aeb0fe5417ce06",
    "reactor.toml": "227626fcddf71c28",
    "pid.toml": "a899a34879d56427",
    "state-space.toml": "59e79d4925e77b53",
    "transfer-function.toml": "6162fb12aa496f1f",
    "kalman.toml": "32a45cefd6ddd649",
}


def rig_argument(name):
    return RIGS / name if name.endswith(".toml") else name


@pytest.fixture(scope="module")
def first_release(tmp_path_factory):
    """A folder with the first release's source, from the repository's history."""
    folder = tmp_path_factory.mktemp("first-release")
    archive = folder / "source.zip"
    command = ["git", "archive", "--output", archive, FIRST_RELEASE]
    if not shutil.which("git") or subprocess.run(command, cwd=ROOT, capture_output=True).returncode:
        pytest.skip(f"needs git, and the history back to {FIRST_RELEASE}")
    shutil.unpack_archive(archive, folder)
    return folder


def build_image(release, name, out):
    """Build with the release in that folder. `python -m` looks there first."""
    command = [sys.executable, "-m", "hil", "build", rig_argument(name), "--target", "stm32f4", "--out", out]
    subprocess.run(command, cwd=release, check=True)
    return out / "firmware.elf"


def run_image(name, image, folder):
    arguments = ["--target", "stm32f4", "--set", f"target.image={image}", "--out", "run"]
    return run_hil("run", rig_argument(name), *arguments, cwd=folder)


@pytest.mark.parametrize("name", IDENTITIES)
def test_the_register_map_names_the_identity_that_the_first_release_gave(tmp_path, name):
    # The identity is the same on every target, and this one needs no compiler.
    built = run_hil("build", rig_argument(name), "--target", "plc", "--out", "build", cwd=tmp_path)

    assert built.returncode == 0, built.stderr
    assert IDENTITIES[name] in (tmp_path / "build" / "registers.json").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["digester", "pid.toml"])
def test_an_image_of_the_first_release_passes_on_its_rig(tmp_path, first_release, name):
    image = build_image(first_release, name, tmp_path / "build")

    done = run_image(name, image, tmp_path)

    assert done.returncode == 0, done.stdout + done.stderr
    result = read_result(tmp_path / "run")
    assert result["target"]["identity"] == IDENTITIES[name]
    assert result["metrics"]["firmware.mismatches"] == 0


@pytest.mark.slow
def test_an_image_of_the_first_release_is_refused_on_another_rig(tmp_path, first_release):
    image = build_image(first_release, "pid.toml", tmp_path / "build")

    done = run_image("state-space.toml", image, tmp_path)

    assert done.returncode != 0
    assert IDENTITIES["pid.toml"] in done.stdout + done.stderr
    assert "another image" in done.stdout + done.stderr


@pytest.mark.slow
def test_a_run_on_an_image_of_the_first_release_can_be_signed_with_that_releases_sources(tmp_path, first_release):
    image = build_image(first_release, "pid.toml", tmp_path / "build")
    hil.run(RIGS / "pid.toml", target="stm32f4", overrides={"target.image": str(image)}, out=tmp_path / "run")
    keys.generate(tmp_path / "key")

    package.certify(tmp_path / "run", tmp_path / "key", tmp_path / "evidence.zip")

    with zipfile.ZipFile(tmp_path / "evidence.zip") as evidence:
        assert evidence.read("firmware/first-release/law.c") == (tmp_path / "build" / "law.c").read_bytes()
