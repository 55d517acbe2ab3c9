"""Which keys a problem file may have. Ignoring a constraint would solve another problem."""

import difflib
import re
import sys
from collections.abc import Iterable
from pathlib import Path

from jaxset._problem.arguments import FIELDS

KEYS = ("P", "q", "c", "y", *FIELDS, "offset")
ANSWERS = ("objective", "x")  # a file may carry these for comparison
_SPELLINGS = {key.lower(): key for key in KEYS if key != "c"}  # a C is more likely to hold rows
_SPELLINGS |= dict(lower="lb", upper="ub", hlower="h_lower")
_SIDES = "A row's sides are h_lower and h, with its entries in G. A variable's are lb and ub. "
_HINTS = dict.fromkeys(["l", "u", "lbA", "ubA"], _SIDES)
_HINTS |= dict.fromkeys("HQ", "The objective's matrix is 'P'. ")
_HINTS |= dict(f="The costs are 'q'. Inequalities go in G and h, since A and b are equalities. ")
_ENDS = "lb|ub|lo|hi|low|high|min|max|minimum|maximum"
_CONSTRAINT = re.compile(
    r"bound|constr|limit|lower|upper|ineq|equalit|nonneg|penalt|integer|integral|binary"
    rf"|\b([a-z]?({_ENDS}|bnd|lim|eq|rhs|lhs)[a-z]?|(vars?|rows?|cols?)({_ENDS}))\b"
    r"|\b(box|budget|caps?|capacity|ceiling|cones?|cons|fixed|floor|range|sense)\b"
)
_SETTING = re.compile(r"\b(iters?|iterations?|steps|time|error|residual)\b")  # as in max_iter


def check_unknown(key: str, path: Path) -> None:
    stem = key.lower().strip().split("_")[0].rstrip("0123456789")
    words = " ".join(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", key).lower()))
    close = difflib.get_close_matches(stem, _SPELLINGS, 1, 0.65)
    constrains = _CONSTRAINT.search(words) and not _SETTING.search(words)
    if not (close or constrains or len(stem) <= 2 or stem[1:] in ("in", "mat", "vec")):
        return print(f"jaxset: ignoring the key {key!r}", file=sys.stderr)
    hint = "It looks like a constraint, so it is not ignored. " if constrains else ""
    hint = f"Did you mean {_SPELLINGS[close[0]]!r}? " if close else hint
    hint = _HINTS.get(key, hint)
    raise ValueError(
        f"{path} has the unknown key {key!r}. {hint}Rename or remove it: the keys are "
        f"{', '.join(KEYS)}."
    )


def _translated(keys: set[str]) -> dict[str, str]:
    """The names of OSQP, ProxQP and qpOASES, where the file's other keys leave no doubt."""
    names = dict(H="P", g="q") if {"H", "g"} <= keys and not keys & set("Pqcy") else {}
    rows = "C" if "C" in keys else "A" if "A" in keys and "b" not in keys else None
    sides = [pair for pair in (("l", "u"), ("lbA", "ubA")) if keys & set(pair)]
    if rows and len(sides) == 1 and not keys & {"G", "h", "h_lower"}:
        names |= {rows: "G", sides[0][0]: "h_lower", sides[0][1]: "h"}
    return names


def used(given: Iterable[str], path: Path) -> dict[str, str]:
    """The keys that state the problem, and which of `KEYS` each is."""
    translated = _translated(set(given))
    keys = {key: translated.get(key, key) for key in given}
    for key in keys.values():
        if key not in KEYS + ANSWERS:
            check_unknown(key, path)
    objective = {"P", "q", "c", "y"} & set(keys.values())
    if objective not in ({"P", "q"}, {"q"}, {"c"}, {"y"}):
        raise ValueError(
            f"{path} needs both P and q, or c, q or y alone, but has "
            f"{sorted(objective) or 'none of them'}."
        )
    return {key: name for key, name in keys.items() if name in KEYS}
