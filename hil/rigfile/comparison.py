"""The `[compare]` table: variants of one rig, for `hil compare`."""

from __future__ import annotations

from typing import Annotated, Self

from pydantic import Field, model_validator

from hil.core.errors import KeyProblem
from hil.rigfile.base import Section


class Variant(Section):
    name: Annotated[str, Field(min_length=1, max_length=80)]
    set: list[str] = Field(default_factory=list)
    """`KEY=VALUE`, as for `--set`."""


class Case(Variant):
    published: str = ""
    """Someone else's mean error for this case in the first scenario. It is shown, and never judged."""


class Comparison(Section):
    case: Annotated[list[Case], Field(max_length=10)] = Field(default_factory=list)
    scenario: Annotated[list[Variant], Field(max_length=10)] = Field(default_factory=list)

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        for key, variants in (("case", self.case), ("scenario", self.scenario)):
            names = [variant.name for variant in variants]
            for number, name in enumerate(names):
                if name in names[:number]:
                    raise KeyProblem(f"{key}.{number}.name", f"{name!r} is used twice")
        return self
