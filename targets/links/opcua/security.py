"""What secures an OPC UA connection. It says where the secrets are, and holds none, so it may be shown and copied."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from targets.errors import SetupError

Mode = Literal["none", "sign", "sign-and-encrypt"]
Policy = Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"]

# Far more than any key, certificate or password takes.
_MAX_FILE_BYTES = 100_000


@dataclass(frozen=True)
class Secret:
    """Where a password is kept: in an environment variable, or else in the first line of a file."""

    key: str
    """Its key in the rig file, for messages."""
    variable: str | None = None
    file: Path | None = None

    def reveal(self) -> str:
        """Return the password, or raise `SetupError`, whose message starts with the key and a colon."""
        if self.file is None:
            if password := os.environ.get(self.variable or ""):
                return password
            raise SetupError(f"{self.key}: the environment variable {self.variable} is not set")
        content = read_file(self.key, self.file)
        try:
            # PowerShell's `>` writes UTF-16.
            lines = content.decode("utf-16" if content.startswith(b"\xff\xfe") else "utf-8-sig").splitlines()
        except UnicodeError:
            # The error's own text would quote a byte of the password.
            raise SetupError(f"{self.key}: {self.file.name} is not UTF-8 text") from None
        if not (lines and lines[0]):
            raise SetupError(f"{self.key}: the first line of {self.file.name} is empty")
        return lines[0]


@dataclass(frozen=True, kw_only=True)
class Security:
    """The keys of `[target.opcua]`."""

    mode: Mode = "none"
    policy: Policy = "Basic256Sha256"
    certificate: Path | None = None
    """The rig's own."""
    private_key: Path | None = None
    key_password: Secret | None = None
    trusted: tuple[Path, ...] = ()
    """The other side must prove that it owns one of these certificates."""
    user: str | None = None
    password: Secret | None = None

    @property
    def description(self) -> str:
        """A sentence for the report."""
        if self.mode == "none":
            return "The connection was neither signed nor encrypted."
        protection = "signed" if self.mode == "sign" else "signed and encrypted"
        return f"The connection was {protection} by {self.policy}, with a trusted certificate at the other end."


def read_file(key: str, path: Path) -> bytes:
    """Return a small file's content, or raise `SetupError`, whose message starts with the key and a colon."""
    try:
        if not path.is_file():
            raise SetupError(f"{key}: there is no file {path.name} in {path.parent}")
        with path.open("rb") as file:
            return file.read(_MAX_FILE_BYTES)
    except OSError as error:
        raise SetupError(f"{key}: cannot read {path.name}: {error.strerror}") from error
