"""`python -m tests.formats.make N HIL` stores samples of format N, made by the released command HIL.

Run it once, when a format is released. It starts from `N/rig.toml`, and fills `N/samples/` with output folders
(`NAME-folder.zip`) and signed evidence (`NAME-evidence.zip`). From then on these never change, and every release must
open them. The private key is thrown away. The reports are left without plots, to keep the files small, and a chip's
image is left out with its Makefile. The image's SHA-256 stays.
"""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from tests.formats.samples import example_device
from tests.support import EXAMPLES

PLOT = re.compile(r"<img [^>]*>")
IMAGE_FILES = ("firmware.hex", "Makefile")
FAILED = 1
# Evidence repeats its folder. These two are large, and are here only for the metrics that they add.
FOLDER_ONLY = ("dryer", "kappa")
KAPPA_REQUIREMENTS = "[{id='rate', metric='mpc.largest_move', max=1}, {metric='tracking.mean_abs_error', max=0.5}]"


def commands(device_url):
    """Each sample's arguments to `hil`."""
    return {
        "digester": "run digester --set scenario.duration=12h",
        "dryer": "run dryer --target host",
        "kappa": f'run digester-kappa --target host --set scenario.duration=1d --set "require={KAPPA_REQUIREMENTS}"',
        "failure": "run rig.toml --set loop.gain=2",
        "third-party": f"run vendor-pi.toml --target {device_url} --set target.boot=60s --set scenario.duration=8min",
        "campaign": "campaign rig.toml --runs 2 --workers 1",
    }


def zip_folder(folder, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted(folder.rglob("*")):
            if file.is_file():
                archive.write(file, file.relative_to(folder))


def remove_image(build_zip):
    with zipfile.ZipFile(build_zip) as archive:
        kept = {name: archive.read(name) for name in archive.namelist() if not name.endswith(IMAGE_FILES)}
    with zipfile.ZipFile(build_zip, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in kept.items():
            archive.writestr(name, content)


def main(home, hil):
    samples = home / "samples"
    samples.mkdir()
    with tempfile.TemporaryDirectory() as scratch_name, example_device() as device_url:
        # Every path is relative to this folder, so that none of this computer's is stored.
        scratch = Path(scratch_name)
        shutil.copy(home / "rig.toml", scratch)
        shutil.copy(EXAMPLES / "vendor-pi.toml", scratch)
        subprocess.run([*hil, "keygen", "key"], cwd=scratch, check=True)
        shutil.copy(scratch / "key.pub", samples)
        for name, arguments in commands(device_url).items():
            done = subprocess.run([*hil, *shlex.split(arguments), "--out", name], cwd=scratch)
            if done.returncode > FAILED:
                done.check_returncode()
            report = scratch / name / "report.html"
            report.write_text(PLOT.sub("", report.read_text("utf-8")), "utf-8")
            remove_image(scratch / name / "build.zip")
            zip_folder(scratch / name, samples / f"{name}-folder.zip")
            if name not in FOLDER_ONLY:
                evidence = f"{name}-evidence.zip"
                subprocess.run([*hil, "certify", name, "--key", "key", "--out", evidence], cwd=scratch, check=True)
                shutil.copy(scratch / evidence, samples)


if __name__ == "__main__":
    main(Path(__file__).parent / sys.argv[1], sys.argv[2:])
