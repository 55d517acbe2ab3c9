"""Run the block order over a batch, with the black box that suits what the batch shares."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import cholesky, shared
from jaxset._batch import lanes
from jaxset._batch.tiles import batch_shape, batch_size, first_of, map_tiles, update_where
from jaxset._batch.tuning import platform
from jaxset._problem import conditions, masks, stacked
from jaxset._problem.conditions import Point
from jaxset._problem.crossovers import shares_matrices
from jaxset._problem.data import Limits, Problem
from jaxset._problem.options import Warm
from jaxset._problem.ranges import Ranges, ranges_of
from jaxset._problem.rows import Layout, Rows, rows_of
from jaxset._problem.tolerances import eps
from jaxset._search import block
from jaxset._solution import Solution

_MOST_PASSES = 6
_ROUNDS = 2  # of the splitting, in the first pass
_PLAIN_PIVOTS = 10
_MOST_PIVOTS = 40
_MOST_CHECKS = 4


class _Task(NamedTuple):
    """A tile, with its masks capped."""

    problem: Problem
    rows: Rows
    ranges: Ranges
    extra: Array  # what the true costs add to the multipliers
    tol: Array


class _Trial(NamedTuple):
    """A set's minimiser, and the set to try next."""

    x: Array
    weights: Array
    sides: Array
    changes: Array  # how many ranges are wrong at x; -1 before the first solve
    passed: Array


def _task(problem: Problem, limits: Limits, width: int) -> _Task:
    given = problem._replace(q=lanes.widen(problem.q, width))
    rows, ranges = rows_of(given), ranges_of(given)
    problem, extra = masks.capped_at_bounds(given, rows), jnp.zeros_like(given.q[:1])
    if ranges.has_bounds:
        extra = jnp.pad(problem.q - given.q, ((ranges.general, 0), (0, 0)))
    return _Task(problem, rows, ranges, extra, limits.tol)


def _first(ranges: Ranges, q: Array, warm: Warm | None) -> _Trial:
    sides = jnp.zeros((len(ranges.low), q.shape[-1]), q.dtype)
    if warm is not None:
        held = ranges.layout.stack_active(warm.active)
        marks = held + 2 * jnp.pad(warm.saturated, ((0, len(held) - len(warm.saturated)), (0, 0)))
        lower, upper = ranges.from_rows(marks.astype(q.dtype), 0)
        sides += jnp.where(upper > 0, upper, -lower)
    none = jnp.full_like(q[0], -1, jnp.int32)
    sides = block.with_equalities(ranges, sides)
    return _Trial(jnp.zeros_like(q), jnp.zeros_like(sides), sides, none, none > 0)


def _restart(task: _Task, last: _Trial, refines: Array) -> tuple[Array, Array, Array, Array]:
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


def _as_point(ranges: Ranges, x: Array, weights: Array, sides: Array) -> Point:
    """In the terms of the stacked rows, with the multipliers moved into range."""
    signed = jnp.where(ranges.low == ranges.high, jnp.where(weights < 0, -1, 1), jnp.sign(sides))
    sides, size = jnp.abs(sides) * signed, jnp.clip(weights * signed, 0, ranges.cap)
    lower, upper = jnp.where(sides < 0, size, 0), jnp.where(sides > 0, size, 0)
    active = ranges.to_rows(sides == -1, sides == 1, sides != 0)
    saturated = None if ranges.cap is None else ranges.to_rows(sides == -2, sides == 2, sides == 3)
    return Point(x, ranges.to_rows(lower, upper, weights), active, saturated)


def _judge(task: _Task, x: Array, weights: Array, sides: Array) -> _Trial:
    """The final check of a set's minimiser, and the swaps that it calls for."""
    problem, rows, ranges, extra, tol = task
    point = _as_point(ranges, x, weights, sides)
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
    return _Trial(inside, jnp.where(passed, weights + extra, weights), following, changes, passed)


def _swapped(ranges: Ranges, height: Array, weights: Array, sides: Array) -> tuple[Array, Array]:
    """The swaps alone, and how many they are. They cost less than the check."""
    margin = 64 * eps(height.dtype) * jnp.abs(height)
    gaps = ranges.low - height, height - ranges.high
    following = block.swap(
        ranges, sides, weights, *(jnp.where(jnp.abs(g) > margin, g, 0) for g in gaps)
    )
    changes = lanes.total((jnp.abs(following) != jnp.abs(sides)).astype(jnp.int32))
    return following, changes


def _stepped(last: Array, step: Array) -> Array:
    return conditions.without_noise(last + step, last, 0)


def _swapped_in_the_dual(
    task: _Task, factors: cholesky.Factors, sides: Array, live: Array
) -> Array:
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


def _by_pivoting(inputs: tuple[Problem, Limits, Warm | None]) -> _Trial:
    """A tile of problems with their own matrices: one factorisation for each set."""
    State = tuple[_Trial, Array, Array, Array]
    task = _task(inputs[0], inputs[1], lanes.width_of(inputs))
    P, ranges = task.problem.P, task.ranges
    factors = cholesky.prepare(P, ranges)

    def step(state: State) -> State:
        last, live, checks, count = state
        x, weights, gradient, gap = _restart(task, last, last.changes == 0)
        dx, dw = cholesky.solve(P, ranges, factors, block.is_held(last.sides), gradient, gap)
        x, weights = _stepped(x, dx), _stepped(weights, dw)
        sides, changes = _swapped(ranges, ranges.times(x), weights, last.sides)
        trial, stable = _Trial(x, weights, sides, changes, changes < 0), changes == 0
        trial = lax.cond(
            lanes.some(stable & live),
            lambda: lanes.choose(stable, _judge(task, x, weights, last.sides), trial),
            lambda: trial,
        )
        # Swaps that go on this long are cycling. Making an arbitrary part of them breaks the cycle.
        waits = (count >= _PLAIN_PIVOTS) & ~stable & block.arbitrary_part(last.sides, count)
        trial = trial._replace(sides=jnp.where(waits, last.sides, trial.sides))
        going = (
            live & lanes.every(jnp.isfinite(x)) & ~trial.passed & (checks + stable < _MOST_CHECKS)
        )
        return lanes.choose(live, trial, last), going, checks + stable, count + 1

    first = _first(ranges, task.problem.q, inputs[2])
    live = factors.definite & ~first.passed
    if factors.gram is not None:
        first = first._replace(sides=_swapped_in_the_dual(task, factors, first.sides, live))
    return lax.while_loop(
        lambda state: lanes.some(state[1]) & (state[3] < _MOST_PIVOTS),
        step,
        (first, live, jnp.zeros_like(first.changes), jnp.int32(0)),
    )[0]


class _Progress(NamedTuple):
    """Of a problem whose matrices are shared."""

    trial: _Trial
    splitting: block.Splitting
    splits: Array  # whether the next pass begins with the splitting
    refinements: Array


def _pass(
    factors: shared.Factors, M: block.Spectrum, rounds: Array, task: _Task, last: _Progress
) -> _Progress:
    """Take the set that the splitting finds or the last swaps gave, and solve on it."""
    ranges, trial, scale, count = task.ranges, last.trial, factors.scale, task.ranges.layout.eq

    def split() -> tuple[block.Splitting, Array, Array]:
        rest = ranges.without_equalities()
        height = rest.times(shared.on_equalities(ranges, factors, task.problem.q, ranges.high))
        low = jnp.where(scale > 0, (rest.low - height) * scale, -jnp.inf)
        high = jnp.where(scale > 0, (rest.high - height) * scale, jnp.inf)
        cap = None if rest.cap is None else rest.cap / scale
        splitting, sides, weights = block.split(
            M, low, high, cap, last.splitting, rounds, last.splits
        )
        sides = block.with_equalities(
            ranges, jnp.pad(sides.astype(low.dtype), ((count, 0), (0, 0)))
        )
        return lanes.choose(
            last.splits, (splitting, sides, jnp.pad(weights * scale, ((count, 0), (0, 0)))), kept
        )

    kept = last.splitting, trial.sides, trial.weights
    splitting, sides, guess = lax.cond(lanes.some(last.splits), split, lambda: kept)
    refines = (trial.changes == 0) & ~last.splits
    x, weights, gradient, gap = _restart(task, trial._replace(sides=sides), refines)
    rounding = eps(x.dtype)
    reduction = jnp.where(refines, rounding**0.4, 4 * rounding).astype(x.dtype)
    held = block.is_held(sides)
    dx, dw = shared.solve(ranges, factors, held, gradient, gap, guess - weights, reduction)
    new = _judge(task, _stepped(x, dx), _stepped(weights, dw), sides)
    # Swaps finish a set that is nearly right, so long as they get fewer.
    few = new.changes <= jnp.where(
        last.splits | (trial.changes <= 0), 2 + len(sides) // 24, trial.changes - 1
    )
    return _Progress(
        new, splitting, ~few | ~lanes.every(jnp.isfinite(new.x)), last.refinements + refines
    )


def _by_splitting(problem: Problem, limits: Limits, warm: Warm | None, rank: int) -> _Trial:
    """Passes over the batch, each on the problems that the last one left."""
    one, n = first_of(problem, rank), problem.q.shape[-1]
    factors = shared.prepare(one.P, ranges_of(one), n)
    M, batch = block.spectrum(factors.root), batch_shape((problem, limits, warm), rank)
    width = platform().product_width(n + len(factors.root), math.prod(batch))

    def begin(problem: Problem, warm: Warm | None) -> _Progress:
        trial = _first(
            ranges_of(problem), lanes.widen(problem.q, lanes.width_of((problem, warm))), warm
        )
        v = jnp.zeros_like(trial.sides[Layout.of(problem, 0).eq :], jnp.float32)
        splitting = block.Splitting(v, v[0] + block.FIRST_SIZE)
        return _Progress(
            trial, splitting, jnp.full_like(trial.passed, warm is None), trial.changes * 0
        )

    finite = stacked.has_numbers(problem)

    def one_pass(index: Array, progress: _Progress) -> _Progress:
        def kernel(tile: tuple[tuple[Problem, Limits], _Progress]) -> _Progress:
            task = _task(*tile[0], lanes.width_of(tile))
            return _pass(factors, M, _ROUNDS + 2 * index, task, tile[1])

        needed = ~progress.trial.passed & factors.definite & finite & (progress.refinements < 2)
        return update_where(kernel, (problem, limits), needed, progress, width)

    if warm is None:  # the same for every problem
        first = jax.tree.map(lambda a: a[..., 0], begin(one, None))
    else:
        first = map_tiles(lambda tile: begin(*tile), (problem, warm), rank, width)
    own = 0 if warm is None else rank
    first = jax.tree.map(lambda a: jnp.broadcast_to(a, batch + a.shape[own:]), first)
    return lax.fori_loop(jnp.int32(0), jnp.int32(_MOST_PASSES), one_pass, first).trial


def run(problem: Problem, limits: Limits, warm: Warm | None, rank: int) -> tuple[Solution, Warm]:
    """The solutions, with an open status where the order has failed, and the sets it reached."""
    inputs, n, layout = (problem, limits, warm), problem.q.shape[-1], Layout.of(problem, -1)
    if shares_matrices(problem, rank, batch_size(inputs, rank)):
        trial = _by_splitting(problem, limits, warm, rank)
    else:
        trial = map_tiles(
            _by_pivoting, inputs, rank, platform().factor_width(n, layout.ineq + layout.eq)
        )

    def read(tile: tuple[Problem, Limits, Warm | None, _Trial]) -> tuple[Point, Array, Array]:
        problem, limits, warm, (x, weights, sides, _, passed) = tile
        ranges = ranges_of(problem)
        start = _first(ranges, x, warm).sides
        steps = lanes.total(((sides != start) & (ranges.low != ranges.high)).astype(jnp.int32))
        within = steps <= limits.max_steps
        point = _as_point(ranges, x, weights, jnp.where(within, sides, start))
        return point, jnp.where(within, steps, 0), passed & within

    width = platform().product_width(sum(layout), batch_size(inputs, rank))
    point, steps, passed = map_tiles(read, (*inputs, trial), rank, width)
    solution = stacked.as_solution(layout, *point[:3], steps, passed)
    saturated = solution.active.ineq & False if point.saturated is None else point.saturated
    return solution, Warm(solution.active, saturated[..., : layout.ineq])
