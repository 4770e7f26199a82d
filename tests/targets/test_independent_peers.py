"""OPC UA and S7 against programs that share no code with the libraries that the rig uses."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pytest

from targets.devices.master import Serving
from targets.devices.opcua_master import OpcUaMaster
from targets.devices.third_party import DeviceMap
from targets.errors import TargetError
from targets.launch import Options, launch
from targets.links.buses import open_bus
from targets.links.opcua.addresses import Node, parse_url
from targets.links.opcua.security import Secret, Security
from targets.links.s7 import addresses as s7
from targets.links.settings import LinkSettings
from tests.support import lack, need
from tests.targets.peers import PASSWORD, USER, S7Plc, free_port, make_certificate, s7_plc

pytestmark = pytest.mark.slow

PEERS = Path(sys.prefix) / "extras" / "peers"


@contextmanager
def peer(script, *arguments):
    if not (PEERS / "installed").exists():
        lack("needs node-opcua and nodes7: bash .ci/setup-peers")
    command = [need("node", "nodejs"), Path(__file__).with_name("peer_programs") / script, *map(str, arguments)]
    env = os.environ | {"NODE_PATH": str(PEERS / "node_modules")}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=env) as process:
        try:
            yield process
        finally:
            process.kill()


def test_node_opcuas_server_with_encryption_and_a_password(tmp_path, monkeypatch):
    def step(security):
        inputs = (Node("setpoint", "ns=2;s=Setpoint"), Node("temperature", "nsu=urn:plc;s=Temperature", scale=0.01))
        handshake = (Node("request", "ns=2;s=Request"), Node("done", "ns=2;s=Done"))
        device_map = DeviceMap(inputs, (Node("valve", "ns=2;s=Valve"),), handshake)
        options = Options(LinkSettings(timeout_s=10, boot_s=0, security=security))
        with launch(f"opc.tcp://127.0.0.1:{port}", device_map, options) as (device, _):
            return device.exchange(0.0, [5.0, 1.25]).outputs

    monkeypatch.setenv("PEER_PASSWORD", PASSWORD)
    monkeypatch.setenv("WRONG", "battery-staple")
    make_certificate(tmp_path, "rig")
    make_certificate(tmp_path, "other")
    port = free_port()
    with peer("opcua_server.js", port, tmp_path) as server:
        ready = next(line for line in server.stdout if line.startswith("ready "))
        security = Security(
            mode="sign-and-encrypt",
            certificate=tmp_path / "rig.pem",
            private_key=tmp_path / "rig.key",
            trusted=(Path(ready.removeprefix("ready ").strip()),),
            user=USER,
            password=Secret("password", "PEER_PASSWORD"),
        )

        assert step(security) == [7.5]
        assert step(replace(security, policy="Aes256Sha256RsaPss")) == [7.5]
        with pytest.raises(TargetError, match="refused the user name or the password"):
            step(replace(security, password=Secret("password", "WRONG")))
        with pytest.raises(TargetError, match="must also trust the rig"):
            step(replace(security, certificate=tmp_path / "other.pem", private_key=tmp_path / "other.key"))


def test_node_opcuas_client_subscribes_to_the_served_plant(tmp_path):
    device_map = DeviceMap((Node("level", "ns=2;s=level"),), (Node("valve", "ns=2;s=valve"),))
    rig = OpcUaMaster(device_map, Serving(period_s=0.1, wait_s=60, nominal_outputs={}, listening=print), timeout_s=60)
    with rig.served(parse_url("opc.tcp://:0"), Security()) as url, peer("opcua_client.js", url, tmp_path):
        rig.await_master()

        for level in (2.5, -4.0):
            assert any(rig.exchange(0.0, [level]).outputs == [2 * level] for _ in range(300))
    assert not rig.observes_steps


def test_nodes7_reads_what_the_rig_wrote():
    entries = {
        "DB1,REAL0": ("DB1.DBD0", "float32", -12.5),
        "DB1,INT4": ("DB1.DBW4", "int16", -300),
        "DB1,X6.3": ("DB1.DBX6.3", "bool", 1),
        "DB1,X6.4": ("DB1.DBX6.4", "bool", 0),
        "DB1,DINT8": ("DB1.DBD8", "int32", -70_000),
        "DB1,LREAL12": ("DB1.DBB12", "float64", 0.1),
    }
    variables = [s7.Variable(name, address, type_name) for name, (address, type_name, _) in entries.items()]
    values = {name: value for name, (*_, value) in entries.items()}
    with s7_plc(S7Plc()) as url:
        with open_bus(url, variables, LinkSettings(timeout_s=10)) as link:
            link.write(values)
        with peer("s7_reader.js", s7.parse_url(url).port, *entries) as reader:
            assert json.loads(reader.stdout.readline()) == list(values.values())
