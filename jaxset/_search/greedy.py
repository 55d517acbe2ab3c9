"""The greedy order: go from one surviving set to a better one.

The most violated row's multiplier grows until the row is tight and joins the set. A held row whose
multiplier reaches the end of its range on the way leaves first. For a quadratic this is the dual
method of Goldfarb and Idnani (1983). Rows have unit length here, and multipliers are scaled to
match.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset import _lanes as lanes
from jaxset._affine import table as tables
from jaxset._affine.metric import Metric, from_distance
from jaxset._affine.table import Table
from jaxset._rows import Rows
from jaxset._tolerances import eps
from jaxset._tuning import platform


class Course(NamedTuple):
    """What stays fixed during a walk."""

    target: Array  # the rows' right-hand sides
    margin: Array | None  # a row enters only when it is breached by more than this
    cap: Array | None  # the largest multipliers
    last_step: Array  # the walk stops when its step count reaches this


class Walk(NamedTuple):
    """A surviving set and its minimiser, part of the way to the next one."""

    x: Array
    table: Table
    multipliers: Array  # by slot
    saturated: Array | None  # by row
    noise: Array  # the rounding error to expect in x
    steps: Array
    entering: Array  # the row on its way in, or -1
    moved: Array  # how far its multiplier has come
    blocker: Array  # a violated row that no step can satisfy, or -1


def rounding_of(metric: Metric | None, length: Array) -> Array:
    """The error that a step of this length in u leaves in x."""
    stretch = 1 if metric is None else lanes.largest(metric.stretch)
    return 4 * eps(length.dtype) * stretch * length


def patience(n: int) -> int:
    """A walk this long is going round in circles, which fresh factors will cure."""
    return 10 * n + 20


def begin(
    x: Array, table: Table, multipliers: Array, saturated: Array | None, noise: Array, steps: Array
) -> Walk:
    none = jnp.full_like(noise, -1, table.rows.dtype)
    walk = Walk(x, table, multipliers, saturated, noise, steps, none, jnp.zeros_like(noise), none)
    return lanes.widen(walk, x.shape[-1])


def _toggle(saturated: Array, row: Array, value: Array) -> Array:
    return jnp.where(lax.broadcasted_iota(row.dtype, saturated.shape, 0) == row, value, saturated)


def _row_at(table: Table, at: tables.Pivot) -> Array:
    return lanes.total(jnp.where(at.here, table.rows + 1, 0)) - 1


def shed(rows: Rows, metric: Metric | None, course: Course, walk: Walk, live: Array) -> Walk:
    """Drop rows whose multipliers are out of range, until the set survives."""

    def overshoot(walk: Walk) -> Array:
        cap = None if course.cap is None else tables.gather(walk.table, course.cap)
        beyond = walk.multipliers - jnp.clip(walk.multipliers, 0, cap)
        fixed = walk.table.free | rows.layout.is_equality(walk.table.rows)
        return jnp.where(live & ~fixed, beyond, 0)

    def drop_worst(walk: Walk) -> Walk:
        beyond = overshoot(walk)
        slot = lanes.best(jnp.abs(beyond))
        at = tables.pivot(walk.table, slot)
        at = at._replace(length2=jnp.where(slot < 0, 0, at.length2))
        amount = lanes.total(jnp.where(at.here, beyond, 0))
        t = jnp.where(slot < 0, 0, amount / at.length2)
        saturated = walk.saturated
        if saturated is not None:
            saturated = _toggle(saturated, _row_at(walk.table, at), amount > 0)
        return walk._replace(
            x=walk.x + t * from_distance(metric, at.vector),
            table=tables.release(walk.table, at),
            multipliers=jnp.where(at.here, 0, walk.multipliers - t * at.overlaps),
            saturated=saturated,
            noise=jnp.maximum(walk.noise, rounding_of(metric, jnp.abs(t) * jnp.sqrt(at.length2))),
            steps=walk.steps + (slot >= 0),
        )

    return lanes.repeat(lambda walk: jnp.abs(overshoot(walk)) > 0, drop_worst, walk, len(walk.x))


def _first_to_leave(
    rows: Rows, course: Course, walk: Walk, rate: Array, least: Array
) -> tuple[Array, Array]:
    """The slot whose multiplier, falling at `rate`, first ends its range, and how soon."""
    room = walk.multipliers
    if course.cap is not None:
        room = jnp.where(rate > 0, room, tables.gather(walk.table, course.cap) - room)
        rate = jnp.abs(rate)
    moving = ~walk.table.free & (rate > least)
    if rows.layout.eq:
        moving &= ~rows.layout.is_equality(walk.table.rows)
    urgency = jnp.where(moving, rate / jnp.where(room > 0, room, 0), 0)
    slot = lanes.best(urgency)
    return slot, 1 / lanes.stored(lanes.total(jnp.where(lanes.positions(rate) == slot, urgency, 0)))


def step(rows: Rows, metric: Metric | None, course: Course, walk: Walk) -> Walk:
    """Add the entering row, or drop one that is in its way."""
    table, row = walk.table, walk.entering
    running = (row >= 0) & (walk.steps < course.last_step)
    normal = lanes.take(rows.unit, row)
    excess = lanes.dot(normal, walk.x) - lanes.take(course.target, row)
    entering = tables.probe(table, metric, normal)

    sign: Array | int = 1
    if rows.layout.eq:
        sign = jnp.where(rows.layout.is_equality(row) & (excess < 0), -1, sign)
    if walk.saturated is not None:
        sign = jnp.where(lanes.take(walk.saturated, row), -1, sign)
    rate = sign * entering.coordinates

    # A dependent row moves only multipliers, and rates within rounding of zero must not stop it.
    independent = entering.independent
    least = jnp.where(independent, 0, entering.rounding)
    if table.sizes is not None:
        least = least / table.sizes
    leaving, to_drop = _first_to_leave(rows, course, walk, rate, least)
    to_add = jnp.where(independent, jnp.maximum(sign * excess, 0) / entering.remainder2, jnp.inf)
    t = jnp.minimum(to_add, to_drop)
    if course.cap is not None:
        cap = lanes.take(course.cap, row)
        t = jnp.minimum(t, jnp.maximum(cap - jnp.abs(walk.moved), 0))

    blocked = running & ~(t < jnp.inf)
    running &= ~blocked
    add = running & (t == to_add)
    drop = running & ~add & (t == to_drop)
    t = lanes.stored(jnp.where(running, t, 0))
    travel = jnp.where(independent, t, 0)
    slot = jnp.where(add, tables.free_slot(table), jnp.where(drop, leaving, -1))
    at = tables.pivot(table, lanes.stored(slot))

    moved = arrived = walk.moved + sign * t
    saturated = walk.saturated
    if saturated is not None:
        arrived = moved + jnp.where(lanes.take(saturated, row), cap, 0)
        rose = lanes.total(jnp.where(at.here, rate, 0)) < 0
        changed = jnp.where(drop, _row_at(table, at), jnp.where(running, row, -1))
        saturated = _toggle(saturated, changed, jnp.where(drop, rose, ~add & (sign > 0)))
    walk = Walk(
        x=walk.x - (sign * travel) * from_distance(metric, entering.remainder),
        table=tables.exchange(table, at, entering, row, add, drop),
        multipliers=jnp.where(at.here, arrived, walk.multipliers - t * rate),
        saturated=saturated,
        noise=jnp.maximum(walk.noise, rounding_of(metric, travel * jnp.sqrt(entering.remainder2))),
        steps=walk.steps + running,
        entering=jnp.where(blocked, -1, row),
        moved=jnp.where(drop, moved, 0),
        blocker=jnp.where(blocked, row, walk.blocker),
    )
    return choose_row(rows, course, walk, running & ~drop)


def choose_row(rows: Rows, course: Course, walk: Walk, where: Array) -> Walk:
    """Make the most breached row the entering one, in the marked lanes."""
    height = lanes.matvec(rows.unit, walk.x)
    breach = rows.breach(height - course.target, walk.saturated)
    if course.margin is not None:
        breach -= course.margin
    return walk._replace(entering=jnp.where(where, lanes.best(breach - walk.noise), walk.entering))


def is_walking(course: Course, walk: Walk) -> Array:
    return (walk.entering >= 0) & (walk.steps < course.last_step)


def stride(rows: Rows, metric: Metric | None, course: Course, walk: Walk) -> Walk:
    """The steps between two tests of the loop. A lane that has stopped stands still."""
    count = platform().steps_per_test
    if count == 1:
        return step(rows, metric, course, walk)
    return lax.fori_loop(0, count, lambda _, walk: step(rows, metric, course, walk), walk)


def search(rows: Rows, metric: Metric | None, course: Course, walk: Walk, live: Array) -> Walk:
    """Step until every live lane has no breached row, is blocked, or is out of steps."""
    return lax.while_loop(
        lambda walk: lanes.some(is_walking(course, walk)),
        lambda walk: stride(rows, metric, course, walk),
        choose_row(rows, course, walk, live),
    )
