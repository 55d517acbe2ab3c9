"""Read from an MPS file what HiGHS would pass over in silence: the objective's sense and name."""

import re
from collections.abc import Iterable
from typing import IO

_SENSE = re.compile(r"(MAX|MIN)(IMI[SZ]E|IMUM)?", re.IGNORECASE)
_PULP = re.compile(r"\*\s*SENSE\s*:\s*(MAX|MIN)", re.IGNORECASE)  # its only mark is this comment
_SECTIONS = dict(OBJSENSE="OBJSENSE", OBJSENS="OBJSENSE", OBJNAME="OBJNAME")


def _is_maximum(values: list[str]) -> bool:
    senses = {match and match[1].upper() for match in map(_SENSE.fullmatch, values)}
    if None in senses or len(senses) > 1:
        raise ValueError(f"OBJSENSE must be MAX or MIN, but is {' and '.join(map(repr, values))}.")
    return senses == {"MAX"}


def copy_as_a_minimum(lines: Iterable[str], target: IO[str]) -> bool:
    """Copy a file without those two sections, and say whether it asked for a maximum.

    Each has its value on the same line or the next. A section overrules a comment.
    """
    values: dict[str, list[str]] = dict(OBJSENSE=[], OBJNAME=[])
    commented: list[str] = []
    section = objective = None
    for line in lines:
        words = line.split()
        if not words or line.startswith("*"):
            commented += _PULP.findall(line)
        elif section:
            values[section].append(" ".join(words))
            section = None
        elif len(words) <= 2 and (name := _SECTIONS.get(words[0].upper())):
            values[name] += words[1:]
            section = None if words[1:] else name
        elif len(words) == 1 and _SENSE.fullmatch(words[0]):
            values["OBJSENSE"] += words
        else:
            if objective is None and words[0].upper() == "N":
                objective = " ".join(words[1:])
            target.write(line)
    if others := [name for name in values["OBJNAME"] if name != objective]:
        raise ValueError(
            f"OBJNAME is {others[0]!r}, but the first row of type N is {objective!r}, and only "
            "that is read as the objective. Put the objective first in ROWS."
        )
    return _is_maximum(values["OBJSENSE"] or commented[:1])
