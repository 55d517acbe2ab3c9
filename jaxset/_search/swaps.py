"""Swaps, which change the side of every row that is wrong on a set.

Rounding can make them cycle, so nothing here is trusted.
"""

import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes
from jaxset._problem import check
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import Job


def first_sides(job: Job) -> Array:
    sides = jnp.zeros_like(job.problem.high) if job.start is None else job.start.sides
    return lanes.widen(job.problem.with_equalities(sides), job.problem.q.shape[-1])


def swap(problem: Problem, point: Point, activity: Array, margin: Array) -> tuple[Array, Array]:
    """The next set, and how many rows it changes. An excess within the margin counts as none."""
    (_, weights, sides), low, high = point, problem.low, problem.high
    sign = jnp.where(weights < 0, -1, 1).astype(sides.dtype)
    kept = jnp.where(low == high, sign, jnp.where(weights * sides < 0, 0, sides))
    free = jnp.where(activity - high > margin, 1, jnp.where(low - activity > margin, -1, 0))
    if problem.cap is not None:
        kept = jnp.where(weights * kept > problem.cap, 2 * kept, kept)
        returns = jnp.where(sides > 0, high - activity, activity - low) > margin
        free = jnp.where(sides == 0, free, jnp.where(returns, jnp.sign(sides), sides))
    following = jnp.where(point.held, kept, free)
    return following, lanes.total((jnp.abs(following) != jnp.abs(sides)).astype(jnp.int32))


def guarded(
    problem: Problem, point: Point, following: Array, anchor: Array, is_guarded: Array
) -> tuple[Array, Array]:
    """Only those swaps that raise the dual, in the `is_guarded` lanes. Also gives the next anchor.

    As in Lawson and Hanson's method, the multipliers move from an anchor that is in range. The
    first to reach its end leaves the set, and rows come in only when none does.
    """
    in_range = check.in_range(problem, point).multipliers
    leaves = in_range != point.multipliers
    move = point.multipliers - anchor
    shares = jnp.where(leaves, jnp.clip((in_range - anchor) / move, 0, 1), 1)
    share = lanes.least(shares)
    waits = is_guarded & ~lanes.every(~leaves) & ~(leaves & (shares <= share * (1 + 2.0**-10)))
    anchor = jnp.where(waits, anchor + share * move, in_range)
    return jnp.where(waits, point.sides, following), anchor
