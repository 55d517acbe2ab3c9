"""The final check: what must hold, on the caller's own numbers, before a status is given.

Every comparison is written so that a NaN fails it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._affine.metric import Metric, diagonal_of, proximal_force
from jaxset._batch import lanes
from jaxset._problem.data import Problem
from jaxset._problem.rows import Rows
from jaxset._problem.tolerances import default_tol, eps, ray_tol, row_scale


class Point(NamedTuple):
    """A candidate answer. Its multipliers are in range, and zero unless active or saturated."""

    x: Array
    multipliers: Array
    active: Array
    saturated: Array | None


class Residual(NamedTuple):
    value: Array
    allowed: Array


def onto_bounds(problem: Problem, rows: Rows, x: Array, active: Array) -> Array:
    """Meet the bounds exactly: the active ones as equalities."""
    tight = rows.layout.split(active)
    if problem.lb is not None:
        x = jnp.where(tight.lb, problem.lb, jnp.maximum(x, problem.lb))
    if problem.ub is not None:
        x = jnp.where(tight.ub, problem.ub, jnp.minimum(x, problem.ub))
    return x


def primal(problem: Problem, metric: Metric | None, rows: Rows, x: Array, tol: Array) -> Residual:
    """Each row's excess at x."""
    length = lanes.largest(problem.q)
    if metric is not None:
        # A linear objective has no length of its own; the rows' distances from the origin do.
        extent = lanes.largest(jnp.where(jnp.isfinite(rows.h), rows.h * rows.weight, 0))
        length = jnp.where(metric.size > 0, length / metric.size, jnp.where(extent > 0, extent, 1))
    terms = jnp.abs(rows.h) + lanes.matvec(jnp.abs(rows.C), jnp.abs(x))
    scale = row_scale(terms, rows.norm, lanes.largest(x), length)
    return Residual(lanes.matvec(rows.C, x) - rows.h, tol * scale)


def dual(problem: Problem, metric: Metric | None, rows: Rows, point: Point, tol: Array) -> Residual:
    """The gradient of the Lagrangian."""
    x, rounding = point.x, eps(point.x.dtype)
    share: Array | float
    if problem.P is None or metric is None:
        curved, curved_terms, share = x, jnp.abs(x), 1.0
    else:
        curved = lanes.matvec(problem.P, x)
        curved_terms = lanes.matvec(jnp.abs(problem.P), jnp.abs(x))
        share = jnp.where(metric.singular, 1, jnp.sqrt(diagonal_of(problem.P) / metric.size))
    force = lanes.vecmat(point.multipliers, rows.C)
    force_terms = lanes.vecmat(jnp.abs(point.multipliers), jnp.abs(rows.C))
    # Huge multipliers that cancel would excuse any x, so their credit is limited.
    gradient_size = lanes.largest(jnp.abs(problem.q) + curved_terms)
    if point.saturated is not None:
        paid = jnp.where(point.saturated, point.multipliers * rows.norm, 0)
        gradient_size += lanes.largest(paid)
    force_terms = jnp.minimum(force_terms, rounding**-0.35 * gradient_size)
    # Cancellation in Px earns only rounding, whatever `tol` is.
    allowed = tol * (jnp.abs(problem.q) + jnp.abs(curved) + force_terms)
    allowed += rounding * (8 * curved_terms + share * (gradient_size + lanes.largest(force_terms)))
    if metric is not None:
        allowed += metric.size * proximal_force(metric, x)
    return Residual(curved + problem.q + force, allowed)


def breach(rows: Rows, point: Point, excess: Array) -> Array:
    """How far each row is from feasibility and complementary slackness."""
    return jnp.where(point.active, jnp.abs(excess), rows.breach(excess, point.saturated))


def is_feasible(rows: Rows, point: Point, excess: Residual) -> Array:
    return lanes.every(breach(rows, point, excess.value) - excess.allowed <= 0)


def is_stationary(gradient: Residual, fraction: float = 1.0) -> Array:
    return lanes.every(jnp.abs(gradient.value) - fraction * gradient.allowed <= 0)


def is_farkas(rows: Rows, weights: Array, x: Array, excess: Residual) -> Array:
    """Whether this sum of rows reads 0 <= a negative number, by more than rounding explains."""
    used = weights != 0
    normal = lanes.vecmat(weights, rows.C)
    cancels = lanes.largest(normal) <= default_tol(x.dtype) * lanes.dot(jnp.abs(weights), rows.norm)
    gap = -lanes.total(jnp.where(used, weights * rows.h, 0))
    allowed = lanes.total(jnp.where(used, jnp.abs(weights) * excess.allowed, 0))
    return cancels & (gap > allowed / 2 + lanes.dot(jnp.abs(normal), jnp.abs(x)))


def is_straight(P: Array, direction: Array) -> Array:
    """Whether the curvature along a direction is no more than rounding."""
    size = jnp.abs(direction)
    terms = lanes.dot(size, lanes.matvec(jnp.abs(P), size))
    return lanes.dot(direction, lanes.matvec(P, direction)) <= 4 * eps(P.dtype) * terms


def is_ray(problem: Problem, rows: Rows, direction: Array) -> Array:
    """Whether the objective falls for ever along a direction whose largest entry is 1."""
    P, tol = problem.P, ray_tol(direction.dtype)
    assert P is not None
    bend, terms = lanes.matvec(P, direction), lanes.matvec(jnp.abs(P), jnp.abs(direction))
    flat = is_straight(P, direction) & (lanes.largest(bend) <= tol * lanes.largest(terms))
    rise = rows.breach(lanes.matvec(rows.C, direction), None)
    rising = (rows.h < jnp.inf) & ~(rise <= tol * rows.norm)
    penalty = jnp.inf if rows.penalty is None else rows.penalty
    slope = lanes.dot(problem.q, direction) + lanes.total(jnp.where(rising, penalty * rise, 0))
    terms = lanes.dot(jnp.abs(problem.q), jnp.abs(direction))
    return flat & (slope < -default_tol(direction.dtype) * terms)


def could_hide_a_slope(problem: Problem, metric: Metric, x: Array) -> Array:
    """Whether the rounding of Px is so large beside q that stationarity proves too little.

    That is so far along a ray, where x would pass although the problem is unbounded.
    """
    rounding = 8 * eps(x.dtype) * metric.size * lanes.largest(x)
    return metric.singular & (rounding > default_tol(x.dtype) * lanes.largest(problem.q))


def is_valid(problem: Problem, rows: Rows) -> Array:
    """Whether the data hold no NaN, no misplaced infinity and no negative penalty."""
    valid = lanes.every(~jnp.isnan(rows.h))
    for block in (problem.q, problem.P, problem.G, problem.A, problem.b):
        if block is not None:
            valid &= lanes.every(jnp.isfinite(block))
    if rows.penalty is not None:
        payable = (rows.h > -jnp.inf) | (rows.penalty == jnp.inf)
        valid &= lanes.every((rows.penalty >= 0) & payable)
    return valid
