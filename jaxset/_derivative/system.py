"""Solve the linearised optimality conditions of a batch, and check each answer.

The KKT solver of the plan's search proposes, and the residual is judged entry by entry. What fails
goes to `singular`, as does every smoothed system. If that fails too, the derivative is NaN.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes, tiles
from jaxset._batch.staging import one_of, staged
from jaxset._batch.tuning import platform
from jaxset._derivative import matrix_free, singular
from jaxset._derivative.equations import System
from jaxset._kkt import principal, projection, refinement, regularised, shared, table
from jaxset._kkt.setup import shared_factors
from jaxset._problem.check import Residual
from jaxset._problem.form import Curvatures, Problem
from jaxset._problem.objective import (
    Objective,
    entries_read,
    has_diagonal_hessian,
    hessian,
    hessian_diagonal,
)
from jaxset._problem.outcome import Method
from jaxset._problem.plan import (
    Search,
    fallback_width,
    fits_a_table,
    interior_width,
    plan_for,
    suits_a_diagonal,
)
from jaxset._problem.precision import with_float64
from jaxset._problem.tolerances import DERIVATIVE_FLOOR

_MOST_SOLVES = 8  # a tableau in float32 may gain only two digits with each
_SOLVERS: dict[Search, refinement.Solver] = {
    Search.LAYERS: table,
    Search.GREEDY: table,
    Search.TABLEAU: principal,
    Search.SPLITTING: shared,
    Search.DUAL: projection,
}
Solved = tuple[Array, Array, Array]  # x, y, and whether they pass the check


def _floor(problem: Problem, x: Array) -> Array:
    """What each entry of x counts as at least, for sums whose terms should all be zero.

    It is the lesser of two measures of x: in the caller's units, and in those that suit P.
    """
    if problem.P is None:
        return DERIVATIVE_FLOOR * lanes.largest(x)
    root = jnp.sqrt(problem.P_diagonal)
    return DERIVATIVE_FLOOR * jnp.minimum(lanes.largest(x), lanes.largest(x * root) / root)


def _refined(solver: refinement.Solver, system: System) -> Solved:
    problem, right = system.problem, (system.top, system.bottom)
    prepared = system.factors or solver.prepare(problem)

    def residuals(x: Array, y: Array) -> tuple[Residual, Residual]:
        return system.residuals((x, y), (jnp.abs(x) + _floor(problem, x), y))

    solve = solver.factor(problem, prepared, system.held)
    zeros = jnp.zeros_like(system.top), jnp.zeros_like(system.bottom)
    found = refinement.refined(residuals, solve, zeros, right, prepared.definite, _MOST_SOLVES)
    return *found.z, found.error <= 1


def _on_tile(solver: refinement.Solver | None, inputs: tuple[System, Any]) -> Solved:
    """Solve a tile with a search's solver, or with None by `singular`."""
    system, width = inputs[0], lanes.width_of(inputs)
    q, top, bottom = lanes.widen((system.problem.q, system.top, system.bottom), width)
    problem = system.problem._replace(q=q).measured()
    bottom = jnp.where(system.used, bottom, 0)
    # A held row with one entry sets its variable and takes its top, so a huge one harms nothing.
    counts = problem._replace(C=jax.tree.map(jnp.sign, problem.C)).C_terms(jnp.ones_like(q[:, :1]))
    pins = (system.held & (counts == 1)).astype(q.dtype)
    pinned = problem.C_transpose_terms(pins)
    system = system._replace(problem=problem, top=jnp.where(pinned > 0, 0, top), bottom=bottom)
    x, y, passed = singular.solved(system) if solver is None else _refined(solver, system)
    x = jnp.where(pinned > 0, problem.C_transpose_times(pins * bottom * problem.weight) / pinned, x)
    taken = problem.C_times(jnp.where(pinned > 0, top / pinned, 0)) * problem.weight
    return x, y + jnp.where(pins > 0, taken, 0), passed


def _solved(system: System, rank: int, needed: Array) -> Solved:
    problem = system.problem
    batch = tiles.batch_size(system, rank)
    if isinstance(problem.P, Curvatures):  # in other units this is a projection
        plan = plan_for(problem._replace(P=None), Method("greedy"), rank, batch, is_warm=False)
    else:
        plan = plan_for(problem, system.method, rank, batch, is_warm=False)
    last_resort = functools.partial(_on_tile, None)
    if plan.search not in _SOLVERS or system.D is not None:
        width = interior_width(problem, rank)
        with with_float64():
            factors = shared_factors(regularised.prepare, system, True, rank, width)
            known = system._replace(factors=factors)
            return tiles.map_tiles(last_resort, (known, None), rank, width, needed)
    solver, width = _SOLVERS[plan.search], plan.width
    if solver is table:
        width = platform().table_width(problem.q.shape[-1], problem.layout.count)
    factors = shared_factors(solver.prepare, system, solver is not table, rank, width)
    kernel = functools.partial(_on_tile, solver)
    found = tiles.map_tiles(kernel, (system._replace(factors=factors), None), rank, width, needed)
    if not platform().has_fallback:
        return found
    width = plan.interior_width or fallback_width(problem, rank, batch)
    system = system._replace(factors=None)
    with with_float64():
        return tiles.update_where(last_resort, system, ~found[2], found, width)


def _stages(system: System, rank: int) -> tuple[Array, Array]:
    needed = (system.top != 0).any(-1) | (system.bottom != 0).any(-1)
    x, y, passed = _solved(system, rank, needed)
    if platform().is_chunk:  # a NaN asks for the last resort
        x, y = (jnp.where(passed[..., None], a, jnp.nan) for a in (x, y))
        x, y = (jnp.where(needed[..., None], a, 0) for a in (x, y))
    return x, y


def solve(system: System, f: Objective | None, x: Array) -> tuple[Array, Array]:
    """x and y for one problem. With `f`, its Hessian at x takes the place of P."""
    like = one_of((system.top, system.bottom), 0)
    if f is None:
        return staged(_stages, system, 0, like)
    if suits_a_diagonal(system.problem) and has_diagonal_hessian(f):
        problem = system.problem._replace(P=Curvatures(hessian_diagonal(f, x)))
        return solve(system._replace(problem=problem), None, x)
    is_dense = fits_a_table(system.problem)

    def one(inputs: tuple[System, Objective, Array]) -> tuple[Array, Array]:
        (system, f, x), problem = inputs, inputs[0].problem
        if not is_dense:
            return matrix_free.solve(problem, system.held, system.top, system.bottom, f, x)
        return solve(system._replace(problem=problem._replace(P=hessian(f, x))), None, x)

    entries = len(x) * (len(x) if is_dense else 1 + system.problem.layout.general)
    return tiles.each_problem(one, (system, f, x), like, max(entries, entries_read(f)))
