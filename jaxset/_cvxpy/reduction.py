"""Read the QP to which CVXPY has reduced a problem. All use of its private parts is here.

A *map* is a SciPy matrix whose product with the parameters' entries, followed by 1, is some data.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy
import numpy as np
from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
from scipy.sparse import coo_array, csr_array, hstack

Map = Any


class Matrix(NamedTuple):
    """The places that any value of the parameters can fill, row by row."""

    rows: np.ndarray
    columns: np.ndarray
    values: Map


class Reduced(NamedTuple):
    """Minimise `x'Px/2 + q'x + offset`, with `Mx + side` zero in the first rows and else >= 0."""

    P: Matrix
    q: Map
    offset: Map
    M: Matrix
    side: Map
    equalities: int


def constant(values: Any, width: int) -> Map:
    rows = np.arange(np.size(values))
    return csr_array((np.ravel(values), (rows, 0 * rows + width - 1)), (len(rows), width), float)


def _matrix(tensor: Any, height: int, n: int, width: int) -> tuple[Matrix, Map]:
    """From CVXPY's map to all entries, column by column. A last column is given apart."""
    tensor = coo_array((0, width) if tensor is None else tensor)
    used = tensor.data != 0
    columns, rows = np.divmod(tensor.row[used].astype(np.int64), max(height, 1))
    data, by, last = tensor.data[used], tensor.col[used], columns == n
    places, at = np.unique((rows * n + columns)[~last], return_inverse=True)
    values = csr_array((data[~last], (at, by[~last])), (len(places), width))
    side = csr_array((data[last], (rows[last], by[last])), (height, width))
    return Matrix(*np.divmod(places, n), values), side


def has_maps(program: Any) -> bool:
    """Without parameters, or without DPP, CVXPY may keep only the present data."""
    return hasattr(program, "reduced_A")


def reduced(program: Any) -> Reduced:
    n, rows = program.x.size, program.constr_size
    width = 1 + program.total_param_size * has_maps(program)
    if has_maps(program):
        P, q, M = program.P, csr_array(program.q), program.A
    else:
        P, linear, offset, M, side = program.apply_parameters(quad_obj=True)
        M = hstack([coo_array(M), coo_array(side.reshape(rows, 1))])
        P, M = (coo_array(a).reshape((-1, 1), order="F") for a in (P, M))
        q = constant(np.append(linear, offset), 1)
    objective = _matrix(P, n, n, width)[0], q[:n], q[n:]
    return Reduced(*objective, *_matrix(M, rows, n, width), program.cone_dims.zero)


def present_values(program: Any) -> np.ndarray:
    """What the maps multiply."""
    parameters = program.parameters if has_maps(program) else []
    values = np.ones(1 + sum(p.size for p in parameters))
    for p in parameters:
        start = program.param_id_to_col[p.id]
        values[start : start + p.size] = np.ravel(p.value, order="F")
    return values


def by_constraint(program: Any, duals: np.ndarray) -> dict[int, Any]:
    ends = np.cumsum([c.size for c in program.constraints], dtype=int)
    parts = zip(program.constraints, np.split(duals, ends), strict=False)
    return {c.id: part.item() if c.size == 1 else part for c, part in parts}


class Interface(QpSolver):
    """What CVXPY asks of a solver, short of solving."""

    # Offered bounds, CVXPY 1.10 also infers them for its own variables, and those can be wrong.
    # So it writes every bound as a row, and `structure` finds them again.
    BOUNDED_VARIABLES = False

    def name(self) -> str:
        return "JAXSET"

    def import_solver(self) -> None:
        pass

    def cite(self, data: Any) -> str:
        return "@misc{jaxset,\n  title = {jaxset: exact, batched quadratic programming in JAX}\n}"

    def invert(self, solution: Any, inverse_data: Any) -> Any:
        return solution

    def solve_via_data(self, data: Any, *_: Any, **__: Any) -> Any:
        return data


class _Reader(Interface):
    def apply(self, problem: Any) -> Any:  # the parameters need not have values
        return {cvxpy.settings.PARAM_PROB: problem}, {}


def _numbered(leaf: Any) -> np.ndarray:
    return np.arange(1.0, leaf.size + 1).reshape(leaf.shape)


def _inputs(program: Any, chain: Any, parameters: Sequence[Any]) -> Map:
    """The map to the program's own parameters. A symmetric one is read as its symmetric part."""
    starts = np.cumsum([0, *(p.size for p in parameters)])
    shape, halves = (program.total_param_size + 1, starts[-1] + 1), []
    for is_mirrored in (False, True):
        places = {}
        for p, start in zip(parameters, starts, strict=False):
            turns = is_mirrored and any(p.attributes[k] for k in ("symmetric", "PSD", "NSD"))
            places[p.id] = start + (_numbered(p).swapaxes(-1, -2) if turns else _numbered(p))
        for reduction in chain.reductions:
            places = reduction.param_forward(places)
        columns = np.full(shape[0], starts[-1])
        for p in program.parameters:
            start = program.param_id_to_col[p.id]
            columns[start : start + p.size] = np.ravel(places[p.id], order="F") - 1
        halves.append(csr_array((np.full(shape[0], 0.5), (np.arange(shape[0]), columns)), shape))
    return halves[0] + halves[1]


def traced(problem: Any, parameters: Sequence[Any]) -> tuple[Reduced, dict[int, np.ndarray]]:
    """The QP, with maps from these parameters; and where each variable's entries are.

    Those are places in the list of a zero, x and the rows' duals. They are found by sending the
    places themselves through the reductions.
    """
    data, chain, inverse = problem.get_problem_data(_Reader(), enforce_dpp=True)
    program = data[cvxpy.settings.PARAM_PROB]
    numbers = np.arange(1.0, 1 + program.x.size + program.constr_size)
    x, duals = np.split(numbers, [program.x.size])
    places = program.split_solution(x)
    for reduction in reversed(chain.reductions):
        places = reduction.var_forward(places)
    evidence = by_constraint(program, duals)
    evidence = cvxpy.reductions.solution.failure_solution(cvxpy.INFEASIBLE, None, evidence)
    found = chain.invert(evidence, inverse).dual_vars
    for c in (c for c in problem.constraints if c.id in found):
        places[c.dual_variables[0].id] = np.reshape(found[c.id], c.dual_variables[0].shape)
    places = {k: np.asarray(a.toarray() if hasattr(a, "toarray") else a) for k, a in places.items()}
    places = {k: a.astype(np.int32) for k, a in places.items()}
    inputs = _inputs(program, chain, parameters)

    def mapped(part: Any) -> Any:
        if isinstance(part, Matrix):
            return part._replace(values=mapped(part.values))
        return csr_array(part @ inputs).sorted_indices()

    *parts, equalities = reduced(program)
    return Reduced._make([*map(mapped, parts), equalities]), places
