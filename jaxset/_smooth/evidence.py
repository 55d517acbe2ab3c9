"""The final check for any objective, and the evidence for its failures.

The conditions are those of a quadratic. Its gradient is allowed an error in proportion to its
terms, but here they are hidden, and the Hessian is no guide beside a kink or the edge of the
domain. So the gradient is sampled a short way from x on either side, and the lesser change shows
how much of it is owed to moving each coordinate by the tolerance of its own size.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._affine.line import Sample, Secant, size
from jaxset._problem import conditions
from jaxset._problem.conditions import Gradient, Point, Residual
from jaxset._problem.data import Problem
from jaxset._problem.objective import Objective, hessian
from jaxset._problem.rows import Rows, rows_of
from jaxset._problem.tolerances import default_tol, eps

_PATTERNS = (0.6180339887, 0.4142135624, 0.2360679775)  # irrational, so no two coordinates agree


class Surroundings(NamedTuple):
    drift: Array  # how much each entry of the gradient changes when x moves by the default tol
    concave: Array


def _as_tile(tree: Any) -> Any:
    return jax.tree.map(lambda a: a[..., None], tree)


def _from_tile(tree: Any) -> Any:
    return jax.tree.map(lambda a: a[..., 0], tree)


def _rows(problem: Problem) -> Rows:
    return rows_of(_as_tile(problem))


def excess_at(problem: Problem, x: Array, least: Array, tol: Array | float) -> Residual:
    """Each row's excess, where no coordinate counts as smaller than its entry of `least`."""
    rows = _rows(problem)
    excess = conditions.primal(rows, x[:, None], tol)
    return _from_tile(excess._replace(allowed=excess.allowed + tol * rows.terms(least[:, None])))


def is_feasible(problem: Problem, excess: Residual) -> Array:
    return conditions.is_feasible(_rows(problem), _as_tile(excess))[0]


def is_complementary(problem: Problem, point: Point, excess: Residual) -> Array:
    return conditions.is_complementary(_rows(problem), *_as_tile((point, excess)))[0]


def balance(problem: Problem, here: Sample, point: Point, tol: Array) -> Residual:
    """The gradient of the Lagrangian, without an allowance for the objective's hidden terms."""
    gradient = Gradient(here.gradient, jnp.abs(here.gradient), jnp.zeros_like(here.x))
    return _from_tile(conditions.dual(_rows(problem), *_as_tile((gradient, point, tol))))


def is_stationary(residual: Residual, hidden: Array) -> Array:
    widened = residual._replace(allowed=residual.allowed + hidden)
    return conditions.is_stationary(_as_tile(widened))[0]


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
    return (curvatures[0] < 0) & Secant(points[0] - points[1], changes).dips(
        _doubt(drift, steepest)
    ).any()


def ray_along(f: Objective, problem: Problem, here: Sample, step: Array) -> tuple[Array, Array]:
    """The step as a ray, and whether the slope along it holds up for as far as numbers go."""
    rows, ray = _rows(problem), conditions.as_ray(step[:, None])
    distance = jnp.finfo(step.dtype).max ** 0.5 / 2**16 * jnp.maximum(size(here.x), 1) ** 0.5
    far = f(here.x + distance * ray[:, 0])[1]
    (falls, slope), (_, last) = (
        conditions.falls_along(rows, g[:, None], ray) for g in (here.gradient, far)
    )
    return _from_tile((ray, falls & (last <= slope / 2)))
