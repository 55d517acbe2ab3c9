"""Iterative refinement of a tile's KKT systems, with any solver.

Each step solves for the residuals that are left. With a regularised solver it is a proximal step,
so the start chooses among many minimisers and many multipliers. If the equations have no solution
those steps repeat: down a flat slope, or along the multipliers of rows that conflict.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._problem.check import Residual, without_noise
from jaxset._problem.form import Point, Problem
from jaxset._problem.tolerances import LENIENT_AIM, REFINEMENT_AIM, near_underflow, noise_ceiling

Pair = tuple[Array, Array]  # over the variables, and over the rows
Solve = Callable[[Array, Array], Pair]  # from top and bottom to x and y
Residuals = Callable[[Array, Array], tuple[Residual, Residual]]  # what x and y leave of those

_REPEATS = 1 / 8  # a proximal step that differs from the last by less than this share repeats it
_STRICT_SOLVES = 4  # enough to clear the noise, restore what was real, and polish that


class Solver(Protocol):
    def prepare(self, problem: Problem, /) -> Any:
        """What a `measured` tile's matrices give for every set, and whether P is `definite`."""

    def factor(self, problem: Problem, prepared: Any, held: Array, /) -> Solve:
        """The solve on one set."""


class Proximal(NamedTuple):
    """What refinement needs to know of a regularised solver."""

    primal_weight: Array  # by which a step in y compares with one in x
    aim: float  # the share of what is allowed that the steps aim at, until they stall


class Steps(NamedTuple):
    """The record of a regularised solver's steps."""

    last: Pair
    size: Array  # of that, as a length
    change: Array  # how much it differed from the one before
    is_lenient: Array  # whether residuals well within what is allowed are left where they are
    allowed: Pair


class Refined(NamedTuple):
    z: Pair
    right: Pair  # what is left to solve for
    error: Array  # the worst ratio of a residual to what it is allowed
    going: Array
    solves: Array
    steps: Any = None  # `Steps`, for a regularised solver


def is_converging(found: Refined, proximal: Proximal) -> Array:
    """Whether proximal steps ran out while they were still on their way to their aim."""
    return ~found.steps.is_lenient & (found.error > proximal.aim)


def _corrected(z: Pair, step: Pair, noise: Any = (0, 0)) -> Pair:
    x, y = (without_noise(a + b, a, least) for a, b, least in zip(z, step, noise, strict=True))
    return x, y


def _after_proximal(now: Refined, step: Pair, start: Pair, weight: Array, most: int) -> Refined:
    """Take a proximal step, and see whether it repeats the last.

    A sum whose terms should all be zero passes only if they are. So every other step clears the
    entries that are smaller than itself, and the next restores any that were real. A step that
    repeats is no error, so it clears only what is smaller than its change.
    """
    dx, dy = step
    before = now.steps
    size = lanes.largest_of(dx, dy / weight)
    change = lanes.largest_of(dx - before.last[0], (dy - before.last[1]) / weight)
    repeats = change < _REPEATS * size
    clears = (now.solves % 2 == 0) & (now.solves < most - 2)
    error = jnp.where(repeats, change, jnp.where(clears, size, 0))

    def noise(size: Array, first: Array) -> Array:
        size = jnp.minimum(size, noise_ceiling(size.dtype) * lanes.largest(first))
        return jnp.maximum(size, near_underflow(size.dtype))

    return now._replace(
        z=_corrected(now.z, step, (noise(error, start[0]), noise(error * weight, start[1]))),
        going=now.going & ~(repeats & before.is_lenient),
        steps=Steps(step, size, change, before.is_lenient | repeats, before.allowed),
    )


def _ratio(residual: Residual) -> Array:
    return jnp.where(residual.value == 0, 0, residual.value / residual.allowed)


def _judged(now: Refined, dual: Residual, primal: Residual, proximal: Proximal | None) -> Refined:
    """Whether to go on, and for which residuals."""
    if proximal is not None:  # its steps would magnify the rounding
        dual, primal = (
            a._replace(value=lanes.unfused(a.significant), allowed=lanes.unfused(a.allowed))
            for a in (dual, primal)
        )
    error = jnp.maximum(lanes.largest(_ratio(dual)), lanes.largest(_ratio(primal)))
    if proximal is None:
        right = dual.value, primal.value
        return now._replace(right=right, error=error, going=now.going & (error > REFINEMENT_AIM))

    # Equations that disagree by a rounding must leave it in the sums that can afford it.
    stalls = (now.solves >= _STRICT_SOLVES) & (error > (1 - _REPEATS) * now.error)
    is_lenient = now.steps.is_lenient | stalls

    def left(residual: Residual) -> Array:
        is_affordable = jnp.abs(residual.value) <= LENIENT_AIM / 2 * residual.allowed
        disagrees = is_lenient & ~lanes.every(is_affordable)
        return jnp.where(disagrees & is_affordable, 0, residual.value)

    is_short = jnp.where(is_lenient, error > LENIENT_AIM, error > proximal.aim)
    steps = now.steps._replace(is_lenient=is_lenient, allowed=(dual.allowed, primal.allowed))
    return Refined(
        now.z, (left(dual), left(primal)), error, now.going & is_short, now.solves, steps
    )


def refined(
    residuals: Residuals,
    solve: Solve,
    start: Pair,
    right: Pair,
    live: Array,
    most: int,
    proximal: Proximal | None = None,
) -> Refined:
    """Correct a start, whose residuals are `right`, by at most so many solves."""

    def step(last: Refined) -> Refined:
        change = solve(*last.right)
        new = last._replace(solves=last.solves + 1, going=last.going & (last.solves + 1 < most))
        if proximal is None:
            new = new._replace(z=_corrected(last.z, change))
        else:
            new = _after_proximal(new, change, start, proximal.primal_weight, most)
        new = _judged(new, *residuals(*new.z), proximal)
        return lanes.choose(last.going, new, last)._replace(solves=new.solves)

    zeros = jnp.zeros_like(start[0]), jnp.zeros_like(start[1])
    endless = jnp.full_like(start[0][0], jnp.inf)
    steps = proximal and Steps(zeros, endless, endless, endless < 0, zeros)
    first = Refined(
        start, right, endless, lanes.widen(live, len(endless)), jnp.zeros(1, "int32"), steps
    )
    return lax.while_loop(lambda last: lanes.some(last.going), step, first)


def step_on_set(
    problem: Problem, solve: Callable[[Array, Array, Array], Pair], last: Point, refines: Array
) -> Point:
    """One solve on a point's set: from the point where it `refines`, and elsewhere from zero.

    This is for a search whose loop with the check does the repeating. `solve` also gets the
    multipliers that it corrects.
    """
    x = jnp.where(refines, last.x, 0)
    y = jnp.where(refines & last.held, last.multipliers, problem.paid(last.sides))
    bounds = jnp.where(last.held, problem.row_bounds(last.sides), 0)

    def residuals() -> Pair:
        gradient = problem.P_times(x) + problem.q + problem.C_transpose_times(y)
        return -gradient, bounds - problem.C_times(x)

    is_needed = problem.cap is not None or lanes.some(refines)
    top, bottom = lax.cond(is_needed, residuals, lambda: (-problem.q, bounds))
    return Point(*_corrected((x, y), solve(top, bottom, y)), last.sides)
