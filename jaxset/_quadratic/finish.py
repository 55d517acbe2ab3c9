"""Give every problem of a tile a status by the interior order.

The order sees the tile in balanced units, with its masks capped. The scalings are powers of two, so
the check says the same there as in the caller's units. Four findings call for another round: a cap
that was too low; a ray, after which the only question is whether any point is feasible; an answer
so far out that it raises the same question; and a first failure, whose x shows the unit of length
and the masks better than the data did.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import weighted
from jaxset._batch import lanes
from jaxset._problem import check, masks
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import Job, Outcome
from jaxset._problem.presolve import Presolved
from jaxset._problem.tolerances import eps
from jaxset._quadratic.propose import INTERIOR, blank_tile, on_tile
from jaxset._search import path
from jaxset._solution import OPEN, Status

_GENTLE_ROUNDS = 4  # in which a cap rises by a fixed factor, and not straight to the true cost
_MOST_ROUNDS = 32
_FAR = 2.0**40  # an end so far beyond the problem's scale stands for infinity
_NOISE = 2.0**-50  # and one that is so small beside another stands for zero


def _extents(problem: Problem) -> tuple[Array, Array]:
    """The region's distance from the origin and the sizes of its ends, or 0 for mere noise."""
    distance = masks.distance(problem)
    ends = jnp.where(problem.norm > 0, jnp.abs(jnp.stack([problem.high, problem.low])), 0)
    ends = path.by_end(problem.layout, *ends)
    noise = _NOISE * lanes.largest(jnp.where(ends < _FAR * jnp.maximum(distance, 1), ends, 0))
    return jnp.where(distance > noise, distance, 0), jnp.where(ends > noise, ends, 0)


def _length(distance: Array, ends: Array, size: Array, slope: Array) -> Array:
    """About how large x will be, for a tile with balanced matrices and the caller's ends."""
    free = jnp.where(size > 0, slope / size, 0)
    counts = (ends > 0) & (ends < _FAR * jnp.maximum(jnp.maximum(distance, free), 1))
    count = lanes.total(counts.astype(ends.dtype))
    usual = jnp.exp(lanes.total(jnp.log(jnp.where(counts, ends, 1))) / count)
    without_ends = jnp.where(distance > 0, free * eps(free.dtype) ** 0.5, free)
    usual = jnp.where(count > 0, jnp.maximum(usual, free * eps(free.dtype) ** 2), without_ends)
    length = jnp.maximum(distance, jnp.where(slope > 0, usual, 0))
    return jnp.where(length > 0, length, jnp.where(count > 0, usual, 1))


class Posed(NamedTuple):
    job: Job
    length: Array
    x: Array  # the units of its variables
    multipliers: Array
    true: Array  # the costs in the variables' units alone
    capped: Array


def posed(job: Job, ordinary: Array, has_ray: Array, failed: Array) -> Posed:
    """`failed` is an x that the check refused, in the variables' units, or zeros."""
    given, matrices = job.problem._replace(q=jnp.where(has_ray, 0, job.problem.q)), job.factors
    problem = weighted.balanced(given, matrices, one := jnp.ones_like(ordinary), one)
    limits = jnp.isfinite(problem.ends(-problem.times(jnp.sign(problem.q))))
    seen = lanes.largest(failed)
    is_near = problem.beyond(problem.times(failed)) >= -(eps(seen.dtype) ** 0.5) * seen
    limits &= matrices.is_single & problem.is_hard & (is_near | (seen == 0))
    limited = problem.force_terms(limits.astype(ordinary.dtype)) > 0
    distance, ends = _extents(problem)
    ordinary = jnp.maximum(ordinary, distance * matrices.size)
    capped = masks.capped(problem.q, limited, ordinary, seen > 0)
    slope = lanes.largest(capped)
    length = jnp.where(seen > 0, seen, _length(distance, ends, matrices.size, slope))
    length = lanes.power_of_two(length)
    force = jnp.where(slope > 0, lanes.power_of_two(slope), 1)
    force = jnp.where(matrices.size > 0, matrices.size * length, force)
    scaled = weighted.balanced(given, matrices, length, force)._replace(q=capped / force)
    x, multipliers, start = matrices.units * length, matrices.by_row * force, job.start
    if start is not None:
        guesses = start.x / x, start.multipliers / multipliers
        near, y = (jnp.where(jnp.isfinite(a), a, 0) for a in guesses)
        start = Point(near, y, start.sides)
    job = job._replace(problem=scaled, start=start, unit=1 / length)
    return Posed(job, length, x, multipliers, problem.q, capped)


def _in_callers_terms(tile: Posed, point: Point) -> tuple[Point, Array]:
    """Also which of the capped variables are not held on a limit of their own."""
    problem, matrices, extra = tile.job.problem, tile.job.factors, tile.capped - tile.true
    pushed = (point.sides * problem.times(jnp.sign(extra)) > 0) | problem.is_equality
    pins = matrices.is_single & point.held & pushed
    if problem.layout.bounds:  # a bound is the best pin: a row's multiplier might overflow
        on_bound = (extra != 0) & (point.x == jnp.where(extra < 0, *problem.bounds()))
        pins &= problem.terms(on_bound.astype(extra.dtype)) == 0
        pins |= problem.on_bounds(on_bound)
    pins = jnp.where(pins, problem.weight, 0)
    grip = problem.force_terms(pins)
    gained = pins * problem.weight * problem.times(jnp.where(grip > 0, extra / grip, 0))
    gained = jnp.where(pins > 0, gained * matrices.by_row, 0)
    point = Point(point.x * tile.x, point.multipliers * tile.multipliers, point.sides)
    return masks.undone(point, gained), (extra != 0) & (grip == 0)


class _State(NamedTuple):
    found: Outcome
    ordinary: Array  # costs up to this are not capped
    failed: Array  # the x of a first failure
    length: Array  # the first round's unit
    is_far: Array  # whether an answer is found, and stands unless the region proves to be empty
    rounds: Array


def _round(job: Job, done: Presolved, state: _State) -> _State:
    last, live = state.found, state.found.status == OPEN
    has_ray = ~lanes.every(last.ray == 0) | state.is_far
    tile, matrices = posed(job, state.ordinary, has_ray, state.failed), job.factors
    blank = blank_tile(INTERIOR, job.problem, len(live))._replace(stats=last.stats)
    found = on_tile(INTERIOR, tile.job, done._replace(status=last.status, has_ray=has_ray), blank)
    (point, loose), status = _in_callers_terms(tile, found.point), found.status

    ray, falls = last.ray, status == Status.UNBOUNDED
    if found.ray is not None:
        loose = jnp.where(falls, (found.ray != 0) & (tile.capped != tile.true), loose)
        ray = jnp.where(falls & lanes.every(~loose), found.ray * matrices.units, ray)
    too_low = (found.ok | falls) & ~lanes.every(~loose)
    level = lanes.least(jnp.where(loose, tile.true, jnp.inf))
    gentle = jnp.where(state.rounds < _GENTLE_ROUNDS, 16 * lanes.largest(tile.capped), jnp.inf)
    ordinary = jnp.where(too_low, jnp.minimum(level, gentle), state.ordinary)

    overflows = ~(lanes.largest(lanes.concatenate([point.x, point.multipliers])) < jnp.inf)
    status = jnp.where(found.ok & has_ray, Status.UNBOUNDED, status)
    status = jnp.where(found.ok & overflows, Status.INACCURATE, status)
    length = jnp.where(state.rounds == 0, tile.length, state.length)
    is_far = check.is_far(tile.job.problem, found.x, length / tile.length)
    is_far &= job.problem.P is not None
    retries = (found.status == Status.INACCURATE) & ~overflows & ~(has_ray & is_far)
    retries &= lanes.every(state.failed == 0) & ~lanes.every(point.x == 0)
    again = jnp.where(state.rounds < _MOST_ROUNDS, OPEN, Status.INACCURATE).astype(status.dtype)
    status = jnp.where(too_low | falls | retries, again, status)
    is_far &= live & (status == Status.OPTIMAL)
    failed = jnp.where(retries, point.x / matrices.units, state.failed)
    failed = jnp.where(is_far | (falls & ~too_low), 0, failed)  # feasibility starts at the origin

    by_row = jnp.where(job.problem.norm > 0, matrices.by_row, tile.length)
    status = jnp.where(is_far, OPEN, status)
    new = Outcome(point, status, found.stats, found.certificate * by_row, ray)
    stands = last._replace(status=jnp.full_like(status, Status.OPTIMAL))
    new = lanes.choose(state.is_far & (status != Status.INFEASIBLE), stands, new)
    return _State(lanes.choose(live, new, last), ordinary, failed, length, is_far, state.rounds + 1)


def finish(_: None, job: Job, done: Presolved, last: Outcome | None) -> Outcome:
    """The steps that an earlier order took count towards `max_steps`."""
    job = job._replace(factors=job.factors or weighted.prepare(job.problem))
    blank = blank_tile(INTERIOR, job.problem, len(done.status))
    stats = blank.stats if last is None else last.stats
    stats = stats._replace(steps=jnp.minimum(stats.steps, job.max_steps))
    concave = ~job.factors.definite | check.has_negative_diagonal(job.problem)
    concave &= done.status != Status.INVALID_INPUT
    status = jnp.where(concave, Status.NONCONVEX, done.status)
    point = blank.point._replace(sides=blank.point.multipliers)
    found = Outcome(point, status, stats, blank.certificate, point.x)
    state = _State(found, point.x[0], point.x, point.x[0], concave & False, jnp.zeros(1, jnp.int32))
    return lax.while_loop(
        lambda state: lanes.some(state.found.status == OPEN),
        lambda state: _round(job, done, state),
        state,
    ).found
