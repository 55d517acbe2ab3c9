"""Along the flat directions of a singular P: slide to the next row, or find a ray.

A proximal step crosses a flat stretch at a fixed pace. Following its direction as far as the
objective falls takes one round however long the stretch is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset import _check as check
from jaxset import _lanes as lanes
from jaxset._affine import table as tables
from jaxset._affine.metric import Metric, from_distance
from jaxset._problem import Problem
from jaxset._rows import Rows
from jaxset._tolerances import default_tol, eps


class Slide(NamedTuple):
    step: Array
    gradient_change: Array
    ray: Array
    is_ray: Array


def slide(
    problem: Problem,
    metric: Metric,
    rows: Rows,
    table: tables.Table,
    point: check.Point,
    gradient: Array,
    gain: Array | float,
    live: Array,
) -> Slide:
    """Move the `live` lanes along their affine space; `gradient` includes the factor `gain`."""
    P, x = problem.P, point.x
    assert P is not None
    tol = default_tol(x.dtype)

    def move() -> Slide:
        direction = tables.steepest(table, metric, gradient)
        drift = tables.gather(table, lanes.matvec(rows.unit, direction))
        direction += from_distance(metric, tables.restore(table, drift)[0])
        direction /= lanes.largest(direction)
        direction = jnp.where(jnp.abs(direction) > tol / 8, direction, 0)
        is_ray = live & check.is_ray(problem, rows, direction)

        # Counting rounding as curvature stops x from going so far that any gradient would pass.
        bend, size = lanes.matvec(P, direction), jnp.abs(direction)
        curvature = jnp.maximum(lanes.dot(direction, bend), 0)
        curvature += 32 * eps(x.dtype) * lanes.dot(size, lanes.matvec(jnp.abs(P), size))
        to_bottom = -lanes.dot(gradient, direction) / (gain * curvature)

        rise = rows.breach(lanes.matvec(rows.unit, direction), point.saturated)
        room = -rows.breach(lanes.matvec(rows.C, x) - rows.h, point.saturated) * rows.weight
        ahead = (rise > tol) & ~point.active & ~rows.equality
        to_row = 1 / lanes.largest(jnp.where(ahead, rise / jnp.where(room > 0, room, 0), 0))
        t = jnp.minimum(to_bottom, to_row)
        t = jnp.where(live & ~is_ray & (t > 0) & (t < jnp.inf), t, 0)
        return Slide(t * direction, t * bend, direction, is_ray)

    still = jnp.zeros_like(x)
    return lax.cond(live.any(), move, lambda: Slide(still, still, still, jnp.zeros_like(live)))
