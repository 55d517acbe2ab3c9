"""The block order where each problem has its own matrices: one factorisation for each set."""

import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import cholesky
from jaxset._batch import lanes
from jaxset._problem.data import Limits, Problem
from jaxset._problem.options import Warm
from jaxset._problem.ranges import Ranges
from jaxset._problem.tolerances import eps
from jaxset._quadratic.block.trial import (
    Task,
    Trial,
    first_trial,
    judge,
    restart,
    stepped,
    task_of,
)
from jaxset._search import block

_PLAIN_PIVOTS = 10
_MOST_PIVOTS = 40
_MOST_CHECKS = 4


def _swapped(ranges: Ranges, height: Array, weights: Array, sides: Array) -> tuple[Array, Array]:
    """The swaps alone, and how many they are. They cost less than the check."""
    margin = 64 * eps(height.dtype) * jnp.abs(height)
    gaps = ranges.low - height, height - ranges.high
    following = block.swap(
        ranges, sides, weights, *(jnp.where(jnp.abs(g) > margin, g, 0) for g in gaps)
    )
    changes = lanes.total((jnp.abs(following) != jnp.abs(sides)).astype(jnp.int32))
    return following, changes


def _swapped_in_the_dual(task: Task, factors: cholesky.Factors, sides: Array, live: Array) -> Array:
    """Without bounds the first swaps need no x, and the rows' Gram matrix is all that they read."""
    State = tuple[Array, Array, Array]
    ranges, solve = task.ranges, cholesky.in_the_dual(factors, task.problem.q)

    def step(state: State) -> State:
        sides, live, count = state
        height, weights = solve(
            block.is_held(sides), block.ends(ranges, sides), block.paid(ranges, sides)
        )
        following, changes = _swapped(ranges, height, weights, sides)
        # After a single swap, the next set is nearly always the last.
        return jnp.where(live, following, sides), live & (changes > 1), count + 1

    return lax.while_loop(
        lambda state: lanes.some(state[1]) & (state[2] < _PLAIN_PIVOTS),
        step,
        (sides, live, jnp.int32(0)),
    )[0]


def solve_tile(inputs: tuple[Problem, Limits, Warm | None]) -> Trial:
    State = tuple[Trial, Array, Array, Array]
    task = task_of(inputs[0], inputs[1], lanes.width_of(inputs))
    P, ranges = task.problem.P, task.ranges
    factors = cholesky.prepare(P, ranges)

    def step(state: State) -> State:
        last, live, checks, count = state
        x, weights, gradient, gap = restart(task, last, last.changes == 0)
        dx, dw = cholesky.solve(P, ranges, factors, block.is_held(last.sides), gradient, gap)
        x, weights = stepped(x, dx), stepped(weights, dw)
        sides, changes = _swapped(ranges, ranges.times(x), weights, last.sides)
        trial, stable = Trial(x, weights, sides, changes, changes < 0), changes == 0
        # A row that is wrong by rounding alone would go in and out for ever. The check forgives it.
        judged = stable | ((changes == 1) & (checks > 0))
        trial = lax.cond(
            lanes.some(judged & live),
            lambda: lanes.choose(judged, judge(task, x, weights, last.sides), trial),
            lambda: trial,
        )
        # Swaps that go on this long are cycling. Making an arbitrary part of them breaks the cycle.
        waits = (
            (count >= _PLAIN_PIVOTS)
            & ~trial.passed
            & (changes > 1)
            & block.arbitrary_part(last.sides, count)
        )
        trial = trial._replace(sides=jnp.where(waits, last.sides, trial.sides))
        going = (
            live & lanes.every(jnp.isfinite(x)) & ~trial.passed & (checks + stable < _MOST_CHECKS)
        )
        return lanes.choose(live, trial, last), going, checks + stable, count + 1

    first = first_trial(ranges, task.problem.q, inputs[2])
    live = factors.definite & ~first.passed
    if factors.gram is not None:
        first = first._replace(sides=_swapped_in_the_dual(task, factors, first.sides, live))
    return lax.while_loop(
        lambda state: lanes.some(state[1]) & (state[3] < _MOST_PIVOTS),
        step,
        (first, live, jnp.zeros_like(first.changes), jnp.int32(0)),
    )[0]
