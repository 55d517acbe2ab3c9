"""The final check for any objective, and the evidence for its failures.

The conditions are those of a quadratic. Its gradient is allowed an error in proportion to its
terms, but here they are hidden, and the Hessian is no guide beside a kink or the edge of the
domain. So the gradient is sampled a short way from x on either side, and the lesser change shows
how much of it is owed to moving each coordinate by the tolerance of its own size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._affine.line import Sample, Secant
from jaxset._batch.algebra import size
from jaxset._batch.lanes import alone
from jaxset._problem import check
from jaxset._problem.form import Problem
from jaxset._problem.objective import Objective, hessian
from jaxset._problem.tolerances import default_tol, eps

_PATTERNS = (0.6180339887, 0.4142135624, 0.2360679775)  # irrational, so no two coordinates agree


class Surroundings(NamedTuple):
    drift: Array  # how much each entry of the gradient changes when x moves by the default tol
    concave: Array


def _reach(dtype: jnp.dtype) -> float:
    """How many tolerances away the gradient is sampled: enough to stand clear of its noise."""
    return eps(dtype) ** (-1 / 3)


def _inside(problem: Problem, x: Array, points: Array) -> Array:
    """Keep points off the bounds, where the domain often ends."""
    return jnp.clip(points, *((x + bound) / 2 for bound in problem.bounds()))


def _doubt(drift: Array, steepest: Array) -> Array:
    return 4 * drift + eps(drift.dtype) ** 0.5 * steepest


def sample_around(
    f: Objective,
    problem: Problem,
    here: Sample,
    sizes: Array,
    secants: list[Secant],
    steepest: Array,
) -> Surroundings:
    """`secants` lead to a point of these `sizes`; `steepest` bounds the slopes."""
    x, reach = here.x, _reach(here.x.dtype)
    phases = jnp.asarray(_PATTERNS, x.dtype)[:, None] * jnp.arange(1, len(x) + 1, dtype=x.dtype) % 1
    offsets = jnp.where(phases < 0.5, phases - 1, phases)
    offsets *= reach * default_tol(x.dtype) * sizes
    points = _inside(problem, x, x + jnp.stack([offsets, -offsets]))
    gradients = jax.vmap(jax.vmap(lambda x: f(x)[1]))(points)
    changes = jnp.abs(gradients - here.gradient)
    # A side that a bound has cut short shows too little, if the other one is whole.
    reached = jnp.abs(points - x)
    counts = jnp.isfinite(changes) & (reached > reached[::-1] / 2)
    changes = jnp.where(counts, changes, jnp.inf).min(0)
    drift = jnp.where(changes < jnp.inf, changes, 0).max(0) / reach
    secants = [*secants, Secant(points[0] - points[1], gradients[0] - gradients[1])]
    dips = [secant.dips(_doubt(drift, steepest)).any() for secant in secants]
    return Surroundings(drift, jnp.stack(dips).any())


def bends_down(f: Objective, problem: Problem, x: Array, drift: Array, steepest: Array) -> Array:
    """Whether gradients confirm the Hessian's least curvature as negative."""
    curvatures, axes = jnp.linalg.eigh(hessian(f, x))
    lengths = jnp.asarray([_reach(x.dtype) * default_tol(x.dtype), 2.0**-4], x.dtype)
    offsets = lengths[:, None] * axes[:, 0] * jnp.maximum(size(x), 1)
    points = _inside(problem, x, x + jnp.stack([offsets, -offsets]))
    values, gradients = jax.vmap(jax.vmap(f))(points)
    changes = jnp.where(jnp.isfinite(values).all(0)[:, None], gradients[0] - gradients[1], 0)
    dips = Secant(points[0] - points[1], changes).dips(_doubt(drift, steepest))
    return (curvatures[0] < 0) & dips.any()


def ray_along(f: Objective, problem: Problem, here: Sample, step: Array) -> tuple[Array, Array]:
    """The step as a ray, and whether the slope along it holds up for as far as numbers go."""
    ray = alone(check.as_ray, step)
    distance = jnp.finfo(step.dtype).max ** 0.5 / 2**16 * jnp.maximum(size(here.x), 1) ** 0.5
    gradients = here.gradient, f(here.x + distance * ray)[1]
    (falls, slope), (_, last) = (alone(check.falls_along, problem, g, ray) for g in gradients)
    return ray, falls & (last <= slope / 2)
