"""`hil keygen`, `hil certify` and `hil verify`."""

from __future__ import annotations

import os
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer

# Rejected evidence is explained by at most this many of its problems.
_MOST_SHOWN = 50


def register(app: typer.Typer) -> None:
    """Add the three commands."""
    for command in (keygen, certify, verify):
        app.command()(command)


def keygen(file: Annotated[Path, typer.Argument(metavar="FILE", help="For the private key.")]) -> None:
    """Make a signing key, FILE, and its public half, FILE.pub."""
    _need_cryptography()
    from hil.report.terminal import say
    from hil.workflows.evidence.keys import fingerprint, generate

    say(f"Key SHA-256: {fingerprint(generate(file))}")
    say(f"Keep {file} secret. Give {file}.pub to whoever checks your evidence.")


def certify(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out of a run or a campaign.")],
    key: Annotated[Path, typer.Option(metavar="FILE", help="The private key.")],
    out: Annotated[Path, typer.Option(metavar="ZIP", help="Where the evidence goes.")],
) -> None:
    """Pack a run or a campaign into one signed zip."""
    _need_cryptography()
    from hil.report.terminal import say
    from hil.workflows.evidence.package import certify as pack

    result, rules = pack(folder, key, out)
    say(rules)
    say(f"Wrote {out}. The verdict that it records: {result.verdict.upper()}", "" if result.passed else "bold red")


def verify(
    file: Annotated[Path, typer.Argument(metavar="ZIP", help="From `hil certify`.")],
    key: Annotated[Path, typer.Option(metavar="FILE.pub", help="The signer's public key.")],
) -> None:
    """Check the signature and every file, then judge every case again from its record."""
    _need_cryptography()
    with tempfile.TemporaryDirectory(prefix="hilrig-") as scratch:
        # Libraries write caches as they load.
        os.environ.update(MPLCONFIGDIR=scratch, NUMBA_CACHE_DIR=scratch, HIL_CACHE=scratch, XDG_CACHE_HOME=scratch)
        sys.dont_write_bytecode = True
        raise typer.Exit(_verify(file, key))


def _verify(file: Path, key: Path) -> int:
    from functools import partial

    from hil.core.errors import ExitStatus
    from hil.report.terminal import print_result, say
    from hil.workflows.evidence import keys
    from hil.workflows.evidence.archive import Rejected, signed_members

    try:
        with signed_members(file, partial(keys.has_signed, keys.read_public(key))) as members:
            # Only now, so that a zip that is too large or not signed is refused at once.
            from hil.workflows.evidence import package

            say(package.rules_for(members))
            lines, result = package.verify(members)
    except Rejected as error:
        for problem in error.args[:_MOST_SHOWN]:
            say(f"- {problem}", "red")
        say(f"REJECTED  {file} is no valid evidence.", "bold red")
        return ExitStatus.FAIL
    say("\n".join(lines))
    print_result(result)
    return result.status


def _need_cryptography() -> None:
    from targets.errors import TargetError
    from targets.system.toolchain import lacking

    if missing := lacking("cryptography"):
        raise TargetError(missing)
