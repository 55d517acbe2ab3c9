"""The public verbs: they check their arguments and choose a route to the answer."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset import _few_rows as few_rows
from jaxset import _stacked as stacked
from jaxset._arrays import as_array, is_typed
from jaxset._dense import check_size, solve_dense
from jaxset._inner import lower_rows, with_inner
from jaxset._options import Options, read_options
from jaxset._problem import Problem
from jaxset._promotion import standard_promotion
from jaxset._regions.blocks import Argument, Blocks, assemble, read_point
from jaxset._regions.polyhedron import Polyhedron, blocks_of
from jaxset._solution import Solution


def project(
    y: Any,
    region: Polyhedron | None = None,
    *,
    inner: Callable[[Any, Any], Array] | None = None,
    method: str = "auto",
    tol: float | Array | None = None,
    max_steps: int | Array | None = None,
    warm_start: Solution | None = None,
    smoothing: float | Array = 0,
) -> Solution:
    """Find the point of `region` nearest to `y`. Its `value` is half the squared distance.

    Args:
        y: An array of shape `(..., n)`, whose leading axes broadcast with the region's, or one
            pytree point.
        region: The feasible set; `None` is the whole space.
        inner: An inner product `inner(u, v)` of two points. Distance is then measured by it, and a
            row g of `G` means `inner(g, x) <= h`, as does a row of `A`. Bounds stay on coordinates.
        method: `"layers"` tests sets of rows in order of size (Neimand and Sabău's Algorithm 1),
            `"greedy"` goes from one set to a better one, and `"auto"` takes the faster.
        tol: The relative residual that the final check allows. The default follows the dtype.
        max_steps: The most steps that a search may take. The default follows the size.
        warm_start: An earlier solution of the same shape, whose active set the search starts from.
        smoothing: Above 0, derivatives are those of a log barrier of this weight.
            Values stay exact.

    >>> triangle = jaxset.Polyhedron(G=[1, 1], h=1, lb=0)
    >>> print(jaxset.project([[1.0, 1.0], [-1.0, 3.0]], triangle).x.round(3))
    [[0.5 0.5]
     [0.  1. ]]
    """
    point, blocks = read_point("y", y), blocks_of(region)
    options = read_options(method, tol, max_steps, warm_start, smoothing)
    if inner is None:
        return _project(point, blocks, options)
    if not callable(inner):
        raise TypeError(f"inner must be a function of two points, but got {type(inner).__name__}.")
    problem = assemble(point, blocks)
    if few_rows.suits(problem, options, has_inner=True):
        return _project_lowered(point, problem, lower_rows(inner, point, problem), options)
    check_size(problem)
    return _project_in_metric(point, problem, with_inner(inner, point, problem), options)


def solve_qp(
    P: Any,
    q: Any,
    region: Polyhedron | None = None,
    *,
    method: str = "auto",
    tol: float | Array | None = None,
    max_steps: int | Array | None = None,
    warm_start: Solution | None = None,
    smoothing: float | Array = 0,
) -> Solution:
    """Minimise `x'Px / 2 + q'x` over `region`.

    `P` has shape `(..., n, n)` and `q` has shape `(..., n)`; leading axes broadcast with the
    region's. Only the symmetric part of `P` counts. It must be positive semidefinite, and is zero
    for a linear program. The options are those of `project`.

    >>> simplex = jaxset.Polyhedron(A=[1, 1], b=1, lb=0)
    >>> print(jaxset.solve_qp([[4, 1], [1, 2]], [0, 0], simplex).x.round(3))
    [0.25 0.75]
    """
    matrix = Argument(as_array("P", P), "P", is_typed(P))
    point = read_point("q", q)
    if point.is_tree:
        as_array("q", q)  # raises, with advice
    return _solve_qp(
        matrix,
        point,
        blocks_of(region),
        read_options(method, tol, max_steps, warm_start, smoothing),
    )


@jax.jit
@standard_promotion
def _solve_qp(P: Argument, q: Argument, blocks: Blocks, options: Options) -> Solution:
    return solve_dense(assemble(q, blocks, P), options, q)


@jax.jit
@standard_promotion
def _project(y: Argument, blocks: Blocks, options: Options) -> Solution:
    problem = assemble(y, blocks)
    problem = problem._replace(q=-problem.q)
    if few_rows.suits(problem, options, has_inner=False):
        return _shaped_like(y, few_rows.project(problem, None, options, y))
    return _shaped_like(y, solve_dense(problem, options, y))


@jax.jit
@standard_promotion
def _project_lowered(y: Argument, problem: Problem, lowered: Problem, options: Options) -> Solution:
    return _shaped_like(y, few_rows.project(lowered._replace(q=-problem.q), problem, options, y))


@jax.jit
@standard_promotion
def _project_in_metric(
    y: Argument, problem: Problem, quadratic: Problem, options: Options
) -> Solution:
    solution = solve_dense(quadratic, options, y)
    assert quadratic.P is not None
    # The constant that the quadratic lacks gives the derivatives. Adding it cancels digits, so the
    # value itself is computed from x - y.
    centre = jnp.where(solution.ok[..., None], problem.q, 0)
    shifted = solution.value + (centre * stacked.apply(quadratic.P, centre)).sum(-1) / 2
    gap = solution.x - problem.q
    value = (gap * stacked.apply(quadratic.P, gap)).sum(-1) / 2 + stacked.penalty_paid(
        quadratic, solution.x, solution.active
    )
    value = lax.stop_gradient(value) + (shifted - lax.stop_gradient(shifted))
    return _shaped_like(y, dataclasses.replace(solution, value=value))


def _shaped_like(point: Argument, solution: Solution) -> Solution:
    """Give the point's structure to the fields that have an entry for each coordinate."""

    def bounds(blocks: Any) -> Any:
        return blocks._replace(lb=point.unflatten(blocks.lb), ub=point.unflatten(blocks.ub))

    return dataclasses.replace(
        solution,
        x=point.unflatten(solution.x),
        ray=point.unflatten(solution.ray),
        duals=bounds(solution.duals),
        active=bounds(solution.active),
        certificate=bounds(solution.certificate),
    )
