"""Which keys a problem file may have. Any other is refused, since it may change the problem."""

from collections.abc import Collection, Iterable
from pathlib import Path

from jaxset._problem.arguments import FIELDS

KEYS = ("P", "q", "c", "y", *FIELDS, "offset")
ANSWERS = ("objective", "x")  # a file may carry these for comparison
_SIDES = "A row's sides are h_lower and h, with its entries in G. A variable's are lb and ub. "
_HINTS = dict.fromkeys(["l", "u", "lbA", "ubA"], _SIDES)
_HINTS |= dict.fromkeys("HQ", "The objective's matrix is 'P'. ")
_HINTS |= dict(f="The costs are 'q'. Inequalities go in G and h, since A and b are equalities. ")


def require_known(given: Iterable[str], known: Collection[str], path: Path) -> None:
    if unknown := [key for key in given if key not in known and key not in ANSWERS]:
        hints = "".join(dict.fromkeys(_HINTS.get(key, "") for key in unknown))
        raise ValueError(
            f"{path} has the unknown key {' and '.join(map(repr, unknown))}. {hints}The keys are "
            f"{', '.join(known)}. If a key is no part of the problem, name it with --ignore."
        )


def _translated(keys: set[str]) -> dict[str, str]:
    """The names of OSQP, ProxQP and qpOASES, where the file's other keys leave no doubt."""
    names = dict(H="P", g="q") if {"H", "g"} <= keys and not keys & set("Pqcy") else {}
    rows = "C" if "C" in keys else "A" if "A" in keys and "b" not in keys else None
    sides = [pair for pair in (("l", "u"), ("lbA", "ubA")) if keys & set(pair)]
    if rows and len(sides) == 1 and not keys & {"G", "h", "h_lower"}:
        names |= {rows: "G", sides[0][0]: "h_lower", sides[0][1]: "h"}
    return names


def are_osqps(names: dict[str, str]) -> bool:
    """Of the keys that are `used`."""
    return "P" in names and names.get("A") == "G" and not names.keys().isdisjoint("lu")


def used(given: Collection[str], path: Path) -> dict[str, str]:
    """The keys that state the problem, and which of `KEYS` each is."""
    translated = _translated(set(given))
    keys = {key: translated.get(key, key) for key in given}
    require_known(keys.values(), KEYS, path)
    objective = {"P", "q", "c", "y"} & set(keys.values())
    if objective not in ({"P", "q"}, {"q"}, {"c"}, {"y"}):
        raise ValueError(
            f"{path} needs both P and q, or c, q or y alone, but has "
            f"{sorted(objective) or 'none of them'}."
        )
    return {key: name for key, name in keys.items() if name in KEYS}
