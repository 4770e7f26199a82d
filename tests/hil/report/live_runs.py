"""A pump and its polling PLC, for the tests of the live view."""

import json
import re
import subprocess
import threading
import time
import urllib.error
import urllib.request
from contextlib import contextmanager, suppress

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

from tests.hil.report.pages import HOSTILE
from tests.support import HIL

PUMP = f"""
format = 2
name = '''{HOSTILE}'''
sample_time = "1 s"
plant = {{ model = "transfer-function", num = [1], den = [5, 1], input = "pump", output = "flow" }}
scenario = {{ duration = "1 min", setpoint = 2 }}
require = [{{ id = '''{HOSTILE}''', always = "setpoint < 6" }}]

[signals]
pump = {{ range = [-10, 10] }}
flow = {{ range = [-10, 10], unit = '''{HOSTILE}''' }}
setpoint = {{ range = [-10, 10] }}
mode = {{ labels = {{ off = 0, "<b>on</b>" = 1 }}, source = "test" }}
"""

# No proxy may stand between a test and its own server.
_OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def ask(url, path, *, query="", body=None, headers=None):
    """Return the status and the text with which the live view at `url` answers."""
    data = None if body is None else body.encode()
    request = urllib.request.Request(url.replace("/?", f"{path}?") + query, data, headers or {})
    try:
        with _OPENER.open(request, timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


def state_once(url, condition):
    """Wait for a state of the live view that meets a condition."""
    deadline = time.monotonic() + 60
    while not condition(state := json.loads(ask(url, "/state", query="&ticks=300")[1])):
        assert time.monotonic() < deadline, state
        time.sleep(0.05)
    return state


@contextmanager
def served_pump(folder, *flags):
    """Run `hil serve` with a PLC that passes the set point to the pump. Yield the process and the page's address."""
    (folder / "pump.toml").write_text(PUMP, "utf-8")
    command = [*HIL, "serve", "pump.toml", "--listen", "0", "--out", "out", "--speed", "10", *flags]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as process:
        try:
            url = next(line for line in process.stdout if line.startswith("Live view: ")).split()[-1]
            listening = next(line for line in process.stdout if line.startswith("Listening"))
            threading.Thread(target=_poll, args=(int(re.search(r":(\d+)", listening)[1]),), daemon=True).start()
            yield process, url
        finally:
            process.kill()


def _poll(port):
    with suppress(ModbusException, ConnectionError), ModbusTcpClient("127.0.0.1", port=port, timeout=10) as client:
        while True:
            client.write_registers(100, client.read_holding_registers(2, count=2).registers)
            time.sleep(0.03)
