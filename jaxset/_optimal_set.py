"""All the minimisers of a quadratic program, from one of them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._batch.settings import standard_promotion, unchecked
from jaxset._problem import stacked
from jaxset._problem.arguments import Argument, assemble, with_mirrored_rows
from jaxset._problem.arrays import as_array, check_trailing
from jaxset._problem.rows import Layout
from jaxset._problem.tolerances import default_tol, eps, least_curvature
from jaxset._regions.polyhedron import Polyhedron, blocks_of
from jaxset._solution import Solution, Status


def _curved_directions(P: Array) -> Array:
    """Rows that span the range of P, and a zero row for each flat direction."""
    P = jnp.where(jnp.isfinite(P), P / 2 + P.mT / 2, 0)
    diagonal = jnp.abs(jnp.diagonal(P, axis1=-2, axis2=-1))
    largest = diagonal.max(-1, keepdims=True)
    # An equal diagonal lets a variable's curvature count however small its units make it.
    scale = jnp.sqrt(jnp.where(diagonal > least_curvature(P.dtype) * largest, diagonal, largest))
    scale = jnp.where(scale > 0, scale, 1)
    with jax.default_matmul_precision("highest"):
        values, vectors = jnp.linalg.eigh(P / scale[..., None] / scale[..., None, :])
    curved = values > 4 * (P.shape[-1] + 4) * eps(P.dtype) * jnp.maximum(values[..., -1:], 1)
    return jnp.where(curved[..., None], vectors.mT * scale[..., None, :], 0)


@unchecked()
@standard_promotion
def optimal_set(solution: Solution, P: Any, region: Polyhedron | None = None) -> Polyhedron:
    """Every minimiser of the program that `solution` solved, given its `P` and `region`.

    These are the feasible points that share the solution's `Px` and keep tight every row with a
    positive multiplier. The result has the solution's batch axes and only hard rows; rows that it
    does not need are zero. It is empty for an `INFEASIBLE` or `UNBOUNDED` problem, and holds NaN
    for the other failures.

    >>> square, flat = jaxset.Polyhedron(lb=0, ub=1), [[0, 0], [0, 0]]
    >>> bottom = jaxset.optimal_set(jaxset.solve_qp(flat, [0, 1], square), flat, square)
    >>> print(jaxset.project([5.0, 5.0], bottom).x)
    [1. 0.]
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a jaxset.Solution, but got {type(solution).__name__}.")
    solution = jax.lax.stop_gradient(solution)
    x = jnp.where(solution.ok[..., None], as_array("solution.x", solution.x), 0)
    problem = assemble(
        Argument(x, "solution.x", True), blocks_of(region), Argument(as_array("P", P), "P", False)
    )
    assert problem.P is not None
    layout, x = Layout.of(problem, -1), problem.q
    solution = with_mirrored_rows(problem, solution)
    for name, block in solution.duals._asdict().items():
        check_trailing(f"solution.duals.{name}", block, (getattr(layout, name),), "to match region")

    # A multiplier within rounding of either end of its range counts as being there.
    duals, norms = stacked.join(solution.duals), stacked.norms(problem)
    terms = stacked.join([stacked.apply(jnp.abs(problem.P), jnp.abs(x)), jnp.abs(duals) * norms])
    rounding = default_tol(x.dtype) / 2 * terms.max(-1, keepdims=True)
    positive = stacked.split(layout, duals * norms > rounding)
    paid = stacked.split(layout, (stacked.penalties(problem) - duals) * norms <= rounding).ineq

    G, h, lb, ub = problem.G, problem.h, problem.lb, problem.ub
    equalities = [_curved_directions(problem.P), problem.A]
    if G is not None and h is not None:
        equalities.append(jnp.where((positive.ineq & ~paid)[..., None], G, 0))
        # A row that pays its whole penalty stays violated, unless that penalty is nothing.
        sign = jnp.where(positive.ineq, jnp.where(paid, -1, 0), jnp.where(paid, 0, 1))
        G, h = G * sign[..., None], jnp.where(sign == 0, jnp.inf, h * sign)
    if problem.lb is not None:
        ub = jnp.where(positive.lb, x, jnp.inf if ub is None else ub)
    if problem.ub is not None:
        lb = jnp.where(positive.ub, x, -jnp.inf if lb is None else lb)
    A = stacked.join(equalities, -2)
    empty = (solution.status == Status.INFEASIBLE) | (solution.status == Status.UNBOUNDED)
    failure = jnp.where(empty, 1, jnp.nan)[..., None]
    A = jnp.where(solution.ok[..., None, None], A, 0)
    b = jnp.where(solution.ok[..., None], stacked.apply(A, x), failure)
    return Polyhedron(G=G, h=h, A=A, b=b, lb=lb, ub=ub)
