"""A guess at a Farkas certificate or a ray, from a point that diverges.

On an empty region the multipliers grow along a certificate, and on an unbounded problem x grows
along a ray. Either solves the homogeneous problem, whose costs and bounds are all zero, so the
crossover makes it exact just as it does an answer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes
from jaxset._kkt import regularised
from jaxset._problem.form import Point, Problem
from jaxset._problem.tolerances import eps

_OUTGROWN = 16  # how much larger than what is left of its sums a guess must be


class Guess(NamedTuple):
    is_infeasible: Array
    is_unbounded: Array
    point: Point  # with largest entry 1, and zeros in x or in the multipliers
    activity: Array  # of its x
    bounds: tuple[Array, Array]  # the low and high ones that it has to meet
    primal_weight: Array  # which holds still the unknowns that are not sought

    @property
    def exists(self) -> Array:
        return self.is_infeasible | self.is_unbounded

    def homogeneous(self, problem: Problem) -> Problem:
        """The problem that the guess should solve, in the lanes that have one."""
        low, high = lanes.choose(self.exists, self.bounds, (problem.low, problem.high))
        return problem._replace(q=jnp.where(self.exists, 0, problem.q), low=low, high=high)


def _lag_behind(y: Array, push: Array) -> Array:
    """The multipliers that plainly do not diverge, and whose rows so have no part in the conflict.

    They only balance the gradient, and stay about as large as `push`, the size of C'y.
    """
    lags = jnp.abs(y) <= jnp.sqrt(push) * jnp.sqrt(lanes.largest(y))
    others = lanes.least(jnp.where(lags, jnp.inf, jnp.abs(y)))
    return lags & (_OUTGROWN * lanes.largest(jnp.where(lags, y, 0)) < others)


def guessed(problem: Problem, point: Point, wanted: Array, is_first: Array) -> Guess:
    """What a point suggests, in the `wanted` lanes. A first guess weights as few rows as it can."""
    x = point.x
    y = jnp.where(problem.is_hard, point.multipliers, 0)
    rise = problem.C_times(x)
    push = lanes.largest(problem.C_transpose_times(y))
    gap = lanes.total(jnp.where(y != 0, y * (rise - problem.row_bounds(y)), 0))
    noise = 4 * eps(x.dtype) * lanes.dot(jnp.abs(y), problem.C_terms(x))
    is_infeasible = wanted & (gap > noise) & (_OUTGROWN * push < lanes.largest(y))
    against = jnp.isfinite(problem.bounds_towards(rise)) & problem.is_hard
    resists = lanes.largest_of(jnp.where(against, rise, 0), problem.P_times(x))
    is_unbounded = (lanes.dot(problem.q, x) < 0) & (_OUTGROWN * resists < lanes.largest(x))
    is_unbounded &= wanted & ~is_infeasible & (problem.P is not None)

    # A row whose bounds are close takes a small weight of either sign, at little cost to the gap.
    either = problem.is_hard & (4 * (problem.high - problem.low) * push <= gap) & is_infeasible
    takes_part = ~(is_first & _lag_behind(y, push))
    either = (either & takes_part) | problem.is_equality
    sides = jnp.where(
        is_infeasible, jnp.sign(y) * (jnp.abs(y) > push) * takes_part, jnp.sign(rise) * against
    )
    sides = jnp.where(either, 1, sides)

    def zeroed(bound: Array, side: int) -> Array:
        counts = jnp.isfinite(bound) & problem.is_hard
        counts &= either | ~is_infeasible | (sides * side >= 0)
        return jnp.where(counts, 0, side * jnp.inf).astype(x.dtype)

    activity = jnp.where(is_unbounded, rise / lanes.largest(x), 0)
    x = jnp.where(is_unbounded, x / lanes.largest(x), 0)
    y = jnp.where(is_infeasible, y / lanes.largest(y), 0)
    strength = regularised.strength(problem)
    weight = jnp.where(is_infeasible, 1 / strength, strength**0.4).astype(x.dtype)
    bounds = zeroed(problem.low, -1), zeroed(problem.high, 1)
    return Guess(is_infeasible, is_unbounded, Point(x, y, sides), activity, bounds, weight)
