"""What each status proves. Every verb, route and search is judged by these tests, on a tile.

A sum may miss by `tol` times the size of its own terms, and by nothing else. So no test changes
with the unit of a variable, of a row or of the objective, and a huge number excuses only the sums
that it is a term of. Every comparison is written so that a NaN fails it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes
from jaxset._problem.data import Problem
from jaxset._problem.rows import Rows
from jaxset._problem.tolerances import default_tol, eps, ray_tol


class Point(NamedTuple):
    """A candidate answer. Its multipliers are in range, and zero unless active or saturated."""

    x: Array
    multipliers: Array
    active: Array
    saturated: Array | None


class Residual(NamedTuple):
    value: Array
    allowed: Array
    rounding: Array  # the error in computing `value`

    @property
    def significant(self) -> Array:
        """The entries that are more than rounding. Chasing a large sum's would spoil small ones."""
        return jnp.where(jnp.abs(self.value) <= self.rounding, 0, self.value)


class Gradient(NamedTuple):
    """The gradient of an objective."""

    value: Array
    terms: Array  # its error may be `tol` times this
    cancelled: Array  # terms that earn only rounding, whatever `tol` is


def gradient_of(problem: Problem, x: Array) -> Gradient:
    if problem.P is None:
        curved, cancelled = x, jnp.abs(x)
    else:
        curved = lanes.matvec(problem.P, x)
        cancelled = lanes.matvec(jnp.abs(problem.P), jnp.abs(x))
    return Gradient(curved + problem.q, jnp.abs(problem.q) + jnp.abs(curved), cancelled)


def onto_bounds(problem: Problem, rows: Rows, x: Array, active: Array) -> Array:
    """Meet the bounds exactly: the active ones as equalities."""
    tight = rows.layout.split(active)
    if problem.lb is not None:
        x = jnp.where(tight.lb, problem.lb, jnp.maximum(x, problem.lb))
    if problem.ub is not None:
        x = jnp.where(tight.ub, problem.ub, jnp.minimum(x, problem.ub))
    return x


def without_noise(new: Array, old: Array | float, noise: Array | float) -> Array:
    """Zero the entries that a step has cancelled, or that are no more than its `noise`.

    A sum whose terms should all be zero passes only if they are exactly that. An entry that is
    zeroed by mistake fails the tests, and the next step restores it.
    """
    least = jnp.maximum(eps(new.dtype) ** 0.4 * jnp.abs(old), noise)
    return jnp.where(jnp.abs(new) <= least, 0, new)


def primal(rows: Rows, x: Array, tol: Array | float) -> Residual:
    """Each row's excess at x. A zero row has no terms but its side, and counts as having 1."""
    terms = jnp.abs(rows.h) + rows.terms(x) + (rows.norm == 0)
    rounding = jnp.where(terms < jnp.inf, eps(x.dtype) * terms, 0)
    return Residual(rows.times(x) - rows.h, tol * terms, rounding)


def dual(rows: Rows, gradient: Gradient, point: Point, tol: Array | float) -> Residual:
    """The gradient of the Lagrangian."""
    rounding = eps(point.x.dtype)
    # Huge multipliers that cancel would excuse any x, so their credit is limited.
    size = lanes.largest(gradient.terms + gradient.cancelled)
    if point.saturated is not None:
        size += lanes.largest(jnp.where(point.saturated, point.multipliers * rows.norm, 0))
    force = jnp.minimum(rows.force_terms(point.multipliers), rounding**-0.35 * size)
    return Residual(
        gradient.value + rows.force(point.multipliers),
        tol * gradient.terms + tol * force + 8 * rounding * gradient.cancelled,
        rounding * gradient.terms + rounding * (force + gradient.cancelled),
    )


def breach(rows: Rows, point: Point, excess: Array) -> Array:
    """How far each row is from feasibility and complementary slackness."""
    return jnp.where(point.active, jnp.abs(excess), rows.breach(excess, point.saturated))


def is_complementary(rows: Rows, point: Point, excess: Residual) -> Array:
    return lanes.every(breach(rows, point, excess.value) - excess.allowed <= 0)


def is_feasible(rows: Rows, excess: Residual) -> Array:
    """Whether the hard rows hold."""
    met = rows.breach(excess.value, None) - excess.allowed <= 0
    return lanes.every(met if rows.penalty is None else met | (rows.penalty < jnp.inf))


def is_stationary(residual: Residual, fraction: float = 1.0) -> Array:
    return lanes.every(jnp.abs(residual.value) - fraction * residual.allowed <= 0)


def cancels(rows: Rows, weights: Array) -> Array:
    """Whether the rows' normals sum to zero under these weights."""
    allowed = default_tol(weights.dtype) * rows.force_terms(weights)
    return lanes.every(jnp.abs(rows.force(weights)) - allowed <= 0)


def is_farkas(rows: Rows, weights: Array, x: Array, allowed: Array) -> Array:
    """Whether this sum of rows reads 0 <= a negative number, by more than the rows are allowed."""
    used = weights != 0
    gap = -lanes.total(jnp.where(used, weights * rows.h, 0))
    doubt = lanes.total(jnp.where(used, jnp.abs(weights) * allowed, 0)) / 2
    doubt += lanes.dot(jnp.abs(rows.force(weights)), jnp.abs(x))
    return cancels(rows, weights) & (gap > doubt)


def as_ray(direction: Array) -> Array:
    """A direction with largest entry 1, without the entries that are only its error."""
    direction /= lanes.largest(direction)
    return without_noise(direction, 0, ray_tol(direction.dtype) / 4)


def falls_along(rows: Rows, gradient: Array, ray: Array) -> tuple[Array, Array]:
    """Whether the objective falls along a ray that no hard row stops, and its slope there."""
    rise = rows.breach(rows.times(ray), None)
    rising = (rows.h < jnp.inf) & ~(rise <= ray_tol(ray.dtype) * rows.terms(ray))
    penalty = jnp.inf if rows.penalty is None else rows.penalty
    terms = jnp.where(ray != 0, gradient * ray, 0)
    slope = lanes.total(terms) + lanes.total(jnp.where(rising, penalty * rise, 0))
    return slope < -default_tol(ray.dtype) * lanes.total(jnp.abs(terms)), slope


def is_straight(P: Array, direction: Array) -> Array:
    """Whether the curvature along a direction is no more than rounding."""
    size = jnp.abs(direction)
    terms = lanes.dot(size, lanes.matvec(jnp.abs(P), size))
    return lanes.dot(direction, lanes.matvec(P, direction)) <= 4 * eps(P.dtype) * terms


def is_ray(P: Array, q: Array, rows: Rows, ray: Array) -> Array:
    """Whether a quadratic falls for ever along a ray."""
    bend, terms = lanes.matvec(P, ray), lanes.matvec(jnp.abs(P), jnp.abs(ray))
    flat = is_straight(P, ray) & lanes.every(jnp.abs(bend) <= ray_tol(ray.dtype) * terms)
    return flat & falls_along(rows, q, ray)[0]


def is_valid(problem: Problem, rows: Rows) -> Array:
    """Whether the data hold no NaN, no misplaced infinity and no negative penalty."""
    valid = lanes.every(~jnp.isnan(rows.h))
    for block in (problem.q, problem.P, rows.C, problem.b):
        if block is not None:
            valid &= lanes.every(jnp.isfinite(block))
    if rows.penalty is not None:
        payable = (rows.h > -jnp.inf) | (rows.penalty == jnp.inf)
        valid &= lanes.every((rows.penalty >= 0) & payable)
    return valid
