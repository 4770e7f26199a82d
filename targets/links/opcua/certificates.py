"""Reading the certificates and the key that `[target.opcua]` names, in PEM or DER."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, field
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from targets.errors import SetupError
from targets.links.opcua.security import Security, read_file

_PEM_MARK = b"-----BEGIN"


@dataclass(frozen=True)
class Credentials:
    """The rig's identity and those that it trusts. Each certificate, and the key, is in DER."""

    application_uri: str
    certificate: bytes
    private_key: bytes = field(repr=False)
    trusted: tuple[bytes, ...]

    def trusts(self, chain: bytes | None) -> bytes | None:
        """Return the trusted certificate with which the other side's chain starts, if there is one."""
        return next((certificate for certificate in self.trusted if chain and chain.startswith(certificate)), None)


def load_credentials(security: Security) -> Credentials | None:
    """Read the files, if the connection is secured. A `SetupError`'s message starts with a key and a colon."""
    if security.certificate is None or security.private_key is None:
        return None
    own = _certificate("certificate", security.certificate)
    key = _private_key(security.private_key, security.key_password.reveal() if security.key_password else None)
    if key.public_key() != own.public_key():
        raise SetupError(f"private_key: {security.private_key.name} is not the key of {security.certificate.name}")
    der = serialization.Encoding.DER
    return Credentials(
        application_uri=_application_uri(own),
        certificate=own.public_bytes(der),
        private_key=key.private_bytes(der, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()),
        trusted=tuple(_certificate("trusted", path).public_bytes(der) for path in security.trusted),
    )


def describe(chain: bytes | None) -> str:
    """Name the first certificate of a chain, so that the user can compare it with the one that the device shows."""
    # A certificate starts with a tag, a byte that announces a length of two bytes, and that length.
    first = chain[: 4 + int.from_bytes(chain[2:4])] if chain else b""
    try:
        certificate = x509.load_der_x509_certificate(first)
    except ValueError:
        return "none that can be read"
    return f"{certificate.subject.rfc4514_string()}, SHA-256 {certificate.fingerprint(hashes.SHA256()).hex()}"


def _certificate(key: str, path: Path) -> x509.Certificate:
    content = read_file(key, path)
    load = x509.load_pem_x509_certificate if _PEM_MARK in content else x509.load_der_x509_certificate
    try:
        certificate = load(content)
    except ValueError as error:
        raise SetupError(f"{key}: {path.name} is no certificate in PEM or DER") from error
    first = certificate.not_valid_before_utc
    last = certificate.not_valid_after_utc
    if not first <= datetime.datetime.now(datetime.UTC) <= last:
        raise SetupError(f"{key}: {path.name} is valid only from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC")
    return certificate


def _private_key(path: Path, password: str | None) -> rsa.RSAPrivateKey:
    content = read_file("private_key", path)
    load = serialization.load_pem_private_key if _PEM_MARK in content else serialization.load_der_private_key
    try:
        key = load(content, password.encode() if password else None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise SetupError(f"private_key: {path.name} is no key in PEM or DER, or key_password does not fit it") from None
    if not isinstance(key, rsa.RSAPrivateKey):
        raise SetupError(f"private_key: {path.name} is not an RSA key, which each of the security policies needs")
    return key


def _application_uri(certificate: x509.Certificate) -> str:
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier):
                return uri
    raise SetupError("certificate: it has no URI among its subject alternative names, which OPC UA requires")
