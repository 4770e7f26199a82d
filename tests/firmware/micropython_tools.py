"""Two real MicroPython interpreters: this computer's, which has viper, and one with a board's 31-bit integers."""

import json
import subprocess
import sys
from pathlib import Path

from targets.runners import find_runner
from targets.runners.micropython import interpreter
from targets.system.process import folder_of
from tests.support import lack, need

KIND = find_runner("micropython")
_EXTRAS = Path(sys.prefix) / "extras" / "micropython"
_LOADER = """
import fs from "node:fs";
const { loadMicroPython } = await import(process.argv[1]);
const python = await loadMicroPython({ heapsize: 16 << 20 });
for (const name of fs.readdirSync(".")) python.FS.writeFile(name, fs.readFileSync(name));
try {
    // It cannot report an error while its heap is locked.
    python.runPython("import micropython\\ntry: import script\\nfinally: micropython.heap_unlock()");
} catch (error) {
    console.error(error.message);
    process.exitCode = 1;
}
"""


def extra(name):
    """Find a file among the optional test tools. The test cannot run without it."""
    path = _EXTRAS / name
    return path if path.exists() else lack("needs the MicroPython test tools: bash .ci/setup-micropython")


def need_desktop():
    """Stop the test unless this computer has a MicroPython interpreter."""
    if missing := KIND.missing():
        lack(missing)


def desktop():
    """Give the command that runs script.py on this computer's interpreter."""
    need_desktop()
    return [*interpreter(), "script.py"]


def small_integers():
    """Give the command that runs script.py on the WebAssembly interpreter, whose small integers have 31 bits."""
    module = extra("node_modules/@micropython/micropython-webassembly-pyscript/micropython.mjs")
    return [need("node", "nodejs"), "--input-type=module", "-e", _LOADER, module.as_uri()]


BOTH = (desktop, small_integers)


def run_script(command, script, files, data=None):
    """Run `script` beside `files`, with `data` as DATA. Return the JSON value of each line that it prints."""
    start = "import json\nfrom micropython import heap_lock, heap_unlock\nDATA = json.load(open('data.json'))\n"
    with folder_of(files | {"script.py": start + script, "data.json": json.dumps(data)}) as folder:
        done = subprocess.run(command(), cwd=folder, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stdout[-500:] + done.stderr
    return [json.loads(line) for line in done.stdout.splitlines()]
