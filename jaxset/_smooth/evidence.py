"""The final check for any objective, and the evidence for its failures.

The rows are checked as for a quadratic. A quadratic's gradient is allowed an error in proportion to
its terms, but here they are hidden, and the Hessian is no guide beside a kink or the edge of the
domain. So the gradient is sampled a short way from x on either side, and the lesser change shows
how much of it is owed to moving x by the tolerance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._affine.line import Sample, Secant, size
from jaxset._problem import stacked
from jaxset._problem.data import Problem
from jaxset._problem.objective import Objective, hessian
from jaxset._problem.rows import Layout
from jaxset._problem.tolerances import default_tol, eps, ray_tol
from jaxset._quadratic.check import Point

_PATTERNS = (0.6180339887, 0.4142135624, 0.2360679775)  # irrational, so no two coordinates agree


class Balance(NamedTuple):
    """The gradient of the Lagrangian, and what rounding the multipliers' terms explains."""

    residual: Array
    allowed: Array


class Surroundings(NamedTuple):
    drift: Array  # how much each entry of the gradient changes when x moves by the default tol
    concave: Array


def is_feasible(problem: Problem, excess: Array, allowed: Array) -> Array:
    soft = stacked.penalties(problem) < jnp.inf
    return (soft | (stacked.breach(problem, excess, None) - allowed <= 0)).all()


def is_complementary(problem: Problem, point: Point, excess: Array, allowed: Array) -> Array:
    off = jnp.where(point.active, jnp.abs(excess), stacked.breach(problem, excess, point.saturated))
    return (off - allowed <= 0).all()


def balance(problem: Problem, here: Sample, point: Point, tol: Array) -> Balance:
    rounding, g = eps(here.x.dtype), jnp.abs(here.gradient)
    sizes = jax.tree.map(jnp.abs, problem._replace(lb=None, ub=None))
    terms = stacked.force(sizes, jnp.abs(point.multipliers)[: sum(Layout.of(sizes, -1))])
    tight = stacked.split(Layout.of(problem, -1), point.active)
    shared = g
    for where in (tight.lb, tight.ub):  # a bound takes its coordinate's gradient by itself
        shared = jnp.where(where, 0, shared) if len(where) else shared
    paid: Array | float = 0.0
    if point.saturated is not None:
        paid = size(jnp.where(point.saturated, point.multipliers * stacked.norms(problem), 0))
    # Huge multipliers that cancel would excuse any x, so their credit is limited.
    terms = jnp.minimum(terms, rounding**-0.35 * (size(g) + paid))
    allowed = tol * (g + terms) + 4 * rounding * (size(shared) + size(terms))
    return Balance(here.gradient + stacked.force(problem, point.multipliers), allowed)


def _reach(dtype: jnp.dtype) -> float:
    """How many tolerances away the gradient is sampled: enough to stand clear of its noise."""
    return eps(dtype) ** (-1 / 3)


def _inside(problem: Problem, x: Array, points: Array) -> Array:
    """Keep points off the bounds, where the domain often ends."""
    lb, ub = (None if bound is None else (x + bound) / 2 for bound in (problem.lb, problem.ub))
    return jnp.clip(points, lb, ub)


def _doubt(drift: Array, steepest: Array) -> Array:
    return 4 * drift + eps(drift.dtype) ** 0.5 * steepest


def sample_around(
    f: Objective, problem: Problem, here: Sample, secants: list[Secant], steepest: Array
) -> Surroundings:
    """`secants` are steps on the way here, and `steepest` is the largest gradient so far."""
    x, reach = here.x, _reach(here.x.dtype)
    phases = jnp.asarray(_PATTERNS, x.dtype)[:, None] * jnp.arange(1, len(x) + 1, dtype=x.dtype) % 1
    offsets = jnp.where(phases < 0.5, phases - 1, phases)
    offsets *= reach * default_tol(x.dtype) * jnp.maximum(jnp.abs(x), 1)
    points = _inside(problem, x, x + jnp.stack([offsets, -offsets]))
    gradients = jax.vmap(jax.vmap(lambda x: f(x)[1]))(points)
    changes = jnp.abs(gradients - here.gradient)
    changes = jnp.where(jnp.isfinite(changes) & (points != x), changes, jnp.inf).min(0)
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
    return (curvatures[0] < 0) & Secant(points[0] - points[1], changes).dips(
        _doubt(drift, steepest)
    ).any()


def ray_along(f: Objective, problem: Problem, here: Sample, step: Array) -> tuple[Array, Array]:
    """The step as a ray, and whether the slope along it holds up for as far as numbers go."""
    dtype = step.dtype
    ray = step / size(step)
    ray = jnp.where(jnp.abs(ray) > ray_tol(dtype), ray, 0)
    rise = stacked.breach(problem, stacked.rise(problem, ray), None)
    rising = (stacked.sides(problem) < jnp.inf) & ~(rise <= ray_tol(dtype) * stacked.norms(problem))
    penalty_slope = jnp.where(rising, stacked.penalties(problem) * rise, 0).sum()
    far = f(
        here.x + jnp.finfo(dtype).max ** 0.5 / 2**16 * ray * jnp.maximum(size(here.x), 1) ** 0.5
    )[1]
    slope, last = (
        jnp.where(ray != 0, g * ray, 0).sum() + penalty_slope for g in (here.gradient, far)
    )
    falls = slope < -default_tol(dtype) * jnp.abs(here.gradient * ray).sum()
    return ray, falls & (last <= slope / 2)
