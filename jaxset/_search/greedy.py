"""The greedy order: go from one surviving set to a better one.

The most violated row's multiplier grows until the row is tight and joins the set. A held row whose
multiplier reaches the end of its range on the way leaves first. For a quadratic this is the dual
method of Goldfarb and Idnani (1983). Rows have unit length here, and multipliers are scaled to
match.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import table as tables
from jaxset._affine.metric import Metric, from_distance
from jaxset._affine.table import Table
from jaxset._batch import lanes
from jaxset._problem.rows import Rows
from jaxset._problem.tolerances import eps


class Targets(NamedTuple):
    """What stays fixed during a search."""

    target: Array  # the rows' right-hand sides
    margin: Array | None  # a row enters only when it is breached by more than this
    cap: Array | None  # the largest multipliers
    last_step: Array  # the search stops when its step count reaches this


class Iterate(NamedTuple):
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


def noise_in(metric: Metric | None, iterate: Iterate) -> tuple[Array, Array]:
    """The error to expect in each entry of x, and in the multipliers."""
    if metric is None:
        return iterate.noise, iterate.noise
    most = lanes.largest(metric.stretch)
    return iterate.noise * (metric.stretch / most), iterate.noise / most / most


def step_limit(n: int) -> int:
    """A search this long is cycling, which fresh factors will cure."""
    return 10 * n + 20


def begin(
    x: Array, table: Table, multipliers: Array, saturated: Array | None, noise: Array, steps: Array
) -> Iterate:
    none = jnp.full_like(noise, -1, table.rows.dtype)
    iterate = Iterate(
        x, table, multipliers, saturated, noise, steps, none, jnp.zeros_like(noise), none
    )
    return lanes.widen(iterate, x.shape[-1])


def _toggle(saturated: Array, row: Array, value: Array) -> Array:
    return jnp.where(lax.broadcasted_iota(row.dtype, saturated.shape, 0) == row, value, saturated)


def _row_at(table: Table, at: tables.Pivot) -> Array:
    return lanes.total(jnp.where(at.here, table.rows + 1, 0)) - 1


def restore_dual_feasibility(
    rows: Rows, metric: Metric | None, targets: Targets, iterate: Iterate, live: Array
) -> Iterate:
    """Drop rows whose multipliers are out of range, until the set survives."""

    def overshoot(iterate: Iterate) -> Array:
        cap = None if targets.cap is None else tables.gather(iterate.table, targets.cap)
        beyond = iterate.multipliers - jnp.clip(iterate.multipliers, 0, cap)
        fixed = iterate.table.free | rows.layout.is_equality(iterate.table.rows)
        return jnp.where(live & ~fixed, beyond, 0)

    def drop_worst(iterate: Iterate) -> Iterate:
        beyond = overshoot(iterate)
        slot = lanes.best(jnp.abs(beyond))
        at = tables.pivot(iterate.table, slot)
        at = at._replace(length2=jnp.where(slot < 0, 0, at.length2))
        amount = lanes.total(jnp.where(at.here, beyond, 0))
        t = jnp.where(slot < 0, 0, amount / at.length2)
        saturated = iterate.saturated
        if saturated is not None:
            saturated = _toggle(saturated, _row_at(iterate.table, at), amount > 0)
        return iterate._replace(
            x=iterate.x + t * from_distance(metric, at.vector),
            table=tables.release(iterate.table, at),
            multipliers=jnp.where(at.here, 0, iterate.multipliers - t * at.overlaps),
            saturated=saturated,
            noise=jnp.maximum(
                iterate.noise, rounding_of(metric, jnp.abs(t) * jnp.sqrt(at.length2))
            ),
            steps=iterate.steps + (slot >= 0),
        )

    return lanes.repeat(
        lambda iterate: jnp.abs(overshoot(iterate)) > 0, drop_worst, iterate, len(iterate.x)
    )


def _first_to_leave(
    rows: Rows, targets: Targets, iterate: Iterate, rate: Array, least: Array
) -> tuple[Array, Array]:
    """The slot whose multiplier, falling at `rate`, first ends its range, and how soon."""
    room = iterate.multipliers
    if targets.cap is not None:
        room = jnp.where(rate > 0, room, tables.gather(iterate.table, targets.cap) - room)
        rate = jnp.abs(rate)
    moving = ~iterate.table.free & (rate > least)
    if rows.layout.eq:
        moving &= ~rows.layout.is_equality(iterate.table.rows)
    urgency = jnp.where(moving, rate / jnp.where(room > 0, room, 0), 0)
    slot = lanes.best(urgency)
    return slot, 1 / lanes.stored(lanes.total(jnp.where(lanes.positions(rate) == slot, urgency, 0)))


def _direction(rows: Rows, iterate: Iterate, excess: Array) -> Array | int:
    """1 if the entering row's multiplier rises, and -1 if it falls."""
    sign: Array | int = 1
    if rows.layout.eq:
        sign = jnp.where(rows.layout.is_equality(iterate.entering) & (excess < 0), -1, sign)
    if iterate.saturated is not None:
        sign = jnp.where(lanes.take(iterate.saturated, iterate.entering), -1, sign)
    return sign


def step(rows: Rows, metric: Metric | None, targets: Targets, iterate: Iterate) -> Iterate:
    """Add the entering row, or drop one that is in its way."""
    table, row = iterate.table, iterate.entering
    running = (row >= 0) & (iterate.steps < targets.last_step)
    normal = lanes.take(rows.unit, row)
    excess = lanes.dot(normal, iterate.x) - lanes.take(targets.target, row)
    entering = tables.probe(table, metric, normal)

    sign = _direction(rows, iterate, excess)
    rate = sign * entering.coordinates

    # A dependent row moves only multipliers, and rates within rounding of zero must not stop it.
    independent = entering.independent
    least = jnp.where(independent, 0, entering.rounding)
    if table.sizes is not None:
        least = least / table.sizes
    leaving, to_drop = _first_to_leave(rows, targets, iterate, rate, least)
    to_add = jnp.where(independent, jnp.maximum(sign * excess, 0) / entering.remainder2, jnp.inf)
    t = jnp.minimum(to_add, to_drop)
    if targets.cap is not None:
        cap = lanes.take(targets.cap, row)
        t = jnp.minimum(t, jnp.maximum(cap - jnp.abs(iterate.moved), 0))

    blocked = running & ~(t < jnp.inf)
    running &= ~blocked
    add = running & (t == to_add)
    drop = running & ~add & (t == to_drop)
    t = lanes.stored(jnp.where(running, t, 0))
    primal_t = jnp.where(independent, t, 0)
    slot = jnp.where(add, tables.free_slot(table), jnp.where(drop, leaving, -1))
    at = tables.pivot(table, lanes.stored(slot))

    moved = arrived = iterate.moved + sign * t
    saturated = iterate.saturated
    if saturated is not None:
        arrived = moved + jnp.where(lanes.take(saturated, row), cap, 0)
        rose = lanes.total(jnp.where(at.here, rate, 0)) < 0
        changed = jnp.where(drop, _row_at(table, at), jnp.where(running, row, -1))
        saturated = _toggle(saturated, changed, jnp.where(drop, rose, ~add & (sign > 0)))
    iterate = Iterate(
        x=iterate.x - (sign * primal_t) * from_distance(metric, entering.remainder),
        table=tables.exchange(table, at, entering, row, add, drop),
        multipliers=jnp.where(at.here, arrived, iterate.multipliers - t * rate),
        saturated=saturated,
        noise=jnp.maximum(
            iterate.noise, rounding_of(metric, primal_t * jnp.sqrt(entering.remainder2))
        ),
        steps=iterate.steps + running,
        entering=jnp.where(blocked, -1, row),
        moved=jnp.where(drop, moved, 0),
        blocker=jnp.where(blocked, row, iterate.blocker),
    )
    return choose_row(rows, targets, iterate, running & ~drop)


def choose_row(rows: Rows, targets: Targets, iterate: Iterate, where: Array) -> Iterate:
    """Make the most breached row the entering one, in the marked lanes."""
    height = lanes.matvec(rows.unit, iterate.x)
    breach = rows.breach(height - targets.target, iterate.saturated)
    if targets.margin is not None:
        breach -= targets.margin
    return iterate._replace(
        entering=jnp.where(where, lanes.best(breach - iterate.noise), iterate.entering)
    )


def is_running(targets: Targets, iterate: Iterate) -> Array:
    return (iterate.entering >= 0) & (iterate.steps < targets.last_step)


def advance(rows: Rows, metric: Metric | None, targets: Targets, iterate: Iterate) -> Iterate:
    """The steps between two tests of the loop. A lane that has stopped stands still."""
    return lanes.between_tests(lambda iterate: step(rows, metric, targets, iterate), iterate)


def search(
    rows: Rows, metric: Metric | None, targets: Targets, iterate: Iterate, live: Array
) -> Iterate:
    """Step until every live lane has no breached row, is blocked, or is out of steps."""
    return lax.while_loop(
        lambda iterate: lanes.some(is_running(targets, iterate)),
        lambda iterate: advance(rows, metric, targets, iterate),
        choose_row(rows, targets, iterate, live),
    )
