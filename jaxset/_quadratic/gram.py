"""A projection, written in its multipliers w: min w'Kw / 2 - e'w for the rows' Gram matrix K.

The multiplier of an inequality lies between 0 and its penalty. That of an equality is free.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import algebra
from jaxset._batch.lanes import matmul
from jaxset._batch.settings import compiled
from jaxset._batch.sharding import pieces
from jaxset._derivative import rule
from jaxset._problem.arguments import Argument, Blocks, assemble
from jaxset._problem.form import Layout, Point, Problem, problem_of
from jaxset._problem.options import Options, job_of
from jaxset._problem.outcome import Job, Method, Outcome, as_solution
from jaxset._solution import Active, Duals, Solution, Status, has_point


def _dual(gram: Array, excess: Array, lb: Array, ub: Array | None = None) -> tuple[Problem, Array]:
    """The dual for rows scaled to length 1, and the factor that takes its solution to w."""
    squares = lax.stop_gradient(jnp.diagonal(gram, axis1=-2, axis2=-1))
    weight = lax.rsqrt(jnp.where((squares != 0) & jnp.isfinite(squares), jnp.abs(squares), 1))
    # A row that can never be violated is stood in for by one that is not.
    off = excess == -jnp.inf
    q = jnp.where(off, 0, -excess * weight)
    P = gram * weight[..., :, None] * weight[..., None, :]
    ub = jnp.where(off, 0, jnp.inf if ub is None else ub / weight).astype(q.dtype)
    return problem_of(q, P, lb=lb / weight, ub=ub), jnp.where(off, 0, weight)


@compiled
def read(gram: Argument, excess: Argument, options: Options) -> tuple[Job, Array]:
    given = assemble(excess, Blocks({}, frozenset(), frozenset()), gram)
    assert given.P is not None
    problem, weight = _dual(given.P, given.q, jnp.zeros_like(given.q))
    if earlier := options.warm_start:
        slack, none, w = ~earlier.active.ineq, earlier.x[..., :0], earlier.duals.ineq
        active = Active(none, slack, jnp.zeros_like(slack))
        duals = Duals(none, none, w, w)
        earlier = dataclasses.replace(earlier, active=active, duals=duals)
    return job_of(problem, options._replace(warm_start=earlier)), weight


@compiled
def as_projection(dual: Solution, weight: Array) -> Solution:
    """The dual is unbounded exactly when the region is empty, and its ray is the certificate."""
    status = jnp.where(dual.status == Status.UNBOUNDED, Status.INFEASIBLE, dual.status)
    w = dual.x * weight
    weights = jnp.maximum(dual.ray, 0) * lax.stop_gradient(weight)
    multipliers = jnp.where(has_point(status)[..., None], w, 0)
    largest = algebra.size(weights)
    weights /= jnp.where(largest > 0, largest, 1)[..., None]
    point = Point(w, multipliers, (multipliers > 0).astype(jnp.int8))
    found = Outcome(point, status, dual.stats, weights, jnp.zeros_like(w))
    return as_solution(Layout(0, w.shape[-1], 0, frozenset({"h"})), found, -dual.value)


def _one_sided(problem: Problem, y: Array) -> Array:
    """The problem's multipliers as those of `problem.one_sided()`."""
    rows, sides = problem.layout.half_spaces()
    return algebra.join([y[: problem.layout.eq], jnp.maximum(y[rows] * sides.astype(y.dtype), 0)])


def _duals_of_one_sided(layout: Layout, multipliers: Array) -> Duals:
    lengths = dict(h=layout.ineq, h_lower=layout.ineq, lb=layout.bounds, ub=layout.bounds)
    sizes = [length * (name in layout.given) for name, length in lengths.items()]
    eq, upper, lower, lb, ub = pieces(multipliers, [layout.eq, *sizes])
    ineq = upper - lower if len(upper) == len(lower) else upper if len(upper) else -lower
    return Duals(ineq, eq, lb, ub)


def _stand_ins(given: Problem, problem: Problem, found: Outcome, *options: Any) -> Any:
    """Stand-ins for x, the duals and the value, which have their derivatives.

    The rule differentiates w in the dual program, and the rest is linear in w. `problem` is `given`
    with zeros for its non-finite entries.
    """
    as_given = given.one_sided()
    rows = problem.one_sided()
    y = -problem.q
    w = jnp.where(found.ok, _one_sided(given, found.point.multipliers), 0)
    gram = matmul(jnp.concatenate(rows.C), jnp.concatenate(rows.normals or rows.C).T)
    excess = jnp.where(as_given.high == jnp.inf, -jnp.inf, rows.C_times(y) - rows.high)
    least = jnp.where(jnp.arange(len(w)) < rows.layout.eq, -jnp.inf, 0).astype(w.dtype)
    most = None if rows.cap is None else jnp.where(as_given.is_hard, jnp.inf, rows.cap)
    dual, weight = _dual(gram / 2 + gram.T / 2, excess, least, most)

    scaled = jnp.where(weight > 0, w / weight, 0)
    slope = lax.stop_gradient(dual.P_times(scaled) + dual.q)
    at_most = False if most is None else (w == most) & ((w > 0) | (slope < 0))
    sides = jnp.where(at_most, 1, jnp.where(w == least, -1, 0))
    known = found._replace(point=Point(scaled, -slope * (sides != 0), sides), certificate=w, ray=w)
    moving = rule.attach(dual, known, w[0], *options)
    w = moving.x * weight
    return (
        y - rows.C_transpose_times(w),
        _duals_of_one_sided(given.layout, w),
        (0 if rows.constant is None else rows.constant) - moving.value,
    )


@rule.differentiable
def _with_derivatives(_: Any, problem: Problem, facts: Any, dproblem: Problem) -> Any:
    given = lax.stop_gradient(problem)
    return rule.along(lambda data: _stand_ins(given, rule.finite(data), *facts), problem, dproblem)


def attach(
    problem: Problem, found: Outcome, value: Array, smoothing: Any, method: Method
) -> Solution:
    """As the rule's own, for a long projection without bounds."""
    solution = as_solution(problem.layout, found, value)
    known, facts = (solution.x, solution.duals, value), (found, smoothing, method)
    x, duals, value = _with_derivatives(known, found.ok, problem, facts)
    return dataclasses.replace(solution, x=x, duals=duals, value=value)
