"""A parametric active-set search on one tableau (Best, 1996), for any convex quadratic.

A point whose multipliers and activities are in range for its set solves some other problem. As
that problem's data move in a line to the true ones, so does the point, until a row reaches the end
of its range and a pivot changes its side. A *pass* goes the whole way. The next starts from the
residuals that it has left, so it both refines the point and mends the set. The tableau may be
in float32, but the point and its residuals are in float64 wherever the platform has it.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._kkt import principal, triangular
from jaxset._kkt.principal import Prepared
from jaxset._kkt.tableau import Tableau
from jaxset._problem import check, tolerances
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import Candidate, Job, after
from jaxset._problem.precision import cast, widened, with_float64
from jaxset._problem.tolerances import eps

_MOST_STEPS = 6  # for each row. A search this long is cycling
_MOST_PASSES = 20
_STALLED = 0.75  # a pass that moves this share as far as the last gains too little


def prepare(problem: Problem) -> Prepared:
    """The first tableau. Unless its variables are eliminated, P need only be convex."""
    prepared = principal.prepare(problem)
    if problem.P is None or prepared.Y is not None:
        return prepared
    return prepared._replace(definite=triangular.is_semidefinite(lanes.in_front(problem.P)))


class Line(NamedTuple):
    """The state within a pass, in the tableau's units."""

    T: Tableau
    sides: Array
    value: Array  # of each dependent: a held row's multiplier, or another's activity
    move: Array  # what is left of its way to the end of the pass
    blocking: Array  # the row that first reaches the end of its range, or -1
    steps: Array

    @property
    def held(self) -> Array:
        return jnp.abs(self.sides) == 1


class State(NamedTuple):
    """Between two passes."""

    line: Line
    x: Array  # if it is eliminated
    size: Array  # of the last pass's move, as a share; infinite if that changed the set
    going: Array
    passes: Array


def _scaled(problem: Problem, prepared: Prepared) -> Problem:
    """With the bounds and the caps in the tableau's units."""
    scale = prepared.scale
    cap = None if problem.cap is None else problem.cap / scale
    return problem._replace(low=problem.low * scale, high=problem.high * scale, cap=cap)


def _independents(rows: Problem, sides: Array) -> Array:
    """What a set fixes: a held row's activity, and another's multiplier."""
    return jnp.where(jnp.abs(sides) == 1, rows.row_bounds(sides), rows.paid(sides))


def _room(rows: Problem, line: Line) -> Array:
    least, most = rows.ranges(line.sides)
    return jnp.maximum(jnp.where(line.move > 0, most - line.value, line.value - least), 0)


def _ratio_test(rows: Problem, margin: Array, most: Array, line: Line) -> Line:
    """Find the blocking row. One that ends within the `margin` of its range does not block."""
    room = _room(rows, line) + margin
    speed = jnp.abs(line.move)
    first = lanes.best(jnp.where(speed > room, speed / room, 0).astype(jnp.float32))
    return line._replace(blocking=jnp.where(line.steps < most, first, -1))


def _step(rows: Problem, line: Line) -> Line:
    """Go as far as the blocking row, and change its side."""
    _, sides, value, move, r, steps = line
    T, column = principal.pivoted(line.T.matrix(), line.held, r)
    own = lanes.take(move, r)
    t = lanes.unfused(jnp.where(r < 0, 0, lanes.take(_room(rows, line), r) / jnp.abs(own)))
    ratio = lanes.unfused(jnp.where(r < 0, 0, own / lanes.take(column, r)))
    here = lanes.positions(value) == r
    return Line(
        T=T,
        sides=jnp.where(here, rows.next_sides(sides, jnp.sign(move)), sides),
        value=jnp.where(here, _independents(rows, sides), value + t * move),
        move=(1 - t) * jnp.where(here, -ratio, move - column * ratio),
        blocking=r,
        steps=steps + (r >= 0),
    )


def _first_point(job: Job, problem: Problem) -> Point:
    """A warm start, or else the box's point nearest the origin, where x stays if P is flat."""
    x = problem.clip(-problem.q if problem.P is None else jnp.zeros_like(problem.q))
    activity = problem.C_times(x)
    is_bound = lanes.positions(activity) >= problem.layout.general
    is_tight = is_bound & (problem.violation(activity) == 0)
    sides = jnp.where(problem.low == problem.high, 2, is_tight) * problem.facing(activity)
    point = Point(x, jnp.zeros_like(sides), sides)
    if job.start is not None:
        gaps = (0, len(sides) - len(job.start.sides)), (0, 0)
        given = Point(job.start.x, *(jnp.pad(a, gaps) for a in job.start[1:]))
        point = lanes.choose(lanes.largest_of(given.x, given.multipliers) < jnp.inf, given, point)
    x, y, sides = point
    sides = problem.usable(problem.with_equalities(sides))
    y = jnp.where((jnp.abs(sides) == 1) & ~is_bound, y, problem.paid(sides))
    pull = -(problem.q + problem.C_transpose_times(y))
    if job.factors.Y is not None:
        return Point(principal.minimiser(job.factors, pull), y, sides)
    return Point(x, y + problem.on_bounds(pull - problem.P_times(x)), sides)


def _inside(rows: Problem, point: Point, activity: Array) -> Array:
    """Dependents near a point's, but so far within range that no two reach an end together.

    Those that are furthest out of range start nearest to its end, and so change sides first.
    """
    guess = jnp.where(point.held, point.multipliers, activity)
    other = jnp.where(point.held, activity, point.multipliers)
    least, most = rows.ranges(point.sides)
    over = jnp.abs(guess - jnp.clip(guess, least, most))
    error = over + jnp.abs(other - _independents(rows, point.sides))
    usual = lanes.total(error) / len(error) + jnp.finfo(error.dtype).tiny
    room = jnp.minimum(usual * (usual / (usual + over)), (most - least) / 2)
    room *= 0.9 + lanes.scattered(guess) / 20
    return jnp.clip(guess, least + room, most - room)


def first_state(job: Job, problem: Problem, live: Array) -> State:
    """For a problem `with_every_pair`. Lanes that are not live keep the first tableau."""
    scale = job.factors.scale
    x, y, sides = lanes.widen(_first_point(job, problem), len(live))
    point = Point(x, y / scale, sides)
    value = _inside(_scaled(problem, job.factors), point, problem.C_times(x) * scale)
    T = principal.on_set(problem, job.factors, point.held, live)
    zero = jnp.zeros_like(live, jnp.int32)
    line = Line(T, sides, value, value, zero, zero)
    return State(line, x, jnp.full_like(value[0], jnp.inf), live, jnp.zeros(1, jnp.int32))


def point_of(problem: Problem, prepared: Prepared, state: State) -> tuple[Point, Array]:
    """The point in the caller's units, and the activities that it stands for."""
    line = state.line
    y = jnp.where(line.held, line.value * prepared.scale, problem.paid(line.sides))
    activity = jnp.where(line.held, problem.row_bounds(line.sides), line.value / prepared.scale)
    x = activity[problem.layout.general :] if prepared.Y is None else state.x
    return Point(x, y, line.sides), activity


def _lengths(rows: Problem, line: Line) -> Array:
    """For each dependent, the largest of its kind. P passes x's rounding on to the multipliers."""
    given = _independents(rows, line.sides)
    of_x = lanes.largest(jnp.where(line.held, given, line.value))
    of_y = jnp.maximum(lanes.largest(jnp.where(line.held, line.value, given)), of_x)
    of_x = jnp.maximum(of_x, tolerances.half_precision(of_x.dtype) * of_y)
    return lanes.unfused(jnp.where(line.held, of_y, of_x) + tolerances.near_underflow(of_x.dtype))


def one_pass(problem: Problem, prepared: Prepared, most: Array, state: State) -> State:
    """Go the whole way to the true data, with pivots until there have been `most` steps."""
    rows = _scaled(problem, prepared)
    old, activity = point_of(problem, prepared, state)
    top = -(problem.P_times(old.x) + problem.q + problem.C_transpose_times(old.multipliers))
    bottom = activity - problem.C_times(old.x)
    T = state.line.T.matrix()
    move, u = principal.dependents(problem, prepared, T, old.held, top, bottom)
    move = jnp.where(state.going, move, 0)
    lengths = _lengths(rows, state.line)
    size = lanes.largest(move / lengths)

    margin = max(2 * eps(move.dtype), eps(problem.data_dtype) / 8) * lengths
    tested = functools.partial(_ratio_test, rows, margin, most)
    line = tested(state.line._replace(T=Tableau.of(T), move=move))
    line = lanes.repeat(lambda now: now.blocking >= 0, lambda now: tested(_step(rows, now)), line)
    has_pivoted = line.steps > state.line.steps

    x = old.x
    if u is not None:  # x must follow the multipliers' move, and not its rounded sum with them
        y = point_of(problem, prepared, state._replace(line=line))[0].multipliers
        change = y - old.multipliers + jnp.where(line.held, line.move * prepared.scale, 0)
        moved = check.without_noise(x + principal.in_x(prepared, u, change), x)
        x = jnp.where(state.going, moved, x)
    value = jnp.clip(line.value + line.move, *rows.ranges(line.sides))
    noise = jnp.where(has_pivoted, 0, jnp.minimum(4 * size * lengths, 2 * margin))
    line = line._replace(value=check.without_noise(value, 0, noise))
    is_short = size > tolerances.last_pass(problem.data_dtype, T.dtype)
    going = has_pivoted | (is_short & (size < _STALLED * state.size))
    size = jnp.where(state.going, jnp.where(has_pivoted, jnp.inf, size), state.size)
    return State(line, x, size, state.going & going, state.passes + 1)


def step_limit(problem: Problem) -> int:
    return _MOST_STEPS * problem.layout.count


def _searched(job: Job, live: Array) -> tuple[Point, Array]:
    """Take passes until the next would move nothing. Also gives the number of steps."""
    problem = principal.with_every_pair(job.problem, job.factors)
    most = jnp.minimum(job.max_steps, step_limit(problem))
    last = lax.while_loop(
        lambda state: lanes.some(state.going) & (state.passes[0] < _MOST_PASSES),
        functools.partial(one_pass, problem, job.factors, most),
        first_state(job, problem, live),
    )
    x, y, sides = point_of(problem, job.factors, last)[0]
    # An x that a lowered pivot still holds back may pass the check, and yet be far from the answer.
    # One that has used all the caller's steps is kept, so that a warm start can go on from it.
    is_settled = last.size <= 16 * tolerances.half_precision(x.dtype)
    x = jnp.where(is_settled | (last.line.steps == job.max_steps), x, jnp.nan)
    count = job.problem.layout.count
    return Point(x, y[:count], sides[:count]), last.line.steps


def propose(job: Job, _: Candidate, live: Array) -> Candidate:
    """The only candidate."""
    with with_float64():
        problem = widened(job.problem)
        start, scale = cast((job.start, job.factors.scale), problem.q.dtype)
        wide = job._replace(problem=problem, start=start, factors=job.factors._replace(scale=scale))
        point, steps = cast(_searched(wide, live), job.problem.q.dtype)
    return Candidate(point, after(steps))
