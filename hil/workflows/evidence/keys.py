"""Ed25519 keys, in the PEM files that openssl reads and writes."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization as coding
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from hil.core.errors import InputError

# A key file has a few hundred bytes. Anything far larger is not read to its end.
_MOST_BYTES = 65_536


def generate(path: Path) -> Ed25519PublicKey:
    """Write FILE and FILE.pub. Neither may exist: a signing key that is overwritten is lost."""
    key = Ed25519PrivateKey.generate()
    public_path = Path(f"{path}.pub")
    secret = key.private_bytes(coding.Encoding.PEM, coding.PrivateFormat.PKCS8, coding.NoEncryption())
    public = key.public_key().public_bytes(coding.Encoding.PEM, coding.PublicFormat.SubjectPublicKeyInfo)
    for place in (path, public_path):
        if os.path.lexists(place):
            raise InputError(f"{place}: exists already, and a key is never overwritten. Choose another name")
    for place, content, mode in ((path, secret, 0o600), (public_path, public, 0o644)):
        try:
            place.parent.mkdir(parents=True, exist_ok=True)
            with open(os.open(place, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
                file.write(content)
        except OSError as error:
            raise InputError(f"{place}: cannot be written: {error.strerror}") from error
    return key.public_key()


def read_private(path: Path) -> Ed25519PrivateKey:
    """Read a signing key. Raise `InputError` for any other file."""
    content = _read(path)
    try:
        key = coding.load_pem_private_key(content, None)
    except TypeError as error:
        raise InputError(f"{path}: has a passphrase. Decrypt it with `openssl pkey`") from error
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise InputError(f"{path}: is no Ed25519 private key. Give the FILE of `hil keygen FILE`, not FILE.pub")
    return key


def read_public(path: Path) -> Ed25519PublicKey:
    """Read the public half of a signing key. Raise `InputError` for any other file."""
    content = _read(path)
    try:
        key = coding.load_pem_public_key(content)
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PublicKey):
        raise InputError(f"{path}: is no Ed25519 public key. Give the FILE.pub of `hil keygen FILE`")
    return key


def has_signed(key: Ed25519PublicKey, message: bytes, signature: bytes) -> bool:
    """Tell whether a signature is this key's, of this message."""
    try:
        key.verify(signature, message)
    except InvalidSignature:
        return False
    return True


def fingerprint(key: Ed25519PublicKey) -> str:
    """Compute the SHA-256 of a key's DER form."""
    der = key.public_bytes(coding.Encoding.DER, coding.PublicFormat.SubjectPublicKeyInfo)
    return hashlib.sha256(der).hexdigest()


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(_MOST_BYTES)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
