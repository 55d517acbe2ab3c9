"""Reduce a layer's CVXPY problem to a `Structure`, without what the solver can spare."""

from collections.abc import Sequence
from typing import Any

import cvxpy
import numpy as np
from scipy.sparse import csr_array, diags_array

from jaxset._cvxpy import atoms, reduction, slack
from jaxset._cvxpy.atoms import StandIn
from jaxset._cvxpy.reduction import Matrix, Reduced, constant
from jaxset._cvxpy.slack import Affine, Names, Soft
from jaxset._cvxpy.structure import Structure, structure_of
from jaxset._sparse.pattern import Pattern

# Up to so many variables, a dense Hessian costs less than a variable for each entry of a term.
_MOST_FOR_A_HESSIAN = 256


def _marked(size: int, places: Sequence[np.ndarray]) -> np.ndarray:
    return np.isin(np.arange(size), np.concatenate([[], *map(np.ravel, places)]))


def _arguments_among(
    qp: Reduced, columns: dict[int, Any], stand_ins: list[StandIn], count: int
) -> np.ndarray:
    """The terms' arguments to substitute, given the `count` of the other variables.

    One with a domain keeps its variable unless it is an alias, so that its edge is a bound.
    """
    n = qp.q.shape[0]
    free = [
        columns[a.id]
        for term, _, arguments in stand_ins
        for a in arguments
        if term.least is None and (count <= _MOST_FOR_A_HESSIAN or not term.is_elementwise)
    ]
    every = _marked(n, [columns[a.id] for stand_in in stand_ins for a in stand_in.arguments])
    names = slack.names_among(qp, every)
    # A power above 1 is finite beyond its domain, so only a bound can refuse a constant base.
    powers = [columns[a.arguments[0].id] for a in stand_ins if (a.term.exponent or 0) > 1]
    stays = _marked(n, powers) & ~_marked(n, [names.meaning.F.rows])
    return _marked(n, free) | (every & names.is_alias & ~stays)


def _add(structure: Structure, name: str, matrix: Matrix, shape: tuple[int, int]) -> None:
    structure.maps[name] = matrix.values
    structure.patterns[name] = Pattern(matrix.rows, matrix.columns, shape)


def _add_meaning(
    structure: Structure, name: str, names: Names, variables: np.ndarray, kept: np.ndarray
) -> Affine:
    """What some variables stand for, in their order, as a matrix `name` and a vector beside it."""
    count = len(variables)
    weights = csr_array((np.ones(count), (np.arange(count), variables)), (count, len(kept)))
    F, f = slack.combined(weights, names.meaning, len(kept))
    F = slack.block(F, np.ones(count, bool), kept)
    _add(structure, name, F, (count, kept.sum()))
    structure.maps[f"{name} shift"] = f
    return Affine(F, f)


def _add_edges(structure: Structure, name: str, argument: Affine, least: float) -> None:
    """Where the edge of an alias's domain lies, for each variable that it bounds."""
    F, f = argument
    slopes = slack.constant_part(F.values)
    gaps = constant(np.full(len(slopes), least), f.shape[1]) - f[F.rows]
    edges = csr_array(diags_array(1 / slopes) @ gaps)
    for bound, at in (("lb", np.flatnonzero(slopes > 0)), ("ub", np.flatnonzero(slopes < 0))):
        if len(at):
            at = at[np.argsort(F.columns[at], kind="stable")]
            shape = structure.maps["q"].shape[0], len(at)
            _add(
                structure,
                f"{bound} of {name}",
                Matrix(F.columns[at], np.arange(len(at)), edges[at]),
                shape,
            )


def _as_a_projection(structure: Structure) -> bool:
    """Divide the objective by a P that is a multiple of the identity, and say whether it is."""
    maps, n = structure.maps, structure.maps["q"].shape[0]
    if "P" not in maps or not slack.is_constant(maps["P"]).all():
        return False
    pattern, values = structure.patterns["P"], slack.constant_part(maps["P"])
    if len(pattern) != n or (pattern.rows != pattern.columns).any() or np.ptp(values):
        return False
    maps["scale"] = maps.pop("P")[[0]]
    del structure.patterns["P"]
    maps.update({name: maps[name] / values[0] for name in ("q", "penalty") if name in maps})
    return True


def simplified(
    qp: Reduced, columns: dict[int, Any], own: np.ndarray, stand_ins: list[StandIn]
) -> tuple[Structure, np.ndarray, np.ndarray]:
    """The structure for the solver, and which of CVXPY's variables and rows it has.

    `columns` has the places of each variable's entries, and `own` marks the caller's.
    """
    n, count = qp.q.shape[0], qp.side.shape[0]
    values = _marked(n, [columns[a.value.id] for a in stand_ins])
    arguments = _marked(n, [columns[a.id] for s in stand_ins for a in s.arguments])
    added = ~(own | values | arguments)
    squares = slack.squares_among(qp, added)
    names = slack.names_among(qp, squares | _arguments_among(qp, columns, stand_ins, own.sum()))
    # The simplex method is quicker than any search with soft rows, and ends on a vertex.
    is_linear = not stand_ins and not len(qp.P.rows)
    whole, soft, gone = slack.softened(qp, added & (not is_linear))
    kept = ~(values | (names.rows >= 0) | _marked(n, [qp.M.columns[gone]]))
    rows = ~_marked(count, [names.rows, qp.M.rows[gone]])

    P, q, offset, M, side, equalities = slack.substituted(whole, names)
    P, q = slack.block(P, kept, kept), q[np.flatnonzero(kept)]
    M, side = slack.block(M, rows, kept), side[np.flatnonzero(rows)]
    F = slack.block(soft.rows.F, np.ones_like(soft.is_two_sided), kept)
    soft = Soft(Affine(F, soft.rows.f), *soft[1:])
    smaller = Reduced(P, q, offset, M, side, int(rows[:equalities].sum()))
    structure = structure_of(smaller, soft, has_bounds=bool(stand_ins))

    for i, (term, value, variables) in enumerate(stand_ins):
        structure.maps[f"weights {i}"] = qp.q[np.ravel(columns[value.id])]
        for k, variable in enumerate(variables):
            name = f"argument {i} {k}"
            meaning = _add_meaning(structure, name, names, np.ravel(columns[variable.id]), kept)
            if term.least is not None:
                _add_edges(structure, name, meaning, term.least)
    if (not stand_ins and _as_a_projection(structure)) or squares.any():
        # The solver's value is then a difference of large numbers, and this one is not.
        counts = kept | squares
        _add_meaning(structure, "whole x", names, np.flatnonzero(counts), kept)
        _add(structure, "whole P", slack.block(whole.P, counts, counts), (counts.sum(),) * 2)
        structure.maps["whole q"] = whole.q[np.flatnonzero(counts)]
    return structure, kept, rows


def _culprits(problem: Any, qp: Reduced, places: dict[int, np.ndarray]) -> dict[str, np.ndarray]:
    """The places of the duals of the caller's constraints, and of the variables' own limits."""
    first = 1 + qp.q.shape[0]
    found = {
        f"constraints[{i}], {atoms.shown(c)}": places[c.dual_variables[0].id].ravel()
        for i, c in enumerate(problem.constraints)
        if c.dual_variables[0].id in places
    }
    rows, columns, _ = qp.M
    is_limit = (np.bincount(rows)[rows] == 1) & ~np.isin(
        first + rows, np.concatenate([[], *found.values()])
    )
    for variable in problem.variables():
        at = is_limit & np.isin(1 + columns, places[variable.id])
        found[f"the sign or bounds of {variable.name()}"] = first + rows[at]
    return found


def reduced(
    problem: Any, parameters: Sequence[Any]
) -> tuple[Structure, dict[Any, np.ndarray], Any]:
    """The structure, the places of variables by id and of constraints by name, and the terms."""
    restated, stand_ins = atoms.as_a_qp(problem)
    try:
        qp, places = reduction.traced(restated, parameters)
    except cvxpy.error.DPPError:
        raise ValueError(
            "The problem is not DPP: its data are not affine in its parameters. Make a product or "
            "a function of parameters one new parameter, and compute it before the call. Write "
            "a parameter in a variable's bounds= as a constraint instead."
        ) from None
    except cvxpy.SolverError:
        raise atoms.needs_a_cone(problem) from None
    columns = {key: a - 1 for key, a in places.items()}
    own = _marked(qp.q.shape[0], [columns[v.id] for v in problem.variables()])
    structure, kept, rows = simplified(qp, columns, own, stand_ins)
    stays = np.r_[False, kept, rows]
    moved = (np.cumsum(stays) * stays).astype(np.int32)
    every: dict[Any, np.ndarray] = {**places, **_culprits(problem, qp, places)}
    terms = tuple(stand_in.term for stand_in in stand_ins)
    return structure, {key: np.asarray(moved[a]) for key, a in every.items()}, terms
