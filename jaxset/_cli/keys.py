"""Which keys a problem file may have. Ignoring a constraint would solve another problem."""

import difflib
import re
import sys
from collections.abc import Iterable
from pathlib import Path

from jaxset._problem.arguments import FIELDS

KEYS = ("P", "q", "c", "y", *FIELDS, "offset")
_ANSWERS = ("objective", "x")  # a file may carry these for comparison
_SPELLINGS = {key.lower(): key for key in KEYS if key != "c"}  # a C is more likely to hold rows
_SPELLINGS |= dict(lower="lb", upper="ub", hlower="h_lower")
_ENDS = "lb|ub|lo|hi|low|high|min|max|minimum|maximum"
_CONSTRAINT = re.compile(
    r"bound|constr|limit|lower|upper|ineq|equalit|nonneg|penalt|integer|integral|binary"
    rf"|\b([a-z]?({_ENDS}|bnd|lim|eq|rhs|lhs)[a-z]?|(vars?|rows?|cols?)({_ENDS}))\b"
    r"|\b(box|budget|caps?|capacity|ceiling|cones?|cons|fixed|floor|range|sense)\b"
)
_SETTING = re.compile(r"\b(iters?|iterations?|steps|time|error|residual)\b")  # as in max_iter


def _check(key: str, path: Path) -> None:
    stem = key.lower().strip().split("_")[0].rstrip("0123456789")
    words = " ".join(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", key).lower()))
    close = difflib.get_close_matches(stem, _SPELLINGS, 1, 0.65)
    constrains = _CONSTRAINT.search(words) and not _SETTING.search(words)
    if not (close or constrains or len(stem) <= 2 or stem[1:] in ("in", "mat", "vec")):
        return print(f"jaxset: ignoring the key {key!r}", file=sys.stderr)
    hint = "It looks like a constraint, so it is not ignored. " if constrains else ""
    hint = f"Did you mean {_SPELLINGS[close[0]]!r}? " if close else hint
    raise ValueError(
        f"{path} has the unknown key {key!r}. {hint}Rename or remove it: the keys are "
        f"{', '.join(KEYS)}."
    )


def used(keys: Iterable[str], path: Path) -> list[str]:
    """The keys that state the problem."""
    for key in keys:
        if key not in KEYS + _ANSWERS:
            _check(key, path)
    objective = {"P", "q", "c", "y"} & set(keys)
    if objective not in ({"P", "q"}, {"q"}, {"c"}, {"y"}):
        raise ValueError(
            f"{path} needs both P and q, or c, q or y alone, but has "
            f"{sorted(objective) or 'none of them'}."
        )
    return [key for key in keys if key in KEYS]
