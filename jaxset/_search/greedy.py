"""The greedy search: go from one surviving set to a better one.

The most violated row's multiplier grows until the row is tight and joins the set. A held row whose
multiplier reaches the end of its range on the way leaves first. For a quadratic this is the dual
method of Goldfarb and Idnani (1983). Rows have unit length here, and multipliers are scaled to
match.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes
from jaxset._kkt import table as tables
from jaxset._kkt.metric import Metric, from_distance, to_distance
from jaxset._kkt.table import Table
from jaxset._problem import check
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import Candidate, Job, after
from jaxset._problem.tolerances import eps

_FAR = 128  # roundings of x, which a search gathers only over about 30 times its size
_BLOCKED, _ADD, _DROP, _PAY = -1, 1, 2, 3  # how a step bounds


class Rows(NamedTuple):
    """What stays fixed during a search."""

    metric: Metric | None
    rows: Array
    low: Array | None  # None if no row has a low bound
    high: Array
    cap: Array | None  # the largest multipliers
    margin: Array | None  # a row enters only when it is violated by more than this
    last_step: Array  # the search stops when its step count reaches this


class Iterate(NamedTuple):
    """A surviving set and its minimiser, part of the way to the next one."""

    x: Array
    table: Table
    multipliers: Array  # by slot
    signs: Any  # by slot: the side, and 0 for an equality; None if no row has a low bound
    paying: Any  # by row: the bound that a soft row pays beyond, or 0; None if all are hard
    noise: Array  # the rounding error to expect in x
    steps: Array
    entering: Array  # the row on its way in, or -1
    moved: Array  # how far its multiplier has come; or the side of the blocker
    blocker: Array  # a violated row that no step can satisfy, or -1

    def outward(self, by_slot: Array) -> Array:
        """With the sign that makes a multiplier in range positive."""
        return by_slot if self.signs is None else self.signs * by_slot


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


def step_limit(problem: Problem) -> int:
    """A search this long is cycling, and is left to the fallback."""
    return 10 * len(problem.q) + 20 + (0 if problem.cap is None else 4 * problem.layout.count)


def rows_of(job: Job, margin: Array | None = None) -> Rows:
    """A job's rows at unit length."""
    problem, weight = job.problem, job.problem.weight
    # A zero row that holds to within the tolerance is no constraint.
    void = (problem.norm == 0) & (problem.violation(jnp.zeros_like(weight)) <= job.tol)
    low, high = (jnp.where(void, 0, bound * weight) for bound in (problem.low, problem.high))
    return Rows(
        job.factors.metric,
        problem.unit_rows(),
        low if problem.layout.has_lower_bounds else None,
        high,
        None if problem.cap is None else problem.cap / weight,
        None if margin is None else jnp.where(margin < jnp.inf, margin * weight, 0),
        jnp.minimum(job.max_steps, step_limit(problem)),
    )


def _on_its_space(
    problem: Problem, metric: Metric | None, table: Table, y: Array, sides: Array
) -> Iterate:
    """The minimiser of a set, given a guess y at its multipliers."""
    down, change = tables.descend(table, metric, problem.q + problem.C_transpose_times(y))
    x = from_distance(metric, down)
    longest = lanes.largest(down)
    x, pull, longest = tables.tighten(table, metric, problem, sides, x, longest)
    change = check.without_noise(change + pull, 0, rounding_of(None, lanes.largest(change)))
    held = tables.gather(table, y / problem.weight) + change
    signs = tables.gather(table, jnp.where(problem.is_equality, 0, jnp.sign(sides)))
    paying = jnp.where(jnp.abs(sides) == 2, jnp.sign(sides), 0)
    return _begin(problem, x, table, held, signs, paying, rounding_of(metric, longest))


def _begin(
    problem: Problem, x: Array, table: Table, held: Array, signs: Any, paying: Any, noise: Array
) -> Iterate:
    signs = signs if problem.layout.has_lower_bounds else None
    paying = None if problem.cap is None else paying
    none = jnp.full_like(noise, -1, table.rows.dtype)
    steps = jnp.zeros_like(noise, jnp.int32)
    moved = jnp.zeros_like(noise)
    iterate = Iterate(x, table, held, signs, paying, noise, steps, none, moved, none)
    return lanes.widen(iterate, x.shape[-1])


def _at(at: tables.Pivot, by_slot: Array) -> Array:
    return lanes.total(jnp.where(at.here, by_slot, 0))


def restore_dual_feasibility(data: Rows, iterate: Iterate, live: Array) -> Iterate:
    """Drop rows whose multipliers are out of range, until the set survives."""

    def overshoot(iterate: Iterate) -> Array:
        cap = None if data.cap is None else tables.gather(iterate.table, data.cap)
        size = iterate.outward(iterate.multipliers)
        return jnp.where(live & ~iterate.table.free, size - jnp.clip(size, 0, cap), 0)

    def drop_worst(iterate: Iterate) -> Iterate:
        beyond = overshoot(iterate)
        slot = lanes.best(jnp.abs(beyond))
        at = tables.pivot(iterate.table, slot)
        at = at._replace(length2=jnp.where(slot < 0, 0, at.length2))
        amount = _at(at, iterate.outward(beyond))
        paying = iterate.paying
        t = jnp.where(slot < 0, 0, amount / at.length2)
        if paying is not None:
            side = jnp.where(_at(at, beyond) > 0, jnp.sign(amount), 0)
            changed = _at(at, iterate.table.rows + 1) - 1
            paying = jnp.where(lanes.positions(paying) == changed, side, paying)
        noise = rounding_of(data.metric, jnp.abs(t) * jnp.sqrt(at.length2))
        return iterate._replace(
            x=iterate.x + t * from_distance(data.metric, at.vector),
            table=tables.release(iterate.table, at),
            multipliers=jnp.where(at.here, 0, iterate.multipliers - t * at.overlaps),
            paying=paying,
            noise=jnp.maximum(iterate.noise, noise),
            steps=iterate.steps + (slot >= 0),
        )

    return lanes.repeat(lambda it: jnp.abs(overshoot(it)) > 0, drop_worst, iterate, len(iterate.x))


def _first_to_leave(data: Rows, iterate: Iterate, rate: Array, least: Array) -> tuple[Array, Array]:
    """The slot whose multiplier, shrinking at `rate`, first ends its range, and how soon."""
    room = iterate.outward(iterate.multipliers)
    if data.cap is not None:
        room = jnp.where(rate > 0, room, tables.gather(iterate.table, data.cap) - room)
        rate = jnp.abs(rate)
    moving = ~iterate.table.free & (rate > least)
    urgency = jnp.where(moving, rate / jnp.where(room > 0, room, 0), 0)
    slot = lanes.best(urgency)
    urgency = lanes.unfused(lanes.total(jnp.where(lanes.positions(rate) == slot, urgency, 0)))
    return slot, jnp.where(urgency > 0, 1 / urgency, jnp.inf)


def step(data: Rows, iterate: Iterate) -> Iterate:
    """Add the entering row, or drop one that is in its way."""
    table, row, metric, paying = iterate.table, iterate.entering, data.metric, iterate.paying
    running = is_running(data, iterate)
    normal = lanes.take(data.rows, row)
    entering = tables.probe(table, metric, normal)
    activity = lanes.dot(normal, iterate.x)

    # The row comes to rest on `side`, and on the way its multiplier moves by `sign`.
    bound = lanes.take(data.high, row)
    side = jnp.ones_like(activity)
    signs = iterate.signs
    cap = jnp.inf if data.cap is None else lanes.take(data.cap, row)
    pays = None if paying is None else lanes.take(paying, row)
    if data.low is not None:
        low = lanes.take(data.low, row)
        below = jnp.where(iterate.moved == 0, low - activity > activity - bound, iterate.moved < 0)
        below = below if pays is None else jnp.where(pays == 0, below, pays < 0)
        side = jnp.where(below, -side, side)
        is_equality = (low == bound) & (cap == jnp.inf)
        # A held row is beyond its other bound only by rounding, which no step can mend.
        again = ~lanes.every((table.rows != row) | (signs == side))
        bound = jnp.where(below, low, bound)
        row = jnp.where(again, -1, row)
        side, bound, row = lanes.unfused((side, bound, row))
        running &= row >= 0
    sign = side if pays is None else jnp.where(pays == 0, side, -side)
    rate = sign * entering.coordinates

    # A dependent row moves only multipliers, and rates within rounding of zero must not stop it.
    independent = entering.independent
    least = jnp.where(independent, 0, entering.rounding)
    least = least if table.sizes is None else least / table.sizes
    leaving, to_drop = _first_to_leave(data, iterate, iterate.outward(rate), least)
    to_add = jnp.maximum(sign * (activity - bound), 0) / entering.remainder2
    to_add = jnp.where(independent, to_add, jnp.inf)
    t = jnp.minimum(to_add, to_drop)
    if paying is not None:
        t = jnp.minimum(t, jnp.maximum(cap - jnp.abs(iterate.moved), 0))

    # One stored number holds the decision, which each use would otherwise work out again.
    move = jnp.where(t == to_add, _ADD, jnp.where(t == to_drop, _DROP, _PAY)).astype(row.dtype)
    move = lanes.unfused(jnp.where(running, jnp.where(t < jnp.inf, move, _BLOCKED), 0))
    blocked = move == _BLOCKED
    running = move > 0
    add = move == _ADD
    drop = move == _DROP
    t = lanes.unfused(jnp.where(running, t, 0))
    primal_t = jnp.where(independent, t, 0)
    slot = jnp.where(add, lanes.last_true(table.free, row.dtype), jnp.where(drop, leaving, -1))
    at = tables.pivot(table, lanes.unfused(slot))

    moved = arrived = iterate.moved + sign * t
    if pays is not None:
        arrived = moved + jnp.where(pays == 0, 0, side * cap)
        full = jnp.where(_at(at, iterate.outward(rate)) < 0, -jnp.sign(_at(at, rate)), 0)
        changed = jnp.where(drop, _at(at, table.rows + 1) - 1, jnp.where(running, row, -1))
        pays = jnp.where(drop, full, (~add & (pays == 0)) * side)
        paying = jnp.where(lanes.positions(paying) == changed, pays, paying)
    if signs is not None:
        signs = jnp.where(at.here, jnp.where(is_equality, 0, side), signs)
    noise = rounding_of(metric, primal_t * jnp.sqrt(entering.remainder2))
    iterate = Iterate(
        x=iterate.x - (sign * primal_t) * from_distance(metric, entering.remainder),
        table=tables.exchange(table, at, entering, row, add, drop),
        multipliers=jnp.where(at.here, arrived, iterate.multipliers - t * rate),
        signs=signs,
        paying=paying,
        noise=jnp.maximum(iterate.noise, noise),
        steps=iterate.steps + running,
        entering=jnp.where(blocked, -1, row),
        moved=jnp.where(drop, moved, jnp.where(blocked, side, iterate.moved * (row < 0))),
        blocker=jnp.where(blocked, row, iterate.blocker),
    )
    return choose_row(data, iterate, running & ~drop)


def choose_row(data: Rows, iterate: Iterate, where: Array) -> Iterate:
    """Make the most violated row the entering one, in the marked lanes."""
    activity = lanes.matvec(data.rows, iterate.x)
    paying = iterate.paying
    excess = above = activity - data.high
    if data.low is not None:
        below = data.low - activity
        excess = jnp.maximum(above, below)
        excess = excess if paying is None else jnp.where(paying < 0, -below, excess)
    excess = excess if paying is None else jnp.where(paying > 0, -above, excess)
    excess = excess if data.margin is None else excess - data.margin
    worst = lanes.best(excess - iterate.noise)
    return iterate._replace(entering=jnp.where(where, worst, iterate.entering))


def is_running(data: Rows, iterate: Iterate) -> Array:
    return (iterate.entering >= 0) & (iterate.steps < data.last_step)


def run(data: Rows, iterate: Iterate, live: Array) -> Iterate:
    """Step until every live lane has no violated row, is blocked, or is out of steps."""
    first = choose_row(data, iterate, live)
    return lanes.repeat(partial(is_running, data), partial(step, data), first)


def point_of(problem: Problem, iterate: Iterate) -> Point:
    """The iterate by row, with its multipliers in the caller's units."""
    # The least positive number marks a held row whose multiplier is zero.
    mark = jnp.finfo(iterate.x.dtype).tiny
    held = iterate.multipliers
    signs = 1 if iterate.signs is None else iterate.signs
    signs = jnp.where(signs == 0, jnp.where(held < 0, -1, 1), signs).astype(held.dtype)
    held = tables.scatter(iterate.table, signs * jnp.maximum(signs * held, mark), len(problem.high))
    multipliers = jnp.where(jnp.abs(held) == mark, 0, held * problem.weight)
    sides = jnp.where(jnp.abs(held) > 0, jnp.clip(held * (2 / mark), -1, 1), 0)  # a quick sign
    sides = sides if iterate.paying is None else sides + 2 * iterate.paying
    return Point(iterate.x, multipliers, sides)


def first_iterate(job: Job, data: Rows) -> Iterate:
    """At the minimiser of the job's first set, or else of the equalities' space."""
    problem, metric, start = job.problem, data.metric, job.start
    if start is None:
        table = job.factors.table(problem.q)
        down = -to_distance(metric, problem.q)
        x = from_distance(metric, down)
        held = jnp.zeros_like(down)
        longest = lanes.largest(down)
        none = jnp.zeros_like(problem.high)
        if problem.layout.eq:
            x, held, longest = tables.tighten(table, metric, problem, none + 1, x, longest)
        signs = jnp.zeros_like(x)
        noise = rounding_of(metric, longest)
        return _begin(problem, x, table, held, signs, none, noise)
    table = tables.holding(problem, job.factors, start.held)
    kept = tables.scatter(table, jnp.ones_like(problem.q), len(problem.high)) > 0
    weights = jnp.where(kept, start.multipliers, problem.paid(start.sides))
    return _on_its_space(problem, metric, table, weights, start.sides)


def candidate_of(job: Job, iterate: Iterate) -> Candidate:
    x = check.without_noise(iterate.x, 0, noise_in(job.factors.metric, iterate)[0])
    return Candidate(point_of(job.problem, iterate._replace(x=x)), after(iterate.steps))


def searched(job: Job, live: Array, margin: Array | None = None) -> Iterate:
    data = rows_of(job, margin)
    iterate = first_iterate(job, data)
    if job.start is not None:
        iterate = restore_dual_feasibility(data, iterate, live)
    return run(data, iterate, live)


def propose(job: Job, _: Candidate, live: Array) -> Candidate:
    """Rows once, for the only candidate."""
    problem = job.problem
    iterate = searched(job, live)
    # A capped mask starts x far away. Putting x onto its bounds would pass its rounding on.
    far = iterate.noise > _FAR * eps(iterate.x.dtype) * lanes.largest(iterate.x)

    def tightened() -> Array:
        x, _, sides = point_of(problem, iterate)
        metric = job.factors.metric
        return jnp.where(far, tables.tighten(iterate.table, metric, problem, sides, x, x[0])[0], x)

    if problem.layout.bounds and problem.layout.general:
        iterate = iterate._replace(x=lanes.if_any(far, tightened, iterate.x))
    return candidate_of(job, iterate)
