"""One round on a tile: how its search begins, and how the point where it ends is read and checked.

A round after the first starts afresh from the last one's active set and from residuals on the
caller's data. That one step is iterative refinement, the next proximal step for a singular P, and
the way in for a warm start.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._affine import table as tables
from jaxset._affine.metric import Metric, from_distance, proximal_force
from jaxset._affine.setup import Setup, objective_scale
from jaxset._batch import lanes
from jaxset._problem.data import Limits, Problem
from jaxset._problem.rows import Rows, stack
from jaxset._problem.tolerances import default_tol
from jaxset._quadratic import check, diagnosis
from jaxset._quadratic.check import Point
from jaxset._quadratic.diagnosis import History, Progress
from jaxset._quadratic.singular import null_space_step
from jaxset._search import greedy
from jaxset._search.greedy import Iterate, Targets
from jaxset._solution import OPEN, Status


class Start(NamedTuple):
    """A set to begin from, as masks over the rows."""

    active: Array
    saturated: Array | None = None


class Tile(NamedTuple):
    problem: Problem
    limits: Limits
    setup: Setup
    rows: Rows


class Round(NamedTuple):
    """A round in progress."""

    progress: Progress
    history: History
    targets: Targets
    iterate: Iterate
    searching: Array
    no_flat_slope: Array  # no flat direction slopes within the set that the round begins from


Between = tuple[Point, Progress, History]  # two rounds


def _targets(tile: Tile, progress: Progress, history: History, h: Array, margin: Array) -> Targets:
    problem, limits, setup, rows = tile
    # A zero row that holds to within the tolerance is no constraint.
    idle = (rows.norm == 0) & (rows.breach(-rows.h, None) <= limits.tol)
    target = jnp.where(idle, 0, h * rows.weight)
    cap = None
    if rows.penalty is not None:
        cap = rows.penalty / rows.weight * objective_scale(problem, setup.metric, history.length)
    step_limit = greedy.step_limit(len(problem.q)) + (0 if cap is None else 4 * rows.layout.ineq)
    last_step = jnp.minimum(progress.steps + step_limit, limits.max_steps)
    return lanes.widen(Targets(target, margin * rows.weight, cap, last_step), problem.q.shape[-1])


def open_cold(tile: Tile, point: Point, progress: Progress, history: History) -> Round:
    """Begin at the minimiser over the whole space."""
    problem, _, setup, rows = tile
    step = -objective_scale(problem, setup.metric, history.length) * problem.q
    if setup.metric is not None:
        step = lanes.matvec(setup.metric.W, step)
    x = from_distance(setup.metric, step)
    noise = greedy.rounding_of(setup.metric, lanes.largest(step))
    iterate = greedy.begin(
        x, setup.table(x), jnp.zeros_like(x), point.saturated, noise, progress.steps
    )
    targets = _targets(tile, progress, history, rows.h, jnp.zeros_like(rows.h))
    live = _is_convex(tile, progress.status == OPEN)
    return Round(progress, history, targets, iterate, live, jnp.zeros_like(live))


def _tighten(
    tile: Tile, table: tables.Table, sides: Array, x: Array, down: Array, held: Array
) -> tuple[Array, Array, Array]:
    """Take the step `down`, then meet the held rows. Gives x, their multipliers, and x's noise."""
    rows, metric = tile.rows, tile.setup.metric

    x, longest_step = x + from_distance(metric, down), lanes.largest(down)
    x, held, longest_step = tables.tighten(table, metric, rows, sides, x, held, longest_step)
    return x, held, greedy.rounding_of(metric, longest_step)


def open_from(tile: Tile, point: Point, progress: Progress, history: History) -> Round:
    """Begin at the minimiser over the affine space of a point's active set."""
    problem, limits, setup, rows = tile
    metric = setup.metric
    excess = check.primal(problem, metric, rows, point.x, limits.tol)
    progress, history = diagnosis.close_failures(
        problem, limits, rows, point, excess, progress, history
    )
    point = diagnosis.restart_point(point, progress, history)
    gradient = check.dual(problem, metric, rows, point, limits.tol)
    progress, history = diagnosis.close_stalled(
        problem, rows, point, excess, gradient, progress, history
    )

    live = _is_convex(tile, progress.status == OPEN)
    table = tables.load(
        setup.table(point.x), metric, rows.unit, point.active & ~rows.equality & live, len(point.x)
    )
    scale = objective_scale(problem, metric, history.length)
    # Chasing a gradient that is all rounding would send x wandering along flat directions.
    settled = history.has_ray | (metric is not None and check.is_stationary(gradient, 0.25))
    x, slope = point.x, jnp.where(history.has_ray, 0, gradient.value)
    no_flat_slope = jnp.zeros_like(live)
    if metric is not None and problem.P is not None:
        in_null_space = live & metric.singular & ~history.has_ray & progress.converged
        moved = null_space_step(
            problem, metric, rows, table, point, excess, gradient, in_null_space
        )
        no_flat_slope, settled = in_null_space & ~moved.slopes, settled & ~moved.slopes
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
    targets = _targets(
        tile, progress, history, rows.h + shift, jnp.where(rows.h < jnp.inf, margin, 0)
    )

    down, from_slope = tables.descend(table, metric, scale * slope)
    down = jnp.where(settled, 0, down)

    held = tables.gather(table, point.multipliers / rows.weight) * scale + from_slope
    x, held, noise = _tighten(tile, table, rows.h + shift, x, down, held)
    if metric is not None:
        # Feasibility is settled near the origin, where the tolerances are tight.
        x = jnp.where(moved.is_ray, 0, x)
    iterate = greedy.begin(x, table, held, point.saturated, noise, progress.steps)
    iterate = greedy.restore_dual_feasibility(rows, metric, targets, iterate, live)
    return Round(progress, history, targets, iterate, live, no_flat_slope)


def _is_convex(tile: Tile, among: Array) -> Array:
    return among if tile.setup.metric is None else among & tile.setup.metric.convex


def _read(tile: Tile, iterate: Iterate, history: History) -> Point:
    """The iterate in the caller's units, with its bounds met exactly."""
    problem, _, setup, rows = tile
    # The least positive number marks a held row whose multiplier is zero.
    mark = jnp.finfo(iterate.x.dtype).tiny
    signed = rows.layout.is_equality(iterate.table.rows) & (iterate.multipliers < -mark)
    held = jnp.where(signed, iterate.multipliers, jnp.maximum(iterate.multipliers, mark))
    if setup.metric is not None:
        held = jnp.where(jnp.abs(held) > proximal_force(setup.metric, iterate.x), held, mark)
    held = tables.scatter(iterate.table, held, rows.h.shape[0])
    active = held != 0
    scale = rows.weight / objective_scale(problem, setup.metric, history.length)
    multipliers = jnp.where(held == mark, 0, held * scale)
    if iterate.saturated is not None and rows.penalty is not None:
        multipliers = jnp.where(
            iterate.saturated, rows.penalty, jnp.minimum(multipliers, rows.penalty)
        )
    return Point(
        check.onto_bounds(problem, rows, iterate.x, active), multipliers, active, iterate.saturated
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


def close(tile: Tile, point: Point, current: Round) -> Between:
    """Check the point at which a round's search has ended."""
    problem, limits, setup, rows = tile
    progress, history, _, iterate, searching, no_flat_slope = current
    point = lanes.choose(progress.status == OPEN, _read(tile, iterate, history), point)
    excess = check.primal(problem, setup.metric, rows, point.x, limits.tol)
    gradient = check.dual(problem, setup.metric, rows, point, limits.tol)
    optimal = check.is_feasible(rows, point, excess) & check.is_stationary(gradient)
    if setup.metric is not None:
        no_flat_slope &= iterate.steps == progress.steps
        optimal &= no_flat_slope | ~check.could_hide_a_slope(problem, setup.metric, point.x)
    progress = Progress(
        status=jnp.where(searching & ~history.has_ray & optimal, Status.OPTIMAL, progress.status),
        steps=iterate.steps,
        rounds=progress.rounds + 1,
        blocker=iterate.blocker,
        converged=(iterate.entering < 0) & (iterate.blocker < 0),
        convex=progress.convex,
    )
    return point, progress, history


def first_iterate(problem: Problem, limits: Limits, setup: Setup) -> tuple[Rows, Targets, Iterate]:
    """The greedy order before its first step, for a caller who takes the steps one by one."""
    tile = Tile(problem, limits, setup, stack(problem))
    open_ = open_cold if setup.base is None else open_from
    current = open_(tile, *begin(tile, None))
    return tile.rows, current.targets, greedy.choose_row(tile.rows, *current[2:5])


def one_round(
    problem: Problem, limits: Limits, metric: Metric | None, point: Point, margin: Array
) -> tuple[Point, Array]:
    """Search from a point at the origin, and say whether the search converged. Nothing is checked.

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
    targets = _targets(tile, progress, history, rows.h, margin)
    iterate = greedy.begin(x, table, held, point.saturated, noise, progress.steps)
    iterate = greedy.search(
        rows,
        metric,
        targets,
        greedy.restore_dual_feasibility(rows, metric, targets, iterate, live),
        live,
    )
    return _read(tile, iterate, history), (iterate.entering < 0) & (iterate.blocker < 0)
