"""Find again what CVXPY's form has lost: which rows are bounds, and which pairs are one row."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from jaxset._cvxpy.reduction import Map, Matrix, Reduced, constant
from jaxset._cvxpy.slack import Soft
from jaxset._problem.arguments import FIELDS, Blocks, read_point
from jaxset._problem.options import Options
from jaxset._problem.outcome import Job
from jaxset._quadratic import route
from jaxset._regions.polyhedron import Polyhedron, blocks_of
from jaxset._regions.sparse import Sparse, read_matrix
from jaxset._solution import Duals
from jaxset._sparse.pattern import Pattern, stacked


class Structure(NamedTuple):
    maps: dict[str, Map]  # to P, q, the offset and the fields of a `Polyhedron`
    patterns: dict[str, Pattern]
    places: np.ndarray  # of CVXPY's rows, among the half-spaces of `row_duals`


def _bounding(qp: Reduced, sign: int) -> np.ndarray:
    """For each variable, a row that can be its bound, or -1.

    Only a coefficient of 1 will do: dividing by another could make two bounds cross by rounding.
    """
    (rows, columns, values), found = qp.M, np.full(qp.q.shape[0], -1)
    is_alone = (np.bincount(rows)[rows] == 1) & (rows >= qp.equalities)
    is_unit = (np.diff(values.indptr) == 1) & (values[:, [-1]].toarray()[:, 0] == sign)
    at = np.flatnonzero(is_alone & is_unit)[::-1]
    found[columns[at]] = rows[at]
    return found


def _pairs(qp: Reduced, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows to keep, and for each one that is its negative at all parameters, or -1."""
    terms, starts = qp.M.values, np.searchsorted(qp.M.rows, np.arange(qp.side.shape[0] + 1))
    keys = np.repeat(qp.M.columns, np.diff(terms.indptr)) * terms.shape[1] + terms.indices
    ends, negated = terms.indptr[starts].tolist(), -terms.data
    waiting: dict[tuple[bytes, bytes], list[int]] = {}
    opposite: dict[int, int] = {}
    for row in rows.tolist():
        part = slice(ends[row], ends[row + 1])
        if earlier := waiting.get((keys[part].tobytes(), negated[part].tobytes())):
            opposite[earlier.pop()] = row
        else:
            waiting.setdefault((keys[part].tobytes(), terms.data[part].tobytes()), []).append(row)
            opposite[row] = -1
    return np.array(list(opposite), int), np.array(list(opposite.values()), int)


def _sides(sides: Map, rows: np.ndarray, absent: float) -> Map:
    """These rows of the map, and a constant where a row is -1."""
    return csr_array(vstack([sides, constant(absent, sides.shape[1])], "csr"))[rows]


def _with_soft_rows(structure: Structure, soft: Soft, n: int) -> None:
    """Put them after the hard rows of G."""
    maps, patterns, _ = structure
    (F, f), count, width = soft.rows, len(soft.is_two_sided), soft.penalty.shape[1]
    hard = patterns.get("G", Pattern(F.rows[:0], F.rows[:0], (0, n)))
    patterns["G"] = stacked(hard, Pattern(F.rows, F.columns, (count, n)))
    parts = dict(G=(F.values, 0), h=(-f, 0), penalty=(soft.penalty, np.inf))
    if soft.is_two_sided.any() or "h_lower" in maps:
        rows = np.where(soft.is_two_sided, np.arange(count), -1)
        parts["h_lower"] = _sides(-f, rows, -np.inf), -np.inf
    for name, (new, absent) in parts.items():
        old = maps.get(name, constant(np.full(hard.shape[0], absent), width))
        maps[name] = csr_array(vstack([old, new], "csr"))


def structure_of(qp: Reduced, soft: Soft | None = None, has_bounds: bool = False) -> Structure:
    """With `has_bounds` it has lb and ub, even if they are infinite."""
    n, count = qp.q.shape[0], qp.side.shape[0]
    maps, patterns = {"q": qp.q, "offset": qp.offset}, {}

    def add(name: str, matrix: Matrix, rows: np.ndarray, sign: int) -> None:
        at = np.flatnonzero(np.isin(matrix.rows, rows))
        places = np.searchsorted(rows, matrix.rows[at]), matrix.columns[at]
        maps[name], patterns[name] = sign * matrix.values[at], Pattern(*places, (len(rows), n))

    equal = np.arange(qp.equalities)
    lower, upper = _bounding(qp, 1), _bounding(qp, -1)
    high, low = _pairs(qp, np.setdiff1d(np.arange(qp.equalities, count), [lower, upper]))
    if len(qp.P.rows):
        add("P", qp.P, np.arange(n), 1)
    if len(equal):
        add("A", qp.M, equal, 1)
        maps["b"] = -qp.side[equal]
    if len(high):
        add("G", qp.M, high, -1)
        maps["h"] = qp.side[high]
    for name, rows, sign in ("h_lower", low, -1), ("lb", lower, -1), ("ub", upper, 1):
        if (rows >= 0).any() or (has_bounds and name != "h_lower"):
            maps[name] = _sides(sign * qp.side, rows, sign * np.inf)
    none = np.full(len(soft.is_two_sided) if soft else 0, -1)
    rows = np.concatenate(
        [equal, high, none, low, none, *[lower][: "lb" in maps], *[upper][: "ub" in maps]]
    )
    structure = Structure(maps, patterns, np.argsort(rows)[len(rows) - count :])
    if soft and len(none):
        _with_soft_rows(structure, soft, n)
    return structure


def with_matrices(data: dict[str, Any], patterns: dict[str, Pattern]) -> dict[str, Any]:
    """The maps' values, with each matrix a `Sparse`. The plan may yet make them dense."""
    return data | {k: Sparse.tree_unflatten(pattern, [data[k]]) for k, pattern in patterns.items()}


def blocks_in(data: dict[str, Any]) -> Blocks:
    return blocks_of(Polyhedron(**{name: data.get(name) for name in FIELDS}))


def job_of(data: dict[str, Any], options: Options) -> Job:
    blocks = blocks_in(data)
    if "scale" in data:
        return route.read(read_point("q", -data["q"]), blocks, None, options)
    q = read_point("q", data["q"])
    if "P" not in data:
        return route.read_lp(q, blocks, options)
    return route.read(q, blocks, read_matrix("P", data["P"]), options)


def row_duals(duals: Duals, is_crossed: Any = False) -> Any:
    """A multiplier for each half-space. A row's crossed sides prove a conflict together."""
    xp, y = duals.ineq.__array_namespace__(), duals.ineq
    low = xp.where(is_crossed, y, xp.where(y < 0, -y, 0))
    return xp.concatenate([duals.eq, xp.where(y > 0, y, 0), low, duals.lb, duals.ub], axis=-1)
