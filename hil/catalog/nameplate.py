"""What the head of each generated file says of the rig's algorithms."""

from __future__ import annotations

from hil.catalog.law import LawSection

# A longer list is a matrix or a profile, which belongs in the rig file and not in a heading.
_MAX_LISTED_NUMBERS = 12


def algorithm_line(key: str, section: LawSection) -> str:
    """Name an algorithm and its settings, as in `controller: pid (kp = 2, ti = 30)`. Times are in seconds."""
    settings = []
    for name, value in section:
        if isinstance(value, bool):
            settings.append(f"{name} = {str(value).lower()}")
        elif isinstance(value, int | float):
            settings.append(f"{name} = {value:.10g}")
        elif _is_short_list(value):
            settings.append(f"{name} = [{', '.join(f'{number:.10g}' for number in value)}]")
    title = f"{key}: {section.law}"
    return f"{title} ({', '.join(settings)})" if settings else title


def _is_short_list(value: object) -> bool:
    if not isinstance(value, list | tuple):
        return False
    return 0 < len(value) <= _MAX_LISTED_NUMBERS and all(isinstance(item, int | float) for item in value)
