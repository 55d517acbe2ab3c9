"""Cap the huge costs with which models mask a variable.

If a variable sits on a limit of its own under some cost, the answer is the same under any higher
cost: only that limit's multiplier grows. So a search can use a moderate cost, whose rounding spoils
nothing, and add the difference afterwards.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes
from jaxset._problem.conditions import Point, Residual
from jaxset._problem.data import Problem
from jaxset._problem.rows import Layout, Rows

_GAP = 256  # a cost is a mask if it is this many times those below it
_CAP = 4


class Caps(NamedTuple):
    ordinary: Array  # costs up to this are not capped
    q: Array  # the capped costs
    rows: Array  # for each variable, a tight row among its limits, or -1


def ordinary_force(rows: Rows, curvature: Array | float) -> Array:
    """About the force that this curvature exerts on the way from the origin into the region."""
    distance = rows.breach(-rows.h, None) * rows.weight
    return curvature * lanes.largest(jnp.where((distance > 0) & (distance < jnp.inf), distance, 0))


def capped(q: Array, limited: Array, ordinary: Array) -> Array:
    """The costs, with those of `limited` variables capped if they stand far above the rest.

    A cost up to `ordinary` is never a mask.
    """
    size = lanes.stored(jnp.abs(q))
    level = jnp.maximum(ordinary, lanes.largest(jnp.where(limited, 0, size)))
    # With nothing else to go by, the least cost is ordinary, unless its multipliers might overflow.
    least = lanes.least(jnp.where(size > 0, size, jnp.inf))
    level = jnp.where(level > 0, level, jnp.minimum(least, jnp.finfo(q.dtype).max ** 0.25))
    for _ in range(3):
        level = jnp.maximum(level, lanes.largest(jnp.where(size <= _GAP * level, size, 0)))
    return jnp.where((size > _GAP * level) & (size < jnp.inf), jnp.sign(q) * _CAP * level, q)


def limited_by_bounds(problem: Problem, q: Array) -> Array:
    """Which variables have a finite bound on the side that their cost pushes them to."""
    limited = jnp.zeros_like(q, bool)
    for sign, bound in ((1, problem.lb), (-1, problem.ub)):
        limited = limited if bound is None else limited | ((sign * q > 0) & jnp.isfinite(bound))
    return limited


def limits(rows: Rows, q: Array) -> Array:
    """For each row and variable, whether the row is such a bound, be it written as a row of G."""
    entries = rows.unit != 0
    single = (lanes.total(entries.astype(q.dtype), 1) == 1) & jnp.isfinite(rows.h)
    if rows.penalty is not None:
        single &= rows.penalty == jnp.inf
    opposes = (rows.unit * jnp.sign(q)[None] < 0) | rows.equality[:, None]
    return entries & single[:, None] & opposes


def apply(q: Array, limits: Array, ordinary: Array, excess: Residual) -> Caps:
    dtype, tight = lanes.index_dtype(q), excess.value + excess.allowed >= 0
    limited = lanes.last_true(limits, dtype) >= 0
    tight &= excess.allowed < jnp.inf
    return Caps(
        ordinary, capped(q, limited, ordinary), lanes.last_true(limits & tight[:, None], dtype)
    )


def raised(caps: Caps, q: Array, left: Array, gently: Array) -> Caps:
    """Let the next caps be higher, in the lanes where some variables have `left` their limits."""
    cost = lanes.least(jnp.where(left, q, jnp.inf))
    level = jnp.where(gently, jnp.minimum(cost, 16 * lanes.largest(caps.q)), cost)
    return caps._replace(ordinary=jnp.where(cost < jnp.inf, level, caps.ordinary))


def undo(caps: Caps, q: Array, rows: Rows, point: Point) -> Point:
    """The point under the true costs."""
    takes = (lanes.positions(rows.h)[:, None] == caps.rows[None]) & (q != caps.q)[None]
    extra = lanes.total(jnp.where(takes, (caps.q - q)[None] * rows.unit, 0), 1) * rows.weight
    return point._replace(multipliers=point.multipliers + extra, active=point.active | (extra != 0))


def capped_at_bounds(problem: Problem, rows: Rows) -> Problem:
    """A cheaper form, for a search whose failures another will mend. It looks only at bounds."""
    if problem.lb is None and problem.ub is None:
        return problem
    q, diagonal = problem.q, None if problem.P is None else lanes.diagonal_of(problem.P)
    ordinary = ordinary_force(rows, 1.0 if diagonal is None else lanes.largest(diagonal))
    # A mask is also far above the force that takes its variable to its bound.
    low, high = (jnp.inf if end is None else jnp.abs(end) for end in (problem.lb, problem.ub))
    reach = jnp.where(q > 0, low, high) * (1 if diagonal is None else diagonal)
    limited = jnp.abs(q) > _GAP * reach
    ordinary = jnp.maximum(ordinary, lanes.largest(jnp.where(limited, reach, 0)))
    return problem._replace(q=capped(q, limited, ordinary))


def extra_on_bounds(q: Array, capped: Array, layout: Layout) -> Array:
    """What each row's multiplier gains under the true costs. It must be held if that is not 0."""
    general = jnp.zeros((layout.ineq + layout.eq, 1), q.dtype)
    sides = ((1, layout.lb), (-1, layout.ub))
    return lanes.concatenate([general, *(jnp.maximum(s * (q - capped), 0) for s, n in sides if n)])
