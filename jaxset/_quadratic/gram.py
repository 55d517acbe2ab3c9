"""A projection, written in its multipliers w: min w'Kw / 2 - e'w for the rows' Gram matrix K.

The multiplier of an inequality lies between 0 and its penalty. That of an equality is free.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch.settings import standard_promotion
from jaxset._batch.sharding import keeping_shards
from jaxset._problem.arguments import Argument, Blocks, assemble
from jaxset._problem.data import Problem
from jaxset._problem.options import Options
from jaxset._quadratic.dense import solve_dense
from jaxset._solution import Active, Duals, Solution, Status, has_point


def dual_problem(
    gram: Array, excess: Array, lb: Array, ub: Array | None = None
) -> tuple[Problem, Array]:
    """The dual for rows scaled to length 1, and the factor that takes its solution to w."""
    squares = lax.stop_gradient(jnp.diagonal(gram, axis1=-2, axis2=-1))
    weight = lax.rsqrt(jnp.where((squares != 0) & jnp.isfinite(squares), jnp.abs(squares), 1))
    # A row that can never be violated is stood in for by one that is not.
    q = jnp.where(excess == -jnp.inf, 0, -excess * weight)
    weight_of_w = jnp.where(excess == -jnp.inf, 0, weight)
    P = gram * weight[..., :, None] * weight[..., None, :]
    ub = jnp.where(excess == -jnp.inf, 0, jnp.inf if ub is None else ub / weight)
    return Problem(q, P, lb=lb / weight, ub=ub.astype(q.dtype)), weight_of_w


@jax.jit
@standard_promotion
def project(gram: Argument, excess: Argument, options: Options) -> Solution:
    given = assemble(excess, Blocks({}, frozenset(), frozenset()), gram)
    assert given.P is not None
    problem, weight = dual_problem(given.P, given.q, jnp.zeros_like(given.q))
    earlier = options.warm_start
    if earlier is not None:
        idle, none = ~earlier.active.ineq, earlier.active.lb
        as_bounds = (
            Active(none, idle, jnp.zeros_like(idle)),
            earlier.duals._replace(ineq=earlier.duals.eq),
        )
        earlier = dataclasses.replace(earlier, active=as_bounds[0], duals=as_bounds[1])
    options = dataclasses.replace(options, warm_start=earlier)
    dual = keeping_shards(solve_dense, problem, problem.q.ndim - 1, problem, options, excess)

    # The dual is unbounded exactly when the region is empty, and its ray is the certificate.
    status = jnp.where(dual.status == Status.UNBOUNDED, Status.INFEASIBLE, dual.status)
    exists, w, none = has_point(status)[..., None], dual.x * weight, dual.duals.eq
    return Solution(
        x=w,
        value=-dual.value,
        status=status,
        duals=Duals(jnp.where(exists, w, 0), none, none, none),
        active=Active(exists & (w > 0), none > 0, none > 0),
        certificate=Duals(jnp.maximum(dual.ray, 0) * weight, none, none, none),
        ray=jnp.zeros_like(dual.ray),
        stats=dual.stats,
    )
