"""The signed zip: `SHA256SUMS` lists every other member, and `SHA256SUMS.sig` signs that list.

Members are only ever read into memory. None is extracted.
"""

from __future__ import annotations

import hashlib
import os
import re
import stat
import struct
import time
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

from hil.core.errors import InputError

SUMS = "SHA256SUMS"
SIGNATURE = "SHA256SUMS.sig"
MAX_BYTES = 2_000_000_000
"""Of the zip, and of its members unpacked."""
MAX_MEMBERS = 250_000

Members = Mapping[str, Callable[[], bytes]]
"""Each name, and how to read it."""

_LINE = re.compile(r"([0-9a-f]{64})  (.+)")

# A line of the list has a hash of 64 digits, and a name.
_MOST_SUMS_BYTES = 200 * MAX_MEMBERS

# The members may fill this share of the size limit. The zip's own headers need the rest.
_USABLE_SHARE = 0.99

_BLOCK_BYTES = 1 << 20

# What reading a damaged zip can raise.
_DAMAGE = (zipfile.BadZipFile, zlib.error, struct.error, EOFError, OSError, ValueError, RuntimeError)

# From the zip format's specification, APPNOTE.TXT.
_LOCAL_HEADER = struct.Struct("<26xHH")
"""It ends with the lengths of a member's name and of its extra field."""
_END_RECORD_MARK = b"PK\5\6"
_END_RECORD_BYTES = 22
_DESCRIPTOR_BYTES = 24
"""The most that may follow a member's data."""
_UNICODE_PATH_ID = b"up"
"""Of the extra field that gives a member a second name."""


class Rejected(Exception):
    """The evidence does not hold. Each argument names a member, and says what is wrong with it."""


def write_archive(path: Path, members: Members, sign: Callable[[bytes], bytes]) -> None:
    """Write the members, then the list of their hashes, then its signature."""
    if len(members) + len((SUMS, SIGNATURE)) > MAX_MEMBERS:
        raise InputError(f"the evidence would pass the limit of {MAX_MEMBERS:,} members. Certify fewer runs")
    lines = []
    total_bytes = 0
    now = time.localtime()[:6]
    with zipfile.ZipFile(path, "w") as archive:

        def add(name: str, content: bytes) -> None:
            info = zipfile.ZipInfo(name, now)
            info.external_attr = (stat.S_IFREG | 0o644) << 16
            archive.writestr(info, content, zipfile.ZIP_STORED if name.endswith(".npz") else zipfile.ZIP_DEFLATED)

        for name, read in members.items():
            content = read()
            add(name, content)
            lines.append(f"{hashlib.sha256(content).hexdigest()}  {name}\n")
            total_bytes += len(content) + len(lines[-1])
            if total_bytes > _USABLE_SHARE * MAX_BYTES:
                raise InputError(f"the evidence would pass the limit of {MAX_BYTES:,} bytes. Certify fewer runs")
        sums = "".join(lines).encode()
        add(SUMS, sums)
        add(SIGNATURE, sign(sums))


def check_size(archive: zipfile.ZipFile) -> None:
    """Raise `InputError` if a zip's directory passes the limits. Reading never gives more than it states."""
    infos = archive.infolist()
    if len(infos) > MAX_MEMBERS:
        raise InputError(f"has {len(infos):,} members. The limit is {MAX_MEMBERS:,}")
    if (total := sum(info.file_size for info in infos)) > MAX_BYTES:
        largest = max(infos, key=lambda info: info.file_size).filename
        raise InputError(f"unpacks to {total:,} bytes, {largest} the most. The size limit is {MAX_BYTES:,}")


@contextmanager
def signed_members(path: Path, has_signed: Callable[[bytes, bytes], bool]) -> Iterator[Members]:
    """Give the members, once the signature and every one of them has been checked. Else raise `Rejected`."""
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path}: is larger than the size limit of {MAX_BYTES:,} bytes")
    with path.open("rb") as file:
        if file.read(2) != b"PK" and not zipfile.is_zipfile(file):
            raise InputError(f"{path}: is not a zip. Give a file from `hil certify`")
        try:
            archive = zipfile.ZipFile(file)
        except _DAMAGE as error:
            raise Rejected(f"{path.name}: is damaged: {error}") from error
        try:
            check_size(archive)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        listed = _signed_list(archive, has_signed)
        problems = list(_differences(archive, listed))
        problems = problems or [f"{path.name}: {cause}" for cause in _hidden(archive, file)]
        if problems:
            raise Rejected(*problems)
        yield {name: partial(_content, archive, name) for name in listed}


def _content(archive: zipfile.ZipFile, name: str) -> bytes:
    with archive.open(name) as member:
        # With no size given, a member that lies about its size would be inflated whole before it is cut.
        return member.read(archive.getinfo(name).file_size + 1)


def _signed_list(archive: zipfile.ZipFile, has_signed: Callable[[bytes, bytes], bool]) -> dict[str, str]:
    names = Counter(archive.namelist())
    if twice := [f"{name}: is duplicated" for name, count in names.items() if count > 1]:
        raise Rejected(*twice)
    contents = []
    for name in (SUMS, SIGNATURE):
        if name not in names:
            raise Rejected(f"{name}: is missing")
        if archive.getinfo(name).file_size > _MOST_SUMS_BYTES or not _digest(archive, archive.getinfo(name)):
            raise Rejected(f"{name}: has been changed")
        contents.append(_content(archive, name))
    if not has_signed(*contents):
        raise Rejected(f"{SIGNATURE}: the signature does not hold. It is by another key, or it or {SUMS} was changed")
    lines = [_LINE.fullmatch(line) for line in contents[0].decode(errors="replace").splitlines()]
    listed = {line[2]: line[1] for line in lines if line}
    if len(listed) != len(lines):
        raise Rejected(f"{SUMS}: has a line that is malformed or repeated")
    return listed


def _differences(archive: zipfile.ZipFile, listed: dict[str, str]) -> Iterator[str]:
    for info in archive.infolist():
        name = info.orig_filename
        # Other tools would unpack a member under a second name that it carries, or as a link.
        has_one_name = name == info.filename and _UNICODE_PATH_ID not in _extra_ids(info.extra)
        is_file = stat.S_IFMT(info.external_attr >> 16) in (0, stat.S_IFREG)
        if name not in listed and name not in (SUMS, SIGNATURE):
            yield f"{name}: has been added"
        elif not (has_one_name and is_file) or (name in listed and _digest(archive, info) != listed[name]):
            yield f"{name}: has been changed"
    present = set(archive.namelist())
    yield from (f"{name}: is missing" for name in listed if name not in present)


def _extra_ids(extra: bytes) -> Iterator[bytes]:
    while extra:
        yield extra[:2]
        extra = extra[4 + int.from_bytes(extra[2:4], "little") :]


def _digest(archive: zipfile.ZipFile, info: zipfile.ZipInfo) -> str:
    """Empty if the member cannot be read. Other methods than these two can inflate without bound."""
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return ""
    digest = hashlib.sha256()
    try:
        with archive.open(info) as member:
            while block := member.read(_BLOCK_BYTES):
                digest.update(block)
    except _DAMAGE:
        return ""
    return digest.hexdigest()


def _hidden(archive: zipfile.ZipFile, file: BinaryIO) -> Iterator[str]:
    """A tool that reads a zip from its start would find members that the directory leaves out."""
    end = 0
    for info in sorted(archive.infolist(), key=lambda info: info.header_offset):
        if not 0 <= info.header_offset - end <= (_DESCRIPTOR_BYTES if end else 0):
            yield f"has unsigned data before {info.filename}"
        file.seek(info.header_offset)
        lengths = _LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))
        end = file.tell() + sum(lengths) + info.compress_size
    file.seek(-_END_RECORD_BYTES, os.SEEK_END)
    if archive.start_dir - end > _DESCRIPTOR_BYTES or file.read(len(_END_RECORD_MARK)) != _END_RECORD_MARK:
        yield "has unsigned data after its last member"
