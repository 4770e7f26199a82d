"""A text file as rows of cells: finding its encoding and its separator."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from hil.storage.logs import LogProblem
from hil.storage.logs.numbers import is_value
from hil.storage.logs.rows import HEAD_ROWS, SPACES, Row, Rows, is_blank

# UTF-32's marks come first, since its little-endian one starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# UTF-16 with no mark is recognised in this many first bytes, of which nearly every second one is then zero.
_UTF16_PROBE_BYTES = 400
# Text that is not Unicode is taken to come from Windows in western Europe or America.
_FALLBACK_CODE_PAGE = "cp1252"

# The separators that are tried, each with a weight. A comma or a space may be part of a value. The others never are, so
# they need only do half as well.
_SEPARATOR_WEIGHTS = {"\t": 2.0, ";": 2.0, "|": 2.0, ",": 1.0, SPACES: 1.0}
# Excel lets a first line such as `sep=;` declare the separator.
_DECLARED_SEPARATOR = re.compile(r'"?sep=(?P<separator>.)"?[\r\n]*', re.IGNORECASE)

# Text may have a stray zero byte. A file with one in more than this share of its lines is something else.
_MAX_SHARE_WITH_ZEROS = 0.25

# A trend from Rockwell's Logix Designer has a preamble, then this header. Its times are written 14:02:03;250.
_TREND_HEADER = re.compile(r'"?Header:"?(?P<separator>[,\t])')
_TREND_MILLISECONDS = re.compile(r"(?<=:\d\d:\d\d);(\d{1,3})")

# A quoted cell may span lines. A row that spans more than this has a stray quote, which would swallow the data.
_MAX_LINES_PER_ROW = 10


class _Encoding(NamedTuple):
    name: str
    is_guess: bool = False


def read_text_file(content: bytes, given_encoding: str | None) -> Rows:
    """Decode a text file, and split it into rows of cells."""
    encoding = _find_encoding(content, given_encoding)
    head = list(itertools.islice(_lines(content, encoding.name), HEAD_ROWS))
    # Zeros at the end of a line are padding, which a logger can leave when it loses power.
    if sum("\0" in line.strip("\0") for line in head) > _MAX_SHARE_WITH_ZEROS * len(head):
        raise LogProblem("is neither text, a workbook nor an MDF file")
    if trend := next(filter(None, map(_TREND_HEADER.match, head)), None):
        lines = _trend_lines(_lines(content, encoding.name))
        return Rows(_split_rows(lines, trend["separator"], strict=True), trend["separator"], encoding.is_guess)
    separator = _find_separator([line for line in head if line.strip()])
    rows = _split_rows(_lines(content, encoding.name), separator, strict=True)
    return Rows(rows, separator, guessed_encoding=encoding.is_guess)


def _find_encoding(content: bytes, given: str | None) -> _Encoding:
    """Follow a byte-order mark, or else the user, or else the bytes themselves."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return _Encoding(name)
    if given:
        try:
            b"0000".decode(given, "replace")
        except (LookupError, UnicodeError) as error:
            raise LogProblem(f"--encoding {given} is unknown. Name a code page, as in cp1250") from error
        return _Encoding(given)

    probe = content[:_UTF16_PROBE_BYTES]
    even_zeros = probe[0::2].count(0)
    odd_zeros = probe[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(probe) / 4:
        return _Encoding("utf-16-le" if odd_zeros > even_zeros else "utf-16-be")
    if _is_utf8(content):
        return _Encoding("utf-8")
    return _Encoding(_FALLBACK_CODE_PAGE, is_guess=True)


def _is_utf8(content: bytes) -> bool:
    # This common case needs no decoded copy.
    if content.isascii():
        return True
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return False
    return True


def _lines(content: bytes, encoding: str) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace")


def _trend_lines(lines: Iterator[str]) -> Iterator[str]:
    """Blank out a Rockwell trend's preamble, and write its milliseconds as a fraction."""
    is_past_preamble = False
    for line in lines:
        is_past_preamble = is_past_preamble or bool(_TREND_HEADER.match(line))
        yield _TREND_MILLISECONDS.sub(lambda match: f".{match[1]:0>3}", line) if is_past_preamble else ""


def _find_separator(head: list[str]) -> str:
    """Choose the separator that splits the later lines, which are past any title, into the most numbers and stamps."""
    if head and (declared := _DECLARED_SEPARATOR.fullmatch(head[0])):
        return declared["separator"]
    later_lines = head[len(head) // 2 :]

    def is_candidate(separator: str) -> bool:
        return separator == SPACES or sum(separator in line for line in later_lines) > len(later_lines) / 2

    def score(separator: str) -> float:
        value_shares = []
        for _, cells in _split_rows(iter(later_lines), separator, strict=False):
            filled = [cell for cell in cells if cell.strip()]
            # Spaces are tried on every file, so they earn nothing from a line that they do not split.
            if separator != SPACES or len(filled) > 1:
                value_shares.append(sum(map(is_value, filled)) / len(filled))
        return sum(value_shares) * _SEPARATOR_WEIGHTS[separator]

    return max(filter(is_candidate, _SEPARATOR_WEIGHTS), key=score)


def _split_rows(lines: Iterator[str], separator: str, *, strict: bool) -> Iterator[Row]:
    """Split lines into rows of cells. Malformed text is an error if `strict`, and otherwise only ends the rows."""
    if separator == SPACES:
        lines = map(_normalise_spaces, lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    lines_read = 0
    try:
        for cells in reader:
            if strict and reader.line_num - lines_read > _MAX_LINES_PER_ROW:
                raise csv.Error
            if not is_blank(cells):
                yield lines_read + 1, cells
            lines_read = reader.line_num
    except csv.Error as error:
        if strict:
            raise LogProblem(f"line {lines_read + 1}: a quote is never closed, or a cell is far too long") from error


def _normalise_spaces(line: str) -> str:
    """Prepare a line to be split at spaces. Names that stand two spaces apart are quoted, to keep their own spaces."""
    text = line.strip().removeprefix("#").strip()
    may_be_header = ("  " in line or "#" in line) and '"' not in line
    if may_be_header:
        names = re.split(r"\s{2,}|\t", text)
        if len(names) > 1 and not any(name[0].isdigit() or name[0] in "+-." for name in names):
            return " ".join(f'"{name}"' for name in names)
    return text.replace("\t", " ")
