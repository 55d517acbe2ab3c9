"""Proximal steps on one set of a `balanced` tile, until its equations hold entry by entry.

The steps start from a given point, which so chooses among many minimisers and many multipliers. If
the equations have no solution the steps repeat: down a flat slope, or along the multipliers of rows
that conflict. That *drift* shows which row is in the way.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine.weighted import Solve
from jaxset._batch import lanes
from jaxset._problem import check
from jaxset._problem.form import Point, Problem
from jaxset._problem.tolerances import default_tol, eps, near_underflow, underflow_floor

_MOST_SOLVES = 10


class Aim(NamedTuple):
    """What is sought in each lane. A certificate has no x, and a ray no multipliers."""

    x: Array
    multipliers: Array
    floor: Array  # what each row may miss by, beyond its own tolerance

    @property
    def both(self) -> Array:
        return self.x & self.multipliers


class Refinement(NamedTuple):
    point: Point
    step: tuple[Array, Array]  # the last, in x and in the multipliers
    size: Array  # of that step, as a length
    change: Array  # how much it differed from the one before
    right: tuple[Array, Array]  # side of the next solve
    allowed: tuple[Array, Array]  # in each variable's balance, and in each row
    is_met: Array
    going: Array
    solves: Array


def _examined(problem: Problem, aim: Aim, last: Refinement) -> Refinement:
    (x, multipliers, sides), held, m = last.point, last.point.held, problem.layout.general
    tol, gradient = default_tol(x.dtype), check.gradient_of(problem, x)
    # Once most of the error is gone, chasing what is left of it in large sums spoils small ones.
    ignored = jnp.where(last.solves < 2, 0, 0.25).astype(x.dtype)
    general = jnp.where(lanes.positions(multipliers) < m, multipliers, 0)
    force = gradient.value + problem.force(general)
    terms = gradient.terms + problem.force_terms(general)
    allowed = tol * terms + 8 * eps(x.dtype) * gradient.cancelled + underflow_floor(x.dtype)
    rounding = eps(x.dtype) * (terms + gradient.cancelled)
    force = jnp.where(jnp.abs(force) <= jnp.maximum(rounding, ignored * allowed), 0, force)
    if problem.layout.bounds:  # a held one takes its variable's force by itself
        multipliers = general - problem.on_bounds(jnp.where(held[m:] & aim.multipliers, force, 0))
        force = jnp.where(held[m:], 0, force)
    excess = check.primal(problem, x, tol, sides).widened(aim.floor + underflow_floor(x.dtype))
    gap = jnp.where(held, excess.value, 0)
    errors = [jnp.abs(force) - allowed / 2, jnp.where(held, jnp.abs(gap) - excess.allowed / 2, 0)]
    is_met = lanes.largest_of(*(jnp.maximum(a, 0) for a in (errors[0], errors[1][:m]))) == 0
    is_small = jnp.abs(gap) <= jnp.maximum(excess.rounding, ignored * excess.allowed)
    drifts = (last.solves > 1) & (last.change < last.size / 8)
    going = last.going & ~(is_met & (last.solves > 0)) & ~drifts & (last.size < jnp.inf)
    return last._replace(
        point=Point(x, multipliers, sides),
        right=(-force, jnp.where(is_small, 0, -gap * excess.facing)[:m]),
        allowed=(allowed, excess.allowed),
        is_met=is_met,
        going=going & (last.solves < _MOST_SOLVES),
    )


def refined(
    stiffness: Array,
    start: Point,
    aim: Aim,
    is_rough: Array,
    live: Array,
    problem: Problem,
    solve: Solve,
) -> Refinement:
    """A start that `is_rough` may have small entries where zeros belong."""
    m, held, dtype = problem.layout.general, start.held, start.x.dtype
    sizes = lanes.largest(start.x), lanes.largest(start.multipliers)

    def length(x: Array, multipliers: Array) -> Array:
        return lanes.largest_of(x, multipliers / stiffness)

    def stepped(last: Refinement) -> Refinement:
        (x, y, sides), (dx, dy), solves = last.point, solve(*last.right), last.solves + 1
        dy = jnp.pad(dy, ((0, problem.layout.bounds), (0, 0)))
        dx, dy = jnp.where(aim.x, dx, 0), jnp.where(aim.multipliers, dy, 0)
        size, change = length(dx, dy), length(dx - last.step[0], dy - last.step[1])
        # A sum whose terms should all be zero passes only if they are. So every other step clears
        # the entries that are smaller than itself, and the next restores any that were real.
        sweeps = (solves % 2 == 0) & (solves < _MOST_SOLVES - 2) & (change >= size / 8)
        least = jnp.where((solves == 2) & is_rough, default_tol(dtype) / 4, 0).astype(dtype)

        def moved(old: Array, step: Array, largest: Array, size: Array) -> Array:
            noise = jnp.where(sweeps, jnp.minimum(size, eps(dtype) ** 0.4 * largest), 0)
            noise = jnp.maximum(noise, jnp.maximum(least * largest, near_underflow(dtype)))
            return check.without_noise(old + step, old, noise)

        is_fixed = held[m:] if problem.layout.bounds else False
        x = jnp.where(is_fixed, x, moved(x, dx, sizes[0], size))
        y = jnp.where(held, moved(y, dy, sizes[1], size * stiffness), y)
        new = last._replace(point=Point(x, y, sides), step=(dx, dy), size=size, change=change)
        return lanes.choose(last.going, new, last)._replace(solves=solves)

    def one(last: Refinement) -> Refinement:
        last = _examined(problem, aim, last)
        return lanes.if_any(last.going, lambda: stepped(last), last)

    x, y, none = jnp.zeros_like(start.x), jnp.zeros_like(start.multipliers), jnp.zeros(1, "int32")
    first = Refinement(start, (x, y), x[0], x[0], (x, y[:m]), (x, y), live, live, none)
    return lax.while_loop(lambda last: lanes.some(last.going), one, first)
