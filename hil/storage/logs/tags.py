"""Tables with one reading in each row: a tag, a time and a value."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from hil.core.errors import nearest
from hil.storage.logs import LogProblem
from hil.storage.logs.names import folded, joined, split_unit
from hil.storage.logs.numbers import is_value
from hil.storage.logs.table import Table

_TAG_HEADING = re.compile(r"(tag|var|variable|point|item|signal|channel|sensor)(name|id|path|index)?|name|field")
_VALUE_HEADING = re.compile(r"(tag|var|real|float|raw)?(value|val|wert|reading)")
_UNIT_HEADING = re.compile(r"(eng)?units?|uom")


class TagColumns(NamedTuple):
    """The columns of such a table, counted from 0."""

    tag: int
    value: int
    unit: int | None


def find_tag_columns(table: Table, wanted: Sequence[str], time_columns: Sequence[int]) -> TagColumns | None:
    """Find the columns of tags and of values. Return None if the table has a column for each signal instead."""
    if any(table.find(name) is not None for name in wanted if not name.isdecimal()):
        return None
    others = [column for column in range(len(table.names)) if column not in time_columns]

    def headed(heading: re.Pattern[str]) -> list[int]:
        return [column for column in others if heading.fullmatch(joined(split_unit(table.names[column]).name))]

    wanted_tags = {folded(name) for name in wanted if not name.isdecimal()}
    with_wanted_tags = [column for column in others if wanted_tags & set(map(folded, table.first_cells(column)))]
    # Numbers name columns, unless the tags are numbers that no column has.
    names_columns = all(table.find(name) is not None for name in wanted)
    tags = with_wanted_tags or ([] if names_columns else headed(_TAG_HEADING))
    if not tags:
        return None
    with_numbers = [column for column in others if column != tags[0] and any(map(is_value, table.first_cells(column)))]
    is_certain = len(with_numbers) == 1 or not any(table.names)
    values = headed(_VALUE_HEADING) or (with_numbers if with_wanted_tags and is_certain else [])
    if not values and with_wanted_tags:
        raise LogProblem(f"has its tags in {table.label(tags[0])}, and no one column of values. Head that one Value")
    if not values:
        return None
    return TagColumns(tags[0], values[0], next(iter(headed(_UNIT_HEADING)), None))


def find_tag(name: str, tags: Sequence[str]) -> str | None:
    """Find a tag by its exact name, or else in any letter case."""
    if name in tags:
        return name
    matches = [tag for tag in tags if folded(tag) == folded(name)]
    if len(matches) > 1:
        raise LogProblem(f"the tags {matches[0]} and {matches[1]} are both like {name}. Give the exact one")
    return matches[0] if matches else None


def require_tag(name: str, tags: Sequence[str]) -> str:
    """Find a tag as `find_tag` does, or else raise a `LogProblem` that names the nearest."""
    tag = find_tag(name, tags)
    if tag is None:
        raise LogProblem(f"has no tag {name}. {nearest(name, tags)}")
    return tag
