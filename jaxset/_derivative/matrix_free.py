"""The linearised conditions of `minimize` on a long vector, by conjugate gradients."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._affine.space import space_of
from jaxset._batch.algebra import size
from jaxset._batch.lanes import matmul
from jaxset._problem.form import Problem
from jaxset._problem.objective import Objective
from jaxset._problem.tolerances import eps, half_precision


def solve(
    problem: Problem, held: Array, top: Array, bottom: Array, f: Objective, x: Array
) -> tuple[Array, Array]:
    """Solve one problem's system from products with f's Hessian at x. A failure gives NaN."""
    space = space_of(problem, held, bottom)
    hessian_times = jax.linearize(lambda x: f(x)[1], x)[1]
    normal = space.nearest(jnp.zeros_like(x))
    right = space.tangent(space.tangent(top - hessian_times(normal)))
    unit = jnp.where(size(right) > 0, size(right), 1)
    curvature = size(hessian_times(right / unit))

    def reduced_times(v: Array) -> Array:
        """Giving the normal directions some curvature keeps rounding from growing there."""
        along = space.tangent(v)
        return space.tangent(hessian_times(along)) + curvature * (v - along)

    with jax.default_matmul_precision("highest"):
        step = jax.scipy.sparse.linalg.cg(reduced_times, right / unit, tol=16 * eps(x.dtype))[0]
    dx = normal + unit * space.tangent(step)
    left = top - hessian_times(dx)
    passes = size(space.tangent(left)) <= half_precision(x.dtype) * (size(top) + size(top - left))
    dx, left = (jnp.where(passes, a, jnp.nan) for a in (dx, left))
    weights = matmul(matmul(space.basis, left), space.mix)
    general = jnp.zeros_like(bottom).at[space.picks].set(weights, mode="drop")
    bounds = problem.on_bounds(left - matmul(weights, space.rows))
    return dx, general + jnp.where(held, bounds, 0)
