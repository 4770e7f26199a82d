"""Signed evidence: `hil keygen`, `hil certify` and `hil verify`. Only `keys` needs cryptography."""
