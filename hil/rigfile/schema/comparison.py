"""The `[compare]` table: variants of one rig, for `hil compare`."""

from __future__ import annotations

from typing import Annotated, Self

from pydantic import Field, model_validator

from hil.catalog.section import Section
from hil.core.errors import KeyProblem

# A table and a plot stay readable up to this many rows and columns.
_MOST_VARIANTS = 10


class Variant(Section):
    """A named list of overrides."""

    name: Annotated[str, Field(min_length=1, max_length=80)]
    """For the table and the plot."""
    set: list[str] = Field(default_factory=list)
    """`KEY=VALUE`, as for `--set`."""


class Contender(Variant):
    """One of the designs that are compared: an entry of `[[compare.case]]`."""

    published: str = ""
    """Someone else's mean error for this design in the first scenario. It is shown, and never judged."""


class Comparison(Section):
    """Each design is run in each scenario."""

    case: Annotated[list[Contender], Field(max_length=_MOST_VARIANTS)] = Field(default_factory=list)
    """The designs."""
    scenario: Annotated[list[Variant], Field(max_length=_MOST_VARIANTS)] = Field(default_factory=list)
    """The scenarios that each design is run in."""

    @model_validator(mode="after")
    def _has_distinct_names(self) -> Self:
        for key, variants in (("case", self.case), ("scenario", self.scenario)):
            names = [variant.name for variant in variants]
            for position, name in enumerate(names):
                if name in names[:position]:
                    raise KeyProblem(f"{key}.{position}.name", f"{name!r} is used twice")
        return self
