"""The Lagrangian that the derivative rule differentiates, and its smoothed stationary point.

A barrier has a term for each end of a row, so there the problem is `one_sided`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch.lanes import choose
from jaxset._batch.staging import one_of
from jaxset._batch.tiles import each_problem
from jaxset._derivative import kkt
from jaxset._problem.form import Point, Problem
from jaxset._problem.objective import Objective, entries_read
from jaxset._problem.outcome import Method
from jaxset._problem.tolerances import eps

_MOST_NEWTON_STEPS = 60


class Barrier(NamedTuple):
    weight: Array  # zero for a failed problem
    ends: Array  # the rows with a term in log y, stacked on those with one in log(penalty - y)
    softness: Array  # each row yields by this times y, which opens an interior where there is none


class Sets(NamedTuple):
    """The part that each row plays. No row plays one in a failed problem."""

    ok: Array
    sides: Array
    method: Method
    barrier: Barrier | None = None

    @property
    def used(self) -> Array:
        """The rows with a multiplier that is free to change."""
        return (jnp.abs(self.sides) == 1) | (self.barrier is not None and self.barrier.ends[0])


def _gaps(problem: Problem, barrier: Barrier, y: Array) -> Array:
    """How far the multipliers are from the two ends of their range; 1 where there is no end."""
    return jnp.where(barrier.ends, jnp.stack([y, y if problem.cap is None else problem.cap - y]), 1)


def _row_terms(problem: Problem, sets: Sets, x: Array, y: Array) -> Array:
    price = problem.paid(sets.sides)
    terms = jnp.where(sets.used, y, price) * (problem.times(x) - problem.ends(sets.sides))
    terms -= jnp.square(jnp.where(sets.used, 0, y - price)) / 2
    if sets.barrier is not None:
        terms += sets.barrier.weight * jnp.log(_gaps(problem, sets.barrier, y)).sum(0)
        terms -= sets.barrier.softness * y * y / 2
    return terms.sum() + (0 if problem.constant is None else problem.constant)


def conditions(
    problem: Problem, f: Objective | None, sets: Sets, x: Array, y: Array
) -> tuple[tuple[Array, Array], Array]:
    """The Lagrangian's gradients in x and y, and its value. Without `f` it is the problem's."""

    def lagrangian(x: Array, y: Array) -> Array:
        return _row_terms(problem, sets, x, y) + (problem.objective(x) if f is None else 0)

    value, (in_x, in_y) = jax.value_and_grad(lagrangian, (0, 1))(x, y)
    own, gradient = (0, 0) if f is None else f(x)
    return (in_x + gradient, in_y), value + own


def compliance(problem: Problem, sets: Sets, y: Array) -> Array | None:
    """Minus the Lagrangian's second derivative in each used multiplier."""
    if sets.barrier is None:
        return None
    (weight, ends, softness), gaps = sets.barrier, _gaps(problem, sets.barrier, y)
    return softness + jnp.where(ends, weight / gaps / gaps, 0).sum(0)


class _Iterate(NamedTuple):
    x: Array
    y: Array
    rooms: Array  # each row's slack and its overshoot. Both stay positive
    moving: Array
    taken: Array


def _centre(inputs: tuple[Problem, Objective | None, Sets, Array, Array]) -> tuple[Array, Array]:
    problem, f, sets, x, y = inputs
    assert sets.barrier is not None
    (weight, ends, softness), gaps_at = sets.barrier, partial(_gaps, problem, sets.barrier)
    penalty = jnp.inf if problem.cap is None else jnp.where(ends[1], problem.cap, jnp.inf)
    most, held = penalty * (1 - 2 * eps(x.dtype)), jnp.abs(sets.sides) == 1

    def newton(now: _Iterate) -> _Iterate:
        gaps = gaps_at(now.y)
        top, bottom = jax.tree.map(jnp.negative, conditions(problem, f, sets, now.x, now.y)[0])
        D = softness + jnp.where(ends, now.rooms / gaps, 0).sum(0)
        dx, dy = kkt.solve(kkt.System(problem, held, D, top, bottom, sets.method), f, now.x)
        dgaps = jnp.where(ends, jnp.stack([dy, -dy]), 0)
        drooms = jnp.where(ends, (weight - now.rooms * (gaps + dgaps)) / gaps, 0)
        rate = jnp.concatenate([drooms / now.rooms, dgaps / gaps])
        t = 0.95 / jnp.maximum(-rate.min(), 0.95)
        new = now.x + t * dx, jnp.minimum(now.y + t * dy, most), now.rooms + t * drooms
        accept = now.moving & jnp.isfinite(jnp.concatenate([a.ravel() for a in new])).all()
        moving = accept & (jnp.abs(rate).max() > eps(x.dtype) ** 0.5)
        return _Iterate(*choose(accept, new, now[:3]), moving, now.taken + 1)

    # To begin, smooth each row by itself, as if the curvature across it were 1.
    excess, least = problem.times(x) - problem.high, jnp.sqrt(weight) * problem.measured().norm
    rooms = jnp.maximum(jnp.stack([-excess, excess]), 0) + least
    low, high = jnp.minimum(weight / rooms, penalty / 2)
    y = jnp.where(ends[0], jnp.minimum(jnp.clip(y, low, penalty - high), most), y)
    first = _Iterate(x, y, weight / gaps_at(y), weight > 0, jnp.zeros((), jnp.int32))
    last = lax.while_loop(lambda now: now.moving & (now.taken < _MOST_NEWTON_STEPS), newton, first)
    return last.x, last.y


def central_point(
    given: Problem, problem: Problem, f: Objective | None, point: Point, sets: Sets, weight: Array
) -> tuple[Array, Array, Sets]:
    """The log barrier's minimiser, by primal-dual Newton steps from the exact solution.

    `problem` is `given` with zeros for its infinities. Where rows leave no interior between them,
    their multipliers grow to a ceiling far above the rest, at which the rows act as equalities.
    """
    (x, y, sides), norms = point, problem.measured().norm
    rows = (weight > 0) & ~given.is_equality & jnp.isfinite(given.high) & (norms > 0)
    rows &= True if given.cap is None else given.cap > 0
    ceiling = eps(x.dtype) ** (-1 / 3) * (jnp.abs(y * norms).max() + jnp.sqrt(weight))
    softness = jnp.where(rows, weight * jnp.square(norms / ceiling), 0)
    barrier = Barrier(weight, jnp.stack([rows, rows & ~given.is_hard]), softness)
    sets = sets._replace(sides=jnp.where(rows & (sides == 2), 0, sides), barrier=barrier)
    entries = max(len(x) * max(len(x), len(y)), 1 if f is None else entries_read(f))
    x, y = each_problem(_centre, (problem, f, sets, x, y), one_of((x, y), 0), entries)
    return x, y, sets
