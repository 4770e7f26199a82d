"""`python -m tests.formats.make N` writes the fixtures of format N from the `rig.toml` in that folder.

Run it once, when a format is released. From then on the folder never changes, and every release must open it.
The private key is thrown away. The reports are left without plots, to keep the files small.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import hil
from hil.report.page import page
from hil.rigfile.load import load_rig
from hil.workflows.campaign.conduct import conduct, prepare
from hil.workflows.evidence.keys import generate
from hil.workflows.evidence.package import certify


def main(home):
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        generate(scratch / "key")
        (scratch / "campaign").mkdir()
        campaign = prepare(load_rig(home / "rig.toml"), 1, ["host"], 0, None)
        results = {
            "run": hil.run(home / "rig.toml", out=scratch / "run"),
            "campaign": conduct(campaign, scratch / "campaign", print, workers=1)[0],
        }
        for kind, result in results.items():
            result.report.write_text(page("tank", [], [], result), "utf-8")
            (home / f"{kind}.zip").unlink(missing_ok=True)
            certify(scratch / kind, scratch / "key", home / f"{kind}.zip")
        shutil.copy(scratch / "run" / "result.json", home)
        shutil.copy(scratch / "key.pub", home)


if __name__ == "__main__":
    main(Path("tests/formats") / sys.argv[1])
