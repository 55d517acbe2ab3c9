"""One round on a tile: how its walk begins, and how the point where it ends is read and checked.

A round after the first starts afresh from the last one's active set and from residuals on the
caller's data. That one step is iterative refinement, the next proximal step for a singular P, and
the way in for a warm start.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset import _check as check
from jaxset import _diagnosis as diagnosis
from jaxset import _lanes as lanes
from jaxset._affine import table as tables
from jaxset._affine.metric import Metric, from_distance, residue
from jaxset._affine.setup import Setup, gain
from jaxset._check import Point
from jaxset._diagnosis import OPEN, History, Progress
from jaxset._flat import slide
from jaxset._problem import Limits, Problem
from jaxset._rows import Rows, stack
from jaxset._search import greedy
from jaxset._search.greedy import Course, Walk
from jaxset._solution import Status
from jaxset._tolerances import default_tol


class Start(NamedTuple):
    """A set to begin from, as masks over the rows."""

    active: Array
    saturated: Array | None = None


class Tile(NamedTuple):
    problem: Problem
    limits: Limits
    setup: Setup
    rows: Rows


class Opening(NamedTuple):
    """How a round begins."""

    progress: Progress
    history: History
    course: Course
    walk: Walk
    searching: Array
    level: Array  # no flat direction slopes within the set that the round begins from


Between = tuple[Point, Progress, History]  # two rounds


def _course(tile: Tile, progress: Progress, history: History, h: Array, margin: Array) -> Course:
    problem, limits, setup, rows = tile
    # A zero row that holds to within the tolerance is no constraint.
    idle = (rows.norm == 0) & (rows.breach(-rows.h, None) <= limits.tol)
    target = jnp.where(idle, 0, h * rows.weight)
    cap = None
    if rows.penalty is not None:
        cap = rows.penalty / rows.weight * gain(problem, setup.metric, history.length)
    patience = greedy.patience(len(problem.q)) + (0 if cap is None else 4 * rows.layout.ineq)
    last_step = jnp.minimum(progress.steps + patience, limits.max_steps)
    return lanes.widen(Course(target, margin * rows.weight, cap, last_step), problem.q.shape[-1])


def open_cold(tile: Tile, point: Point, progress: Progress, history: History) -> Opening:
    """Begin at the minimiser over the whole space."""
    problem, _, setup, rows = tile
    step = -gain(problem, setup.metric, history.length) * problem.q
    if setup.metric is not None:
        step = lanes.matvec(setup.metric.W, step)
    x = from_distance(setup.metric, step)
    noise = greedy.rounding_of(setup.metric, lanes.largest(step))
    walk = greedy.begin(
        x, setup.table(x), jnp.zeros_like(x), point.saturated, noise, progress.steps
    )
    course = _course(tile, progress, history, rows.h, jnp.zeros_like(rows.h))
    live = _is_convex(tile, progress.status == OPEN)
    return Opening(progress, history, course, walk, live, jnp.zeros_like(live))


def _tighten(
    tile: Tile, table: tables.Table, sides: Array, x: Array, down: Array, held: Array
) -> tuple[Array, Array, Array]:
    """Take the step `down`, then meet the held rows. Gives x, their multipliers, and x's noise."""
    rows, metric = tile.rows, tile.setup.metric

    x, travel = x + from_distance(metric, down), lanes.largest(down)
    x, held, travel = tables.tighten(table, metric, rows, sides, x, held, travel)
    return x, held, greedy.rounding_of(metric, travel)


def open_from(tile: Tile, point: Point, progress: Progress, history: History) -> Opening:
    """Begin at the minimiser over the affine space of a point's active set."""
    problem, limits, setup, rows = tile
    metric = setup.metric
    excess = check.primal(problem, metric, rows, point.x, limits.tol)
    progress, history = diagnosis.review(problem, limits, rows, point, excess, progress, history)
    point = diagnosis.salvage(point, progress, history)
    gradient = check.dual(problem, metric, rows, point, limits.tol)
    progress, history = diagnosis.watch(problem, rows, point, excess, gradient, progress, history)

    live = _is_convex(tile, progress.status == OPEN)
    table = tables.load(
        setup.table(point.x), metric, rows.unit, point.active & ~rows.equality & live, len(point.x)
    )
    scale = gain(problem, metric, history.length)
    # Chasing a gradient that is all rounding would send x wandering along flat directions.
    settled = history.has_ray | (metric is not None and check.is_stationary(gradient, 0.25))
    x, slope = point.x, jnp.where(history.has_ray, 0, gradient.value)
    level = jnp.zeros_like(live)
    if metric is not None and problem.P is not None:
        sliding = live & metric.singular & ~history.has_ray & progress.rested
        moved = slide(problem, metric, rows, table, point, excess, gradient, sliding)
        level, settled = sliding & ~moved.slopes, settled & ~moved.slopes
        jump = jnp.where(settled, 0, moved.step)
        x, slope = x + jump, slope + lanes.matvec(problem.P, jump)
        history = history._replace(
            ray=jnp.where(moved.is_ray, moved.ray, history.ray),
            has_ray=history.has_ray | moved.is_ray,
        )
        live &= ~moved.is_ray

    margin = excess.allowed * jnp.minimum(default_tol(x.dtype) / limits.tol, 1) / 8
    margin = jnp.where(rows.equality, 0.75 * excess.allowed, margin)
    shift = jnp.clip(history.shift, -0.75 * excess.allowed, 0.75 * excess.allowed)
    course = _course(
        tile, progress, history, rows.h + shift, jnp.where(rows.h < jnp.inf, margin, 0)
    )

    down, from_slope = tables.descend(table, metric, scale * slope)
    down = jnp.where(settled, 0, down)

    held = tables.gather(table, point.multipliers / rows.weight) * scale + from_slope
    x, held, noise = _tighten(tile, table, rows.h + shift, x, down, held)
    if metric is not None:
        # Feasibility is settled near the origin, where the tolerances are tight.
        x = jnp.where(moved.is_ray, 0, x)
    walk = greedy.begin(x, table, held, point.saturated, noise, progress.steps)
    walk = greedy.shed(rows, metric, course, walk, live)
    return Opening(progress, history, course, walk, live, level)


def _is_convex(tile: Tile, among: Array) -> Array:
    return among if tile.setup.metric is None else among & tile.setup.metric.convex


def _read(tile: Tile, walk: Walk, history: History) -> Point:
    """The walk's point in the caller's units, with its bounds met exactly."""
    problem, _, setup, rows = tile
    # The least positive number marks a held row whose multiplier is zero.
    mark = jnp.finfo(walk.x.dtype).tiny
    signed = rows.layout.is_equality(walk.table.rows) & (walk.multipliers < -mark)
    held = jnp.where(signed, walk.multipliers, jnp.maximum(walk.multipliers, mark))
    if setup.metric is not None:
        held = jnp.where(jnp.abs(held) > residue(setup.metric, walk.x), held, mark)
    held = tables.scatter(walk.table, held, rows.h.shape[0])
    active = held != 0
    scale = rows.weight / gain(problem, setup.metric, history.length)
    multipliers = jnp.where(held == mark, 0, held * scale)
    if walk.saturated is not None and rows.penalty is not None:
        multipliers = jnp.where(
            walk.saturated, rows.penalty, jnp.minimum(multipliers, rows.penalty)
        )
    return Point(
        check.onto_bounds(problem, rows, walk.x, active), multipliers, active, walk.saturated
    )


def begin(tile: Tile, start: Start | None) -> Between:
    problem, rows = tile.problem, tile.rows
    nothing = jnp.zeros_like(problem.q[:1] + rows.h)
    # If the origin is the answer, every term is zero, and the rounding of a detour could not pass.
    usable = jnp.isfinite(rows.h) & ~(lanes.every(problem.q == 0) & lanes.every(rows.h >= 0))
    active = nothing != 0 if start is None else start.active & usable
    multipliers, saturated = nothing, None
    if rows.penalty is not None:
        saturated = nothing != 0
        if start is not None and start.saturated is not None:
            saturated = start.saturated & jnp.isfinite(rows.penalty) & usable
        multipliers = jnp.where(saturated, rows.penalty, nothing)
    x = -problem.q if problem.P is None else jnp.zeros_like(problem.q)
    point = lanes.widen(Point(x, multipliers, active, saturated), problem.q.shape[-1])
    return point, *diagnosis.begin(point, _is_convex(tile, jnp.ones_like(point.x[0], bool)))


def close(tile: Tile, point: Point, opening: Opening) -> Between:
    """Check the point at which a round's walk has ended."""
    problem, limits, setup, rows = tile
    progress, history, _, walk, searching, level = opening
    point = lanes.choose(progress.status == OPEN, _read(tile, walk, history), point)
    excess = check.primal(problem, setup.metric, rows, point.x, limits.tol)
    gradient = check.dual(problem, setup.metric, rows, point, limits.tol)
    optimal = check.is_feasible(rows, point, excess) & check.is_stationary(gradient)
    if setup.metric is not None:
        level &= walk.steps == progress.steps
        optimal &= level | ~check.could_hide_a_slope(problem, setup.metric, point.x)
    progress = Progress(
        status=jnp.where(searching & ~history.has_ray & optimal, Status.OPTIMAL, progress.status),
        steps=walk.steps,
        rounds=progress.rounds + 1,
        blocker=walk.blocker,
        rested=(walk.entering < 0) & (walk.blocker < 0),
        convex=progress.convex,
    )
    return point, progress, history


def first_walk(problem: Problem, limits: Limits, setup: Setup) -> tuple[Rows, Course, Walk]:
    """The greedy order before its first step, for a caller who takes the steps one by one."""
    tile = Tile(problem, limits, setup, stack(problem))
    open_ = open_cold if setup.base is None else open_from
    opening = open_(tile, *begin(tile, None))
    return tile.rows, opening.course, greedy.choose_row(tile.rows, *opening[2:5])


def one_round(
    problem: Problem, limits: Limits, metric: Metric | None, point: Point, margin: Array
) -> tuple[Point, Array]:
    """Search from a point at the origin, and say whether the walk came to rest. Nothing is checked.

    This is for a caller whose own iteration refines the answer. The metric must be that of P.
    """
    rows = stack(problem)
    tile = Tile(problem, limits, Setup(metric, None), rows)
    live = jnp.ones_like(point.x[0], bool)
    progress, history = diagnosis.begin(point, live)
    table = tables.load(
        tile.setup.table(point.x),
        metric,
        rows.unit,
        point.active | rows.equality,
        len(point.x) + rows.layout.eq,
    )
    held = tables.gather(table, point.multipliers / rows.weight)
    forces = tables.scatter(table, held, len(rows.h)) * rows.weight
    if point.saturated is not None and rows.penalty is not None:
        forces = jnp.where(point.saturated, rows.penalty, forces)
    down, change = tables.descend(table, metric, problem.q + lanes.vecmat(forces, rows.C))
    x, held, noise = _tighten(tile, table, rows.h, point.x, down, held + change)
    course = _course(tile, progress, history, rows.h, margin)
    walk = greedy.begin(x, table, held, point.saturated, noise, progress.steps)
    walk = greedy.search(rows, metric, course, greedy.shed(rows, metric, course, walk, live), live)
    return _read(tile, walk, history), (walk.entering < 0) & (walk.blocker < 0)
