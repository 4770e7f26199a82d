"""The `[target.opcua]` table."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from hil.catalog.section import Section, as_list
from hil.core.errors import KeyProblem


class SecretSection(Section):
    """Where a password is kept. The rig file goes into reports and evidence, so it never holds one."""

    env: str | None = None
    """The environment variable that holds it."""
    file: str | None = None
    """The file whose first line it is."""


def _not_the_secret_itself(value: Any) -> Any:
    """The message must not quote the value."""
    if not (isinstance(value, dict) and len(value) == 1 and isinstance(value.get("env", value.get("file")), str)):
        raise ValueError(
            'a rig file goes into reports, so it holds no password. Write { env = "NAME" } or { file = "PATH" }'
        )
    return value


_Secret = Annotated[SecretSection, BeforeValidator(_not_the_secret_itself)]


class OpcUaSection(Section):
    """How an OPC UA connection is secured, and who logs in."""

    security: Literal["none", "sign", "sign-and-encrypt"] = "sign-and-encrypt"
    policy: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] = "Basic256Sha256"
    certificate: str | None = None
    """The rig's own, in PEM or DER."""
    private_key: str | None = None
    """The key of that certificate."""
    key_password: _Secret | None = None
    """Where the password of an encrypted key is kept."""
    trusted: Annotated[list[str], BeforeValidator(as_list)] = Field(default_factory=list)
    """The certificates that the other side may have."""
    user: Annotated[str, Field(min_length=1)] | None = None
    password: _Secret | None = None
    """Where the user's password is kept."""

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if (self.user is None) != (self.password is None):
            raise KeyProblem("password" if self.user else "user", "is missing: a login needs a user and a password")
        needed = ("certificate", "private_key", "trusted")
        if self.security == "none":
            if needless := self.model_fields_set.intersection([*needed, "policy", "key_password"]):
                raise KeyProblem(min(needless), 'has no effect with security = "none"')
            return self
        for key in needed:
            if not getattr(self, key):
                remedy = 'To do without, write security = "none": anyone on the network may then learn the password'
                raise KeyProblem(key, f"is missing: {self.security} needs {', '.join(needed)}. {remedy}")
        return self
