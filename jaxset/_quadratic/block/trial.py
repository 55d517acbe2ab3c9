"""A set's minimiser in the block order, its final check, and the swaps that it calls for."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._problem import conditions, masks
from jaxset._problem.conditions import Point
from jaxset._problem.data import Limits, Problem
from jaxset._problem.options import Warm
from jaxset._problem.ranges import Ranges, ranges_of
from jaxset._problem.rows import Rows, rows_of
from jaxset._problem.tolerances import eps
from jaxset._search import block


class Task(NamedTuple):
    """A tile, with its masks capped."""

    problem: Problem
    rows: Rows
    ranges: Ranges
    extra: Array  # what the true costs add to the multipliers
    tol: Array


class Trial(NamedTuple):
    """A set's minimiser, and the set to try next."""

    x: Array
    weights: Array
    sides: Array
    changes: Array  # how many ranges are wrong at x; -1 before the first solve
    passed: Array


def task_of(problem: Problem, limits: Limits, width: int) -> Task:
    given = problem._replace(q=lanes.widen(problem.q, width))
    rows, ranges = rows_of(given), ranges_of(given)
    problem, extra = masks.capped_at_bounds(given, rows), jnp.zeros_like(given.q[:1])
    if ranges.has_bounds:
        extra = jnp.pad(problem.q - given.q, ((ranges.general, 0), (0, 0)))
    return Task(problem, rows, ranges, extra, limits.tol)


def first_trial(ranges: Ranges, q: Array, warm: Warm | None) -> Trial:
    sides = jnp.zeros((len(ranges.low), q.shape[-1]), q.dtype)
    if warm is not None:
        held = ranges.layout.stack_active(warm.active)
        marks = held + 2 * jnp.pad(warm.saturated, ((0, len(held) - len(warm.saturated)), (0, 0)))
        lower, upper = ranges.from_rows(marks.astype(q.dtype), 0)
        sides += jnp.where(upper > 0, upper, -lower)
    none = jnp.full_like(q[0], -1, jnp.int32)
    sides = block.with_equalities(ranges, sides)
    return Trial(jnp.zeros_like(q), jnp.zeros_like(sides), sides, none, none > 0)


def restart(task: Task, last: Trial, refines: Array) -> tuple[Array, Array, Array, Array]:
    """The x and multipliers to step from, with the Lagrangian's gradient and the gaps there."""
    problem, ranges = task.problem, task.ranges
    x = jnp.where(refines, last.x, 0)
    weights = jnp.where(
        refines & block.is_held(last.sides), last.weights, block.paid(ranges, last.sides)
    )
    ends = block.ends(ranges, last.sides)

    def residuals() -> tuple[Array, Array]:
        curved = x if problem.P is None else lanes.matvec(problem.P, x)
        return curved + problem.q + ranges.force(weights), ends - ranges.times(x)

    needed = ranges.cap is not None or lanes.some(refines)
    gradient, gap = lax.cond(needed, residuals, lambda: (problem.q, ends))
    return x, weights, gradient, gap


def as_point(ranges: Ranges, x: Array, weights: Array, sides: Array) -> Point:
    """In the terms of the stacked rows, with the multipliers moved into range."""
    signed = jnp.where(ranges.low == ranges.high, jnp.where(weights < 0, -1, 1), jnp.sign(sides))
    sides, size = jnp.abs(sides) * signed, jnp.clip(weights * signed, 0, ranges.cap)
    lower, upper = jnp.where(sides < 0, size, 0), jnp.where(sides > 0, size, 0)
    active = ranges.to_rows(sides == -1, sides == 1, sides != 0)
    saturated = None if ranges.cap is None else ranges.to_rows(sides == -2, sides == 2, sides == 3)
    return Point(x, ranges.to_rows(lower, upper, weights), active, saturated)


def judge(task: Task, x: Array, weights: Array, sides: Array) -> Trial:
    """The final check of a set's minimiser, and the swaps that it calls for."""
    problem, rows, ranges, extra, tol = task
    point = as_point(ranges, x, weights, sides)
    inside = conditions.onto_bounds(problem, rows, x, point.active)
    excess = conditions.primal(rows, inside, tol)
    balance = conditions.dual(
        rows, conditions.gradient_of(problem, inside), point._replace(x=inside), tol
    )
    passed = conditions.is_complementary(rows, point, excess) & conditions.is_stationary(balance)
    beyond = jnp.where(jnp.abs(excess.value) > excess.allowed / 2, jnp.sign(excess.value), 0)
    below, above = ranges.from_rows(beyond, 0)
    if ranges.has_bounds:
        passed &= lanes.every((extra == 0) | (extra * sides > 0))
        outside = jnp.where(jnp.abs(x - inside) > 16 * eps(x.dtype) * jnp.abs(x), x - inside, 0)
        general = ranges.general
        below, above = (
            lanes.concatenate([a[:general], s * outside]) for a, s in ((below, -1), (above, 1))
        )
    following = block.swap(ranges, sides, weights, below, above)
    changes = lanes.total((jnp.abs(following) != jnp.abs(sides)).astype(jnp.int32))
    following = jnp.where(passed, sides, following)
    return Trial(inside, jnp.where(passed, weights + extra, weights), following, changes, passed)


def stepped(last: Array, step: Array) -> Array:
    return conditions.without_noise(last + step, last, 0)
