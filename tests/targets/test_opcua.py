"""A controller behind OPC UA, on asyncua's server, and the plant as a server for asyncua's client."""

import queue
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from asyncua import ua
from asyncua.sync import Client

import hil
from hil.core.progress import Progress
from hil.rigfile.load import load_rig
from hil.workflows.plan import plan_run
from hil.workflows.run import run_plans
from hil.workflows.serve import plan_serving, with_register_map
from targets.devices.master import Serving
from targets.devices.opcua_master import OpcUaMaster
from targets.devices.third_party import DeviceMap
from targets.errors import Overwritten, Refused, TargetError
from targets.launch import launch
from targets.links.buses import open_bus
from targets.links.opcua.addresses import Node, parse_url
from targets.links.opcua.security import Secret, Security
from targets.links.settings import LinkSettings
from tests.hil.devices import PI
from tests.targets.bench_device import VENDOR
from tests.targets.peers import OPCUA_TARGET, PASSWORD, USER, make_certificate, opcua_plc

PATIENT = LinkSettings(timeout_s=10)
SHORT_RUN = {
    "scenario.duration": "4 min",
    "scenario.setpoint": 5,
    "require": [{"metric": "tracking.mean_abs_error", "max": 0.5, "window": ["3 min", "4 min"]}],
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("certificates")
    make_certificate(path, "rig")
    make_certificate(path, "other")
    make_certificate(path, "expired", days=-1)
    return path


@pytest.fixture(scope="module")
def plc(folder):
    with opcua_plc(folder) as running:
        yield running


@pytest.fixture
def secured(plc, folder, monkeypatch):
    """The overrides for an encrypted session with a password."""
    monkeypatch.setenv("PLC_PASSWORD", PASSWORD)
    files = {"certificate": "rig.pem", "private_key": "rig.key", "trusted": "plc.pem"}
    opcua = {key: str(folder / name) for key, name in files.items()}
    opcua |= {"user": USER, "password": {"env": "PLC_PASSWORD"}}
    return SHORT_RUN | {"target": OPCUA_TARGET | {"device": plc.url, "timeout": "10 s", "opcua": opcua}}


def step_once(overrides):
    (plan,) = plan_run(load_rig(VENDOR, overrides))
    with launch(plan.target, plan.program, plan.options) as (device, provenance):
        return device.exchange(0.0, [5.0, 1.0]), provenance


@pytest.mark.slow
def test_an_encrypted_run_passes_ends_safe_and_keeps_its_secrets(secured, plc, folder, tmp_path):
    plc.controller = PI()

    result = hil.run(VENDOR, overrides=secured | {"signals.valve.safe": -7}, out=tmp_path)

    assert result.passed, result.problems
    assert plc.value("Valve") == -7
    contents = [path.read_bytes() for path in tmp_path.iterdir()]
    for path in filter(zipfile.is_zipfile, tmp_path.iterdir()):
        with zipfile.ZipFile(path) as archive:
            contents += map(archive.read, archive.namelist())
    key_line = (folder / "rig.key").read_bytes().splitlines()[3]
    assert not any(PASSWORD.encode() in content or key_line in content for content in contents)


@pytest.mark.parametrize(
    ("security", "policy", "said"),
    [("sign", "Aes128Sha256RsaOaep", "signed by"), ("sign-and-encrypt", "Basic256Sha256", "signed and encrypted")],
)
def test_a_secured_step(secured, plc, security, policy, said):
    plc.controller = PI()

    reply, provenance = step_once(secured | {"target.opcua.security": security, "target.opcua.policy": policy})

    assert reply.outputs == pytest.approx([1.2 * 4 * 1.025])
    assert said in provenance.description


def test_a_write_has_the_nodes_type_and_no_timestamp(plc):
    nodes = [
        Node("real", "ns=2;s=Setpoint"),
        Node("int", "ns=2;s=Temperature", scale=0.01),
        Node("on", "ns=2;s=Running"),
    ]
    with open_bus(plc.url, nodes, PATIENT) as link:
        sent = link.write({"real": 0.1, "int": 400.0, "on": 1.0})

        assert link.read(list(sent)) == list(sent.values()) == [0.10000000149011612, 327.67, 1]
    assert link.counts.clamped == 1
    assert plc.value("Running") is True
    assert [write.Value.SourceTimestamp for write in plc.writes[-3:]] == [None] * 3


def test_a_closed_connection_is_made_again(plc):
    with open_bus(plc.url, [Node("locked", "ns=2;s=Locked")], PATIENT) as link:
        link.read(["locked"])
        plc.call(plc.drop_connections())

        assert link.read(["locked"]) == [0]
        assert link.counts.reconnects == 1


def test_a_value_of_uncertain_quality_is_never_taken(plc):
    stale = ua.StatusCode(ua.StatusCodes.UncertainLastUsableValue)
    plc.call(plc.set("Running", ua.DataValue(ua.Variant(True), stale)))
    with (
        open_bus(plc.url, [Node("on", "ns=2;s=Running")], PATIENT) as link,
        pytest.raises(Refused, match="on at ns=2;s=Running: UncertainLastUsableValue"),
    ):
        link.read(["on"])


@pytest.mark.parametrize(
    ("key", "node", "message"),
    [
        ("registers.valve", "ns=2;s=valve", "no variable for valve at ns=2;s=valve: BadNodeIdUnknown"),
        ("registers.valve", "i=85", "no variable for valve at i=85"),
        ("registers.setpoint", "ns=2;s=Text", "the type of setpoint at ns=2;s=Text is String"),
        ("registers.valve", "ns=2;s=Profile", "is an array of Double"),
        ("registers.setpoint", "ns=2;s=Locked", "setpoint: the rig must write it, but .* read-only"),
        ("registers.valve", "nsu=urn:else;s=Valve", "lacks the namespace .* urn:plc"),
        ("handshake.request", "ns=2;s=Running", "is a bool, but must count"),
    ],
)
def test_a_wrong_node_is_named(secured, key, node, message):
    with pytest.raises(TargetError, match=message):
        step_once(secured | {"target.opcua": None, f"target.{key}.node": node})


def test_a_wrong_password_is_named_and_not_shown(secured, monkeypatch):
    monkeypatch.setenv("PLC_PASSWORD", "battery-staple")

    (problem,) = hil.run(VENDOR, overrides=secured).problems

    assert "refused the user name or the password" in problem
    assert "battery-staple" not in problem


def test_a_server_with_another_certificate_is_refused(secured, folder):
    with pytest.raises(TargetError, match=r"is not trusted: it is CN=plc, SHA-256 [0-9a-f]{64}"):
        step_once(secured | {"target.opcua.trusted": str(folder / "other.pem")})


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("opcua.password", PASSWORD, "holds no password"),
        ("device", f"opc.tcp://{USER}:{PASSWORD}@127.0.0.1:1", "must not hold a user or a password"),
        ("opcua.password.env", "NO_SUCH_PASSWORD", "NO_SUCH_PASSWORD is not set"),
        ("opcua.trusted", None, r"opcua\.trusted: is missing"),
        ("opcua.trusted", "FOLDER/expired.pem", "is valid only from"),
        ("opcua.trusted", "FOLDER/rig.key", "is no certificate"),
        ("opcua.private_key", "FOLDER/other.key", "is not the key of rig.pem"),
        ("registers.valve.node", "Valve", "is no node id"),
        ("registers.valve.node", "ns=2;s=Setpoint", "is also the node of setpoint"),
    ],
)
def test_a_wrong_setting_is_refused_before_anything_is_sent(secured, folder, key, value, message):
    with pytest.raises(hil.InputError, match=message) as raised:
        hil.run(VENDOR, overrides=secured | {f"target.{key}": value and value.replace("FOLDER", str(folder))})

    assert PASSWORD not in str(raised.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_password_file_as_editors_save_it(encoding, tmp_path):
    (tmp_path / "password").write_bytes(" pä ss\r\n".encode(encoding))

    assert Secret("password", file=tmp_path / "password").reveal() == " pä ss"


@pytest.mark.slow
def test_a_client_closes_the_loop_on_the_served_plant():
    class Listening(Progress):
        def say(self, text):
            if text.startswith("Listening"):
                urls.put(text.split()[2].rstrip("."))

    urls = queue.Queue()
    listen = "opc.tcp://:0"
    rig_file = with_register_map(load_rig(VENDOR, SHORT_RUN), listen)
    plans = plan_serving(rig_file, listen, seed=0, speed=40, wait_s=60, progress=Listening())
    controller = PI()
    with ThreadPoolExecutor() as pool:
        running = pool.submit(run_plans, rig_file, plans, None, Progress())
        url = urls.get(timeout=60)
        with suppress(ConnectionError, ua.UaError), Client(url) as client:
            nodes = [client.get_node(f"ns=2;s={name}") for name in ("handshake.request", "setpoint", "temperature")]
            done = 0
            while not running.done():
                request, setpoint, temperature = client.read_values(nodes)
                if request != done:
                    done = request
                    client.get_node("ns=2;s=valve").write_value(controller(setpoint - temperature))
                time.sleep(0.005)

    assert url.startswith("opc.tcp://127.0.0.1:")
    assert running.result().passed, running.result().problems


@pytest.mark.slow
def test_the_served_plant_admits_only_its_own_client_and_keeps_its_sensors(folder, monkeypatch):
    def security(own, trusted, variable="PASSWORD"):
        files = {"certificate": folder / f"{own}.pem", "private_key": folder / f"{own}.key"}
        login = {"user": USER, "password": Secret("password", variable)}
        return Security(mode="sign-and-encrypt", trusted=(folder / f"{trusted}.pem",), **files, **login)

    def read_level(client_security):
        with open_bus(url, [level], LinkSettings(timeout_s=10, security=client_security)) as link:
            return link.read(["level"])

    monkeypatch.setenv("PASSWORD", PASSWORD)
    monkeypatch.setenv("WRONG", "battery-staple")
    level = Node("level", "ns=3;i=7")
    rig = OpcUaMaster(DeviceMap((level,), ()), Serving(0.001, 10, {}, print), timeout_s=60)
    with rig.served(parse_url("opc.tcp://:0"), security("rig", trusted="other")) as url:
        rig.exchange(0.0, [2.5])

        assert read_level(security("other", trusted="rig")) == [2.5]
        for stranger in (security("rig", trusted="rig"), security("other", trusted="rig", variable="WRONG")):
            with pytest.raises(TargetError, match="BadUserAccessDenied"):
                read_level(stranger)
        with pytest.raises(TargetError, match="It offers: sign-and-encrypt with Basic256Sha256"):
            read_level(Security())
        with (
            open_bus(url, [level], LinkSettings(timeout_s=10, security=security("other", trusted="rig"))) as link,
            pytest.raises(Refused),
        ):
            link.write({"level": 1.0})
        with pytest.raises(Overwritten):
            rig.finish()
