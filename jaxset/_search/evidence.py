"""Certificates and rays, from a point that is running away.

On an empty region the multipliers grow along a certificate, and on an unbounded problem x grows
along a ray. Either is a solution of the problem whose costs and ends are all zero, so the crossover
makes it exact just as it does an answer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes
from jaxset._problem.form import Point, Problem
from jaxset._problem.tolerances import eps

_OUTGROWN = 16  # how much larger than what is left of its sums a suspect must be


class Suspicion(NamedTuple):
    is_empty: Array
    is_endless: Array
    point: Point  # with largest entry 1, and zeros in x or in the multipliers
    low: Array  # the ends that it has to meet
    high: Array
    stiffness: Array  # which damps the unknowns that are not sought

    def posed(self, problem: Problem, marked: Array) -> Problem:
        ends = lanes.choose(marked, (self.low, self.high), (problem.low, problem.high))
        return problem._replace(q=jnp.where(marked, 0, problem.q), low=ends[0], high=ends[1])


def suspected(problem: Problem, point: Point) -> Suspicion:
    x, y, rounding = point.x, jnp.where(problem.is_hard, point.multipliers, 0), eps(point.x.dtype)
    rise, push = problem.times(x), lanes.largest(problem.force(y))
    gap = lanes.total(jnp.where(y != 0, y * (rise - problem.ends(y)), 0))
    is_empty = gap > 4 * rounding * lanes.dot(jnp.abs(y), problem.terms(x))
    is_empty &= _OUTGROWN * push < lanes.largest(y)
    against = jnp.isfinite(problem.ends(rise)) & problem.is_hard
    resists = lanes.largest(lanes.concatenate([jnp.where(against, rise, 0), problem.curved(x)]))
    is_endless = (lanes.dot(problem.q, x) < 0) & (_OUTGROWN * resists < lanes.largest(x))
    is_endless &= ~is_empty & (problem.P is not None)

    # A row whose ends are close takes a small weight of either sign, at little cost to the gap.
    either = problem.is_hard & (4 * (problem.high - problem.low) * push <= gap) & is_empty
    either |= problem.is_equality
    sides = jnp.where(is_empty, jnp.sign(y) * (jnp.abs(y) > push), jnp.sign(rise) * against)
    sides = jnp.where(either, 1, sides)
    low, high = (
        jnp.where(
            jnp.isfinite(end) & problem.is_hard & (either | ~is_empty | (sides * side >= 0)),
            0,
            side * jnp.inf,
        ).astype(x.dtype)
        for end, side in ((problem.low, -1), (problem.high, 1))
    )
    x, y = (jnp.where(w, a / lanes.largest(a), 0) for w, a in ((is_endless, x), (is_empty, y)))
    stiffness = jnp.where(is_empty, rounding**-0.5, rounding**0.2).astype(x.dtype)
    return Suspicion(is_empty, is_endless, Point(x, y, sides), low, high, stiffness)
