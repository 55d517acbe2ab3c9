"""For a singular P: move within the active set's affine space, or find a ray in it.

A proximal step crosses a flat or barely curved stretch at a fixed pace. Factoring the curvature
within the affine space separates the two. If the objective slopes along the flat directions, x
slides down them to the next row, and without such a row they hold a ray. Otherwise x takes a Newton
step in the curved ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._affine import table as tables
from jaxset._affine.metric import Metric, eliminate, from_distance, is_rounding
from jaxset._affine.table import Table
from jaxset._batch import lanes
from jaxset._problem import check
from jaxset._problem.check import Residual, Residuals
from jaxset._problem.form import Point, Problem
from jaxset._problem.tolerances import default_tol, eps, ray_tol


class NullSpaceStep(NamedTuple):
    step: Array
    ray: Array
    slopes: Array  # whether the objective falls along a flat direction
    ends: Array  # whether a row lies squarely ahead
    is_ray: Array


def _axes(P: Array, metric: Metric, table: Table) -> tuple[Array, Array]:
    """Conjugate directions that span the affine space, and which of them are flat."""
    basis = lanes.times_transposed(table.slots, metric.W.swapaxes(0, 1))
    basis = jnp.where(table.free[:, None], basis, 0)
    reduced = lanes.times_transposed(basis, lanes.times_transposed(basis, P))
    terms = lanes.matvec(basis**2, jnp.abs(lanes.diagonal_of(P)))
    least = 4 * (len(P) + 4) * eps(P.dtype) * terms
    W, flat = eliminate(reduced, least, jnp.where(metric.size > 0, metric.size, 1))
    axes = lanes.times_transposed(W, basis.swapaxes(0, 1))
    return axes, flat | is_rounding(axes, lanes.diagonal_of(P))


def _direction(
    problem: Problem, metric: Metric, table: Table, point: Point, residual: Residual
) -> tuple[Array, Array, Array]:
    """The way down the flat directions, whether they slope, and the Newton step in the others."""
    P, gradient, dtype = problem.P, residual.significant, point.x.dtype
    assert P is not None
    axes, flat = _axes(P, metric, table)

    def newton(gradient: Array) -> Array:
        return -lanes.vecmat(jnp.where(flat, 0, lanes.matvec(axes, gradient)), axes)

    # Along flat directions Px plays no part, and leaving it out keeps its rounding out too.
    linear = problem.q
    if problem.cap is not None:
        linear += problem.force(problem.paid(point.sides))
    steepest = -lanes.vecmat(jnp.where(flat, lanes.matvec(axes, linear), 0), axes)
    steepest /= lanes.largest(steepest)
    # The flat directions are known only to rounding, which lets some of the curved part in.
    leak = metric.size * lanes.largest(newton(linear)) + lanes.largest(linear)
    leak += lanes.total(jnp.abs(tables.descend(table, metric, linear)[1]))
    doubt = default_tol(dtype) * lanes.dot(jnp.abs(linear), jnp.abs(steepest))
    doubt += 4 * eps(dtype) * leak
    slopes = lanes.dot(linear, steepest) < -doubt

    # Go the way that the proximal steps would, or the two could undo each other's work.
    down = from_distance(metric, tables.descend(table, metric, gradient)[0])
    down += newton(lanes.matvec(P, down))
    linear_problem = metric.size == 0  # its residual holds small slopes that `linear` hides
    follows = (lanes.dot(linear, down) < -doubt * lanes.largest(down)) | (linear_problem & ~slopes)
    down = jnp.where(follows, down, steepest)
    drift = tables.gather(table, problem.times(down) * problem.weight)
    down += from_distance(metric, tables.restore(table, drift)[0])
    return check.as_ray(down), slopes, newton(gradient)


def null_space_step(
    problem: Problem, metric: Metric, table: Table, point: Point, found: Residuals, live: Array
) -> NullSpaceStep:
    """Move the `live` lanes."""
    P, x, residual, gradient = problem.P, point.x, found.balance, found.balance.significant
    assert P is not None

    def move() -> NullSpaceStep:
        down, slopes, newton = _direction(problem, metric, table, point, residual)
        falls = lanes.dot(gradient, down) < -lanes.dot(residual.allowed, jnp.abs(down)) / 8
        is_ray = live & (slopes | (falls & (metric.size == 0)))
        is_ray &= check.is_ray(problem, down)
        direction = jnp.where(slopes | falls, down, newton)
        direction /= lanes.largest(direction)
        curvature = lanes.dot(direction, lanes.matvec(P, direction))
        straight = check.is_straight(problem, direction)
        to_bottom = jnp.where(straight, jnp.inf, -lanes.dot(gradient, direction) / curvature)
        rise, gap = problem.approach(x, direction, point.sides)[1:]
        rise, room = rise * problem.weight, (found.excess.allowed / 2 + gap) * problem.weight
        ahead = (rise > ray_tol(x.dtype) / 4) & ~point.held
        ahead &= lanes.positions(rise) >= problem.layout.eq
        to_row = 1 / lanes.largest(jnp.where(ahead, rise / jnp.where(room > 0, room, 0), 0))
        # Going a little past the row makes the search take it in.
        t = jnp.minimum(to_bottom, to_row)
        moves = live & ~is_ray & (t > 0) & (t < jnp.inf)
        step = jnp.where(moves, t * direction, 0)
        ends = ~lanes.every(~(ahead & (room < jnp.inf) & (rise > eps(x.dtype) ** 0.25)))
        return NullSpaceStep(step, down, live & slopes, ends, is_ray)

    still, no = jnp.zeros_like(x), jnp.zeros_like(live)
    return lanes.if_any(live, move, NullSpaceStep(still, still, no, no, no))


def could_hide_a_slope(problem: Problem, metric: Metric, x: Array, share: float) -> Array:
    """Whether the rounding of Px is above this share of q, so that stationarity proves too little.

    That is so far along a ray, where x would pass although the problem is unbounded.
    """
    rounding = 8 * eps(x.dtype) * metric.size * lanes.largest(x)
    return metric.singular & (rounding > share * lanes.largest(problem.q))
