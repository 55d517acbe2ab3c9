"""A tile as the interior search takes it: in balanced units, with its masks capped; and back."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes
from jaxset._kkt.balance import Matrices, balanced
from jaxset._problem import check, masks
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import Job, Outcome
from jaxset._problem.tolerances import LOOSE, eps, half_precision
from jaxset._search import path
from jaxset._solution import Status

_NOISE = 2.0**-50  # a bound that is so small beside most of the others stands for zero


class Hints(NamedTuple):
    """What earlier rounds have shown."""

    ordinary: Array  # costs up to this are not masks
    x: Array  # one that the check refused, in the variables' units; or zeros

    @staticmethod
    def none(problem: Problem) -> "Hints":
        return Hints(jnp.zeros_like(problem.q[0]), jnp.zeros_like(problem.q))


class Scaled(NamedTuple):
    job: Job
    length: Array  # the unit of length
    x: Array  # the units of the variables, with that
    multipliers: Array
    true: Array  # the costs in the variables' units alone
    capped: Array


def _bounds(problem: Problem) -> Array:
    sizes = jnp.where(problem.norm > 0, jnp.abs(jnp.stack([problem.high, problem.low])), 0)
    return path.by_bound(problem.layout, *sizes)


def _extents(problem: Problem) -> tuple[Array, Array]:
    """The region's distance from the origin and the sizes of its bounds, or 0 for mere noise."""
    distance = check.distance(problem)
    bounds = _bounds(problem)
    # A bound that may stand for none still shows that the caller's numbers reach 1.
    tight = jnp.where(bounds <= LOOSE * jnp.maximum(distance, 1), bounds, bounds < jnp.inf)
    noise = _NOISE * lanes.largest(tight)
    votes = lanes.total(jnp.where(tight > noise, 1, -jnp.sign(tight)))
    noise = jnp.where(votes > 0, noise, 0)
    return jnp.where(distance > noise, distance, 0), jnp.where(bounds > noise, bounds, 0)


def _geometric_mean(a: Array, counts: Array) -> Array:
    """NaN if nothing counts."""
    count = lanes.total(counts.astype(a.dtype))
    return jnp.exp(lanes.total(jnp.log(jnp.where(counts, a, 1))) / count)


def _length(distance: Array, bounds: Array, size: Array, cost: Array) -> Array:
    """About how large x will be, given the `_extents`, the size of P and the largest cost.

    Too large a guess lets x wander along flat directions, and too small a one only costs steps.
    """
    bounds = lanes.concatenate([bounds, distance[None]])  # which may be an equality's
    counts = (bounds > 0) & (bounds <= LOOSE * jnp.maximum(distance, 1))
    mean = _geometric_mean(bounds, counts)
    mean = jnp.fmin(mean, LOOSE * _geometric_mean(bounds, counts & (bounds < mean)))
    least = lanes.least(jnp.where(bounds > 0, bounds, jnp.inf))
    usual = jnp.where(mean > 0, mean, jnp.where(distance > 0, distance, least))
    unconstrained = jnp.where(size > 0, cost / size, jnp.inf)
    length = jnp.maximum(distance, jnp.where(cost > 0, jnp.minimum(usual, unconstrained), 0))
    return jnp.where((length > 0) & (length < jnp.inf), length, jnp.where(mean > 0, mean, 1))


def _capped_costs(problem: Problem, matrices: Matrices, hints: Hints, distance: Array) -> Array:
    """The costs, with each mask capped whose variable has a limit in a row of its own."""
    seen = lanes.largest(hints.x)
    bounds = jnp.abs(problem.bounds_towards(-problem.C_times(jnp.sign(problem.q))))
    reach = bounds * problem.weight * problem.C_terms(problem.P_diagonal * matrices.size)
    limits = masks.outweighs(problem.C_terms(problem.q), reach)
    near = half_precision(problem.data_dtype) * seen
    is_near = problem.violation(problem.C_times(hints.x)) >= -near
    limits &= matrices.is_single & problem.is_hard & (is_near | (seen == 0))
    limited = problem.C_transpose_terms(limits.astype(seen.dtype)) > 0
    ordinary = jnp.maximum(hints.ordinary, distance * matrices.size)
    return masks.capped(problem.q, limited, ordinary, seen > 0, problem.data_dtype)


def in_even_units(job: Job, x: Array) -> tuple[Problem, Array]:
    """A `widened` tile and a point in the variables' balanced units, with the caller's length."""
    one = jnp.ones_like(x[0])
    return balanced(job.problem, job.factors, one, one), x / job.factors.units


def scaled(job: Job, hints: Hints) -> Scaled:
    """A `widened` tile in units in which x and the costs should be about 1."""
    matrices = job.factors
    seen = lanes.largest(hints.x)
    problem = in_even_units(job, hints.x)[0]
    distance, bounds = _extents(problem)
    capped = _capped_costs(problem, matrices, hints, distance)
    cost = lanes.largest(capped)
    # Without costs nothing leads x away from the origin, so even noise sets its size.
    distance = jnp.where(cost > 0, distance, check.distance(problem))
    guess = _length(distance, bounds, matrices.size, cost)
    length = lanes.power_of_two(jnp.where(seen > 0, seen, guess))
    cost = jnp.where(cost > 0, lanes.power_of_two(cost), 1)
    cost = jnp.where(matrices.size > 0, matrices.size * length, cost)
    tile = balanced(job.problem, matrices, length, cost)._replace(q=capped / cost)
    x = matrices.units * length
    multipliers = matrices.by_row * cost
    start = job.start
    if start is not None:
        start = Point(start.x / x, start.multipliers / multipliers, start.sides)
    job = job._replace(problem=tile, start=start, unit=1 / length)
    return Scaled(job, length, x, multipliers, problem.q, capped)


def _with_masks_on_bounds(tile: Scaled, found: Outcome) -> Point:
    """Put each capped variable on its bound, if the answer then still passes the check.

    At a degenerate vertex the data's rounding may keep one just off it. A higher cap would chase
    that rounding, until the multipliers were so large that the check allowed any x.
    """
    problem, point = tile.job.problem, found.point
    if not problem.layout.bounds:
        return point
    extra = tile.capped - tile.true
    bounds = jnp.where(extra < 0, *problem.variable_bounds())
    moves = found.ok & (extra != 0) & jnp.isfinite(bounds) & (point.x != bounds)
    moved = point._replace(x=jnp.where(moves, bounds, point.x))
    tol = tile.job.tol - eps(problem.data_dtype)  # the point is yet to be rounded

    def checked() -> Array:
        passes = check.is_optimal(moved, check.residuals(problem, moved, tol))
        return jnp.where(passes, moved.x, point.x)

    return point._replace(x=lanes.if_any(moves, checked, point.x))


def _with_true_costs(tile: Scaled, point: Point) -> tuple[Point, Array]:
    """The point in the caller's units, and the capped variables that no limit of theirs holds."""
    problem = tile.job.problem
    extra = tile.capped - tile.true
    pushed = (point.sides * problem.C_times(jnp.sign(extra)) > 0) | problem.is_equality
    pins = tile.job.factors.is_single & point.held & pushed
    if problem.layout.bounds:  # a bound is the best pin: a row's multiplier might overflow
        on_bound = (extra != 0) & (point.x == jnp.where(extra < 0, *problem.variable_bounds()))
        pins &= problem.C_terms(on_bound.astype(extra.dtype)) == 0
        pins |= problem.on_bounds(on_bound)
    pins = jnp.where(pins, problem.weight, 0)
    count = problem.C_transpose_terms(pins)
    gained = pins * problem.weight * problem.C_times(jnp.where(count > 0, extra / count, 0))
    gained = jnp.where(pins > 0, gained * tile.job.factors.by_row, 0)
    point = Point(point.x * tile.x, point.multipliers * tile.multipliers, point.sides)
    return masks.undone(point, gained), (extra != 0) & (count == 0)


def unscaled(tile: Scaled, found: Outcome) -> tuple[Outcome, Array]:
    """The outcome in the caller's terms, and the variables whose caps it shows to be too low."""
    matrices, ray = tile.job.factors, found.ray
    point, is_loose = _with_true_costs(tile, _with_masks_on_bounds(tile, found))
    is_loose &= found.ok
    if ray is not None:
        is_loose |= (found.status == Status.UNBOUNDED) & (ray != 0) & (tile.capped != tile.true)
        ray *= matrices.units
    by_row = jnp.where(matrices.norm > 0, matrices.by_row, tile.length)
    return found._replace(point=point, certificate=found.certificate * by_row, ray=ray), is_loose


def hint(tile: Scaled, x: Array) -> Array:
    """What a refused x shows. If it is all but zero, bounds that seemed noise may be the scale."""
    x = x / tile.x
    bounds = _bounds(tile.job.problem)
    least = lanes.least(jnp.where(bounds > 0, bounds, jnp.inf))
    is_zero = (lanes.largest(x) < _NOISE * least) & (least < jnp.inf)
    return tile.length * jnp.where(is_zero, least, x)
