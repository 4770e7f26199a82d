"""A PI controller behind python-snap7's server and behind asyncua's, for the rig of vendor-pi.toml."""

import asyncio
import datetime
import socket
import struct
from contextlib import contextmanager

import snap7
from asyncua import Server, ua
from asyncua.common.callback import CallbackType
from asyncua.crypto.permission_rules import User, UserRole
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from snap7.type import SrvArea

from targets.links.event_loop import event_loop
from tests.hil.devices import PI

S7_TARGET = {
    "handshake": {"request": "DB1.DBW20", "done": "DB1.DBW22"},
    "registers": {
        "setpoint": {"address": "DB1.DBD0", "type": "float32"},
        "temperature": {"address": "DB1.DBW4", "type": "int16", "scale": 0.01},
        "valve": {"address": "DB1.DBD8", "type": "float32"},
    },
}
OPCUA_TARGET = {
    "handshake": {"request": {"node": "ns=2;s=Request"}, "done": {"node": "ns=2;s=Done"}},
    "registers": {
        "setpoint": {"node": "ns=2;s=Setpoint"},
        "temperature": {"node": "nsu=urn:plc;s=Temperature", "scale": 0.01},
        "valve": {"node": "ns=2;s=Valve"},
    },
}
USER = "operator"
PASSWORD = "correct-horse-7"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class S7Plc(snap7.Server):
    """DB1 has 32 bytes. The program scans after each write."""

    def __init__(self):
        super().__init__(log=False)
        self.block = bytearray(32)
        self.controller = PI()
        self.register_area(SrvArea.DB, 1, self.block)

    def _write_to_memory_area(self, *arguments):
        is_written = super()._write_to_memory_area(*arguments)
        if self.block[20:22] != self.block[22:24]:
            setpoint, temperature = struct.unpack_from(">fh", self.block)
            struct.pack_into(">f", self.block, 8, self.controller(setpoint - temperature / 100))
            self.block[22:24] = self.block[20:22]
        return is_written


@contextmanager
def s7_plc(plc):
    port = free_port()
    plc.start_to("127.0.0.1", port)
    try:
        yield f"s7://127.0.0.1:{port}?rack=0&slot=1"
    finally:
        plc.stop()


def make_certificate(folder, name, days=1):
    """Write NAME.pem and NAME.key, for the application urn:NAME."""
    key = rsa.generate_private_key(65537, 2048)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    now = datetime.datetime.now(datetime.UTC)
    builder = x509.CertificateBuilder(
        subject, subject, key.public_key(), 1, now - datetime.timedelta(9), now + datetime.timedelta(days)
    )
    names = x509.SubjectAlternativeName([x509.UniformResourceIdentifier(f"urn:{name}")])
    # OPC UA wants a self-signed certificate to be good for signatures, for encryption, and for signing itself.
    uses = x509.KeyUsage(*[True] * 4, False, True, *[False] * 3)
    builder = builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    builder = builder.add_extension(names, critical=False).add_extension(uses, critical=False)
    certificate = builder.sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(pem))
    (folder / f"{name}.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )


class OpcUaPlc:
    """Takes any client, but only one password. It has the certificate `plc` of the folder."""

    def __init__(self, loop):
        self.loop = loop
        self.controller = PI()
        self.writes = []

    def call(self, work):
        return asyncio.run_coroutine_threadsafe(work, self.loop).result(60)

    def get_user(self, _, username=None, password=None, certificate=None):
        return User(role=UserRole.User) if (username, password) in ((None, None), (USER, PASSWORD)) else None

    async def start(self, folder):
        self.server = server = Server(user_manager=self)
        await server.init()
        server.set_endpoint("opc.tcp://127.0.0.1:0")
        await server.load_certificate(folder / "plc.pem")
        await server.load_private_key(folder / "plc.key", format="pem")
        await server.register_namespace("urn:plc")
        types = ua.VariantType
        values = {
            "Setpoint": ua.Variant(0.0, types.Float),
            "Temperature": ua.Variant(0, types.Int16),
            "Valve": ua.Variant(0.0, types.Double),
            "Request": ua.Variant(0, types.UInt16),
            "Done": ua.Variant(0, types.UInt16),
            "Running": ua.Variant(False, types.Boolean),
            "Text": ua.Variant("", types.String),
            "Profile": ua.Variant([0.0, 0.0], types.Double),
            "Locked": ua.Variant(0.0, types.Double),
        }
        self.nodes = {}
        for name, value in values.items():
            self.nodes[name] = await server.nodes.objects.add_variable(ua.NodeId(name, 2), name, value)
            await self.nodes[name].set_writable(name != "Locked")
        server.subscribe_server_callback(CallbackType.PostWrite, self.scan)
        await server.start()
        self.url = f"opc.tcp://127.0.0.1:{server.bserver.port}"

    def value(self, name):
        return self.server.read_attribute_value(self.nodes[name].nodeid).Value.Value

    async def set(self, name, value):
        await self.server.write_attribute_value(self.nodes[name].nodeid, value)

    async def scan(self, event, _):
        if event.is_external:
            self.writes += event.request_params.NodesToWrite
        if event.is_external and self.value("Request") != self.value("Done"):
            valve = self.controller(self.value("Setpoint") - self.value("Temperature") / 100)
            await self.set("Valve", ua.DataValue(ua.Variant(valve, ua.VariantType.Double)))
            await self.set("Done", ua.DataValue(ua.Variant(self.value("Request"), ua.VariantType.UInt16)))

    async def drop_connections(self):
        for transport in list(self.server.iserver.asyncio_transports):
            transport.close()


@contextmanager
def opcua_plc(folder):
    make_certificate(folder, "plc")
    with event_loop() as loop:
        plc = OpcUaPlc(loop)
        plc.call(plc.start(folder))
        try:
            yield plc
        finally:
            plc.call(plc.server.stop())
