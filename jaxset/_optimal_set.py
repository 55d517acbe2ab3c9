"""All the minimisers of a quadratic program, from one of them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._batch.algebra import apply, size
from jaxset._batch.settings import standard_promotion, unchecked
from jaxset._batch.tiles import each
from jaxset._problem.arguments import Argument, assemble
from jaxset._problem.arrays import as_array
from jaxset._problem.form import Problem
from jaxset._problem.options import point_of
from jaxset._problem.tolerances import default_tol, dependence, eps, least_curvature
from jaxset._regions.polyhedron import Polyhedron, blocks_of
from jaxset._solution import Solution, Status


def _curved_directions(P: Array, tight: Array, fixed: Array) -> Array:
    """Rows that stop every curved move along the tight rows, and a zero row for each other one.

    The range of P itself would not do. It often depends on the tight rows, and rounding would turn
    that into one constraint too many.
    """
    P, n = jnp.where(jnp.isfinite(P), P, 0), len(P)
    diagonal = jnp.abs(jnp.diagonal(P))
    largest = diagonal.max()
    # An equal diagonal lets a variable's curvature count however small its units make it.
    scale = jnp.sqrt(jnp.where(diagonal > least_curvature(P.dtype) * largest, diagonal, largest))
    scale = jnp.where(scale > 0, scale, 1)
    P, moves = P / scale[:, None] / scale[None], jnp.diag(jnp.where(fixed, 0, 1).astype(P.dtype))
    with jax.default_matmul_precision("highest"):
        if len(tight):
            rows = jnp.where(jnp.isfinite(tight) & ~fixed[None], tight / scale[None], 0)
            rows /= jnp.where(size(rows) > 0, size(rows), 1)[:, None]
            _, values, basis = jnp.linalg.svd(rows, full_matrices=False)
            basis = jnp.where((values > dependence(P.dtype) * values[0])[:, None], basis, 0)
            moves -= basis.T @ basis
        values, vectors = jnp.linalg.eigh(moves @ P @ moves)
    curved = values > 4 * (n + 4) * eps(P.dtype) * jnp.maximum(jnp.linalg.norm(P), 1)
    return jnp.where(curved[:, None] & ~fixed[None], vectors.T * scale[None], 0)


def _minimisers(problem: Problem, multipliers: Array, status: Array) -> dict[str, Array]:
    """The blocks of the region, for a problem whose q is a minimiser."""
    problem, layout, x, ok = problem.measured(), problem.layout, problem.q, status == Status.OPTIMAL
    # A multiplier within rounding of either end of its range counts as being there.
    forces, bent = jnp.abs(multipliers) * problem.norm, problem.P_terms(x)
    rounding = default_tol(x.dtype) / 2 * jnp.maximum(bent.max(), forces.max())
    sides = jnp.where(forces > rounding, jnp.sign(multipliers), 0)
    paid = (jnp.inf if problem.cap is None else problem.cap * problem.norm) - forces <= rounding
    tight = ((sides != 0) & ~paid) | (jnp.arange(layout.count) < layout.eq)
    moves = paid | tight
    # A row that pays its whole penalty stays beyond its end, unless that penalty is nothing.
    low = jnp.where(paid & (sides > 0), problem.high, jnp.where(moves, -jnp.inf, problem.low))
    high = jnp.where(paid & (sides < 0), problem.low, jnp.where(moves, jnp.inf, problem.high))
    (_, h_lower, lb), (_, h, ub), (_, flips, fixed) = map(layout.split, (low, high, moves))
    C, blocks = problem.matrix()[: layout.general], {}
    if "h_lower" in layout.given:
        blocks = dict(G=C[layout.eq :], h=h, h_lower=h_lower)
    elif "h" in layout.given:
        G = jnp.where(flips[:, None], -C[layout.eq :], C[layout.eq :])
        blocks = dict(G=G, h=jnp.where(flips, -h_lower, h))
    if layout.bounds:
        blocks |= dict(lb=jnp.where(fixed, x, lb), ub=jnp.where(fixed, x, ub))
    A = jnp.where(tight[: len(C), None], C, 0)
    if isinstance(problem.P, Array):
        is_fixed = blocks["lb"] == blocks["ub"] if layout.bounds else jnp.zeros_like(x, bool)
        A = jnp.concatenate([_curved_directions(problem.P, A, is_fixed), A])
    elif not len(A):  # a row to say that the set is empty
        A = jnp.zeros_like(x[None])
    A = jnp.where(ok, A, 0)
    empty = (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
    return blocks | dict(A=A, b=jnp.where(ok, apply(A, x), jnp.where(empty, 1, jnp.nan)))


@unchecked()
@standard_promotion
def optimal_set(solution: Solution, P: Any, region: Polyhedron | None = None) -> Polyhedron:
    """Every minimiser of the program that `solution` solved, given its `P` and `region`.

    `P` is `None` for a linear program.

    These are the feasible points that share the solution's `Px` and keep tight every row with a
    positive multiplier. The result has the solution's batch axes and only hard rows; rows that it
    does not need are zero. It is empty for an `INFEASIBLE` or `UNBOUNDED` problem, and holds NaN
    for the other failures.

    >>> square = jaxset.Polyhedron(lb=0, ub=1)
    >>> bottom = jaxset.optimal_set(jaxset.solve_lp([0, 1], square), None, square)
    >>> print(jaxset.project([5.0, 5.0], bottom).x)
    [1. 0.]
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a jaxset.Solution, but got {type(solution).__name__}.")
    solution = jax.lax.stop_gradient(solution)
    x = jnp.where(solution.ok[..., None], as_array("solution.x", solution.x), 0)
    matrix = None if P is None else Argument(as_array("P", P), "P", False)
    problem = assemble(Argument(x, "solution.x", True), blocks_of(region), matrix)
    problem = problem if matrix else problem.linear()
    rank, multipliers = problem.q.ndim - 1, point_of(solution, problem, "solution").multipliers
    status = solution.status.reshape(multipliers.shape[:-1])
    return Polyhedron(**each(_minimisers, rank, problem, multipliers, status))
