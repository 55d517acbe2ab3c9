"""The Lagrangian that the derivative rule differentiates, and its smoothed stationary point.

A barrier has a term for each end of a row, so there the problem is `one_sided`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch.lanes import choose
from jaxset._batch.staging import one_of
from jaxset._batch.tiles import each_problem
from jaxset._derivative import kkt
from jaxset._problem.form import Problem
from jaxset._problem.objective import Objective, entries_read
from jaxset._problem.outcome import Method
from jaxset._problem.tolerances import eps

_MOST_NEWTON_STEPS = 60


class Barrier(NamedTuple):
    weight: Array  # zero for a failed problem
    rows: Array  # the rows with a term in log y
    soft: Array  # those with one in log(penalty - y) too
    softness: Array  # each row yields by this times y, which opens an interior where there is none


class Sets(NamedTuple):
    """The part that each row plays. No row plays one in a failed problem."""

    ok: Array
    sides: Array
    used: Array  # rows with a multiplier that is free to change
    method: Method
    barrier: Barrier | None = None


def _penalties(problem: Problem, where: Array) -> Array:
    return jnp.where(where, 0 if problem.cap is None else problem.cap, 0).astype(problem.q.dtype)


def _gaps(problem: Problem, barrier: Barrier, y: Array) -> tuple[Array, Array]:
    """How far the multipliers are from the two ends of their range; 1 where there is no end."""
    above = _penalties(problem, barrier.soft) - y
    return jnp.where(barrier.rows, y, 1), jnp.where(barrier.soft, above, 1)


def _row_terms(problem: Problem, sets: Sets, x: Array, y: Array) -> Array:
    price = problem.paid(sets.sides)
    terms = jnp.where(sets.used, y, price) * (problem.times(x) - problem.ends(sets.sides))
    terms -= jnp.square(jnp.where(sets.used, 0, y - price)) / 2
    if sets.barrier is not None:
        terms += sets.barrier.weight * sum(map(jnp.log, _gaps(problem, sets.barrier, y)))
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
    weight, rows, soft, softness = sets.barrier
    below, above = _gaps(problem, sets.barrier, y)
    return (
        softness
        + jnp.where(rows, weight / below / below, 0)
        + jnp.where(soft, weight / above / above, 0)
    )


class _Iterate(NamedTuple):
    x: Array
    y: Array
    slack: Array  # excess = overshoot - slack, and both stay positive
    overshoot: Array
    moving: Array
    taken: Array


def _start(problem: Problem, barrier: Barrier, x: Array, y: Array, moving: Array) -> _Iterate:
    """Smooth each row by itself, as if the curvature across it were 1."""
    weight, excess = barrier.weight, problem.times(x) - problem.high
    slack, overshoot = jnp.maximum(-excess, 0), jnp.maximum(excess, 0)
    penalty = jnp.where(barrier.soft, _penalties(problem, barrier.soft), jnp.inf)
    least = jnp.sqrt(weight) * problem.measured().norm
    low = jnp.minimum(weight / (slack + least), penalty / 2)
    high = jnp.minimum(weight / (overshoot + least), penalty / 2)
    y = jnp.where(barrier.rows, _inside(jnp.clip(y, low, penalty - high), penalty), y)
    below, above = _gaps(problem, barrier, y)
    return _Iterate(x, y, weight / below, weight / above, moving, jnp.zeros((), jnp.int32))


def _inside(y: Array, penalty: Array) -> Array:
    return jnp.minimum(y, penalty * (1 - 2 * eps(y.dtype)))


def _centre(inputs: tuple[Problem, Objective | None, Sets, Array, Array]) -> tuple[Array, Array]:
    problem, f, sets, x, y = inputs
    barrier, precision = sets.barrier, eps(x.dtype)
    assert barrier is not None
    weight, rows, _, softness = barrier
    penalty = _penalties(problem, barrier.soft)

    def newton(now: _Iterate) -> _Iterate:
        below, above = _gaps(problem, barrier, now.y)
        top, bottom = jax.tree.map(jnp.negative, conditions(problem, f, sets, now.x, now.y)[0])
        D = jnp.where(rows, now.slack / below, 0) + jnp.where(
            barrier.soft, now.overshoot / above, 0
        )
        system = kkt.System(problem, sets.sides, softness + D, top, bottom, sets.method)
        dx, dy = kkt.solve(system, f, now.x)
        dslack = jnp.where(rows, (weight - now.slack * (below + dy)) / below, 0)
        dover = jnp.where(barrier.soft, (weight - now.overshoot * (above - dy)) / above, 0)
        rates = [dslack / now.slack, dover / now.overshoot]
        rates += [jnp.where(rows, dy / below, 0), jnp.where(barrier.soft, -dy / above, 0)]
        rate = jnp.concatenate(rates)
        t = 0.95 / jnp.maximum(-rate.min(), 0.95)
        y = now.y + t * dy
        y = jnp.where(barrier.soft, _inside(y, penalty), y)
        new = (now.x + t * dx, y, now.slack + t * dslack, now.overshoot + t * dover)
        accept = now.moving & jnp.isfinite(jnp.concatenate(new)).all()
        moving = accept & (jnp.abs(rate).max() > precision**0.5)
        return _Iterate(*choose(accept, new, now[:4]), moving, now.taken + 1)

    first = _start(problem, barrier, x, y, weight > 0)
    last = lax.while_loop(lambda now: now.moving & (now.taken < _MOST_NEWTON_STEPS), newton, first)
    return last.x, last.y


def central_point(
    given: Problem,
    problem: Problem,
    f: Objective | None,
    sets: Sets,
    x: Array,
    y: Array,
    weight: Array,
) -> tuple[Array, Array, Sets]:
    """The log barrier's minimiser, by primal-dual Newton steps from the exact solution.

    `problem` is `given` with zeros for its infinities. Where rows leave no interior between them,
    their multipliers grow to a ceiling far above the rest, at which the rows act as equalities.
    """
    norms, on = problem.measured().norm, (weight > 0) & ~given.is_equality
    rows = on & jnp.isfinite(given.high) & (norms > 0)
    rows &= given.is_hard | (_penalties(problem, on) > 0)
    ceiling = eps(x.dtype) ** (-1 / 3) * (jnp.abs(y * norms).max() + jnp.sqrt(weight))
    softness = jnp.where(rows, weight * jnp.square(norms / ceiling), 0)
    barrier = Barrier(weight, rows, rows & ~given.is_hard, softness)
    sides = jnp.where(rows & (sets.sides == 2), 0, sets.sides)
    sets = sets._replace(sides=sides, used=sets.used | rows, barrier=barrier)
    entries = max(len(x) * max(len(x), len(y)), 1 if f is None else entries_read(f))
    x, y = each_problem(_centre, (problem, f, sets, x, y), one_of((x, y), 0), entries)
    return x, y, sets
