"""The edges of a function's domain, such as that of x log x at zero.

A Newton step overshoots an edge that the answer lies very near, and backing off along the line then
stops every other coordinate too. Damping each such coordinate by its distance from the edge keeps
it inside, as a primal-dual interior method would, and leaves the others their whole step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._problem.form import Problem
from jaxset._problem.objective import Objective


class Edges(NamedTuple):
    gap: Array  # to the edge that a coordinate is pushed towards, or 0 if there is none
    side: Array  # 1 if that is above it, and -1 if below
    sure: Array  # whether the function is known to fail in those coordinates alone


def find(f: Objective, problem: Problem, x: Array, push: Array) -> Edges:
    """Try each coordinate at the bound or the zero ahead of it, and see whose gradient fails."""
    tiny, (lb, ub) = jnp.finfo(x.dtype).tiny, problem.variable_bounds()
    down = jnp.where(x > 0, jnp.maximum(lb, -tiny), lb)
    ahead = jnp.where(push < 0, down, jnp.where(x < 0, jnp.minimum(ub, tiny), ub))
    tried = (push != 0) & jnp.isfinite(ahead)
    fails = ~jnp.isfinite(f(jnp.where(tried, ahead, x))[1])
    alone = ~(fails & ~tried).any()
    gap = jnp.where(tried & fails & alone, jnp.abs(x - ahead), 0)
    return Edges(gap, jnp.sign(push), alone & ((len(x) == 1) | ~fails.all()))


def damping(edges: Edges, residual: Array, arrived: Array) -> Array:
    """The curvature under which a step covers less than the whole gap."""
    share = jnp.where(arrived, 2.0**-6, 0.99).astype(residual.dtype)
    most = jnp.finfo(residual.dtype).max / 16
    return jnp.where(edges.gap > 0, jnp.minimum(jnp.abs(residual) / (share * edges.gap), most), 0)
