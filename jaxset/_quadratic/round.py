"""One round of the greedy order on a tile: how its search begins, and how its end is read.

A round starts afresh from a point's active set and from residuals on the caller's data. That one
step is the cold start, the warm start, iterative refinement, and the next proximal step for a
singular P.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._affine import table as tables
from jaxset._affine.metric import Metric, from_distance, proximal_force
from jaxset._affine.setup import Setup, objective_scale
from jaxset._batch import lanes
from jaxset._problem import conditions
from jaxset._problem.conditions import Gradient, Point, Residual
from jaxset._problem.data import Limits, Problem
from jaxset._problem.rows import Rows, stack
from jaxset._problem.tolerances import default_tol, near_underflow
from jaxset._quadratic import diagnosis
from jaxset._quadratic.diagnosis import History, Progress, Residuals
from jaxset._quadratic.singular import could_hide_a_slope, null_space_step
from jaxset._search import greedy
from jaxset._search.greedy import Iterate, Targets
from jaxset._solution import OPEN


class Tile(NamedTuple):
    problem: Problem
    limits: Limits
    setup: Setup
    rows: Rows


class State(NamedTuple):
    """What one round hands to the next."""

    point: Point
    progress: Progress
    history: History


class Search(NamedTuple):
    """A round's search, ready for its first row."""

    targets: Targets
    iterate: Iterate
    live: Array


def _targets(tile: Tile, state: State, h: Array, margin: Array) -> Targets:
    problem, limits, setup, rows = tile
    # A zero row that holds to within the tolerance is no constraint.
    idle = (rows.norm == 0) & (rows.breach(-rows.h, None) <= limits.tol)
    target = jnp.where(idle, 0, h * rows.weight)
    cap = None
    if rows.penalty is not None:
        cap = rows.penalty / rows.weight * _scale(tile, state)
    most = greedy.step_limit(len(problem.q)) + (0 if cap is None else 4 * rows.layout.ineq)
    last_step = jnp.minimum(state.progress.steps + most, limits.max_steps)
    margin = jnp.where(rows.h < jnp.inf, margin * rows.weight, 0)
    return lanes.widen(Targets(target, margin, cap, last_step), state.point.x.shape[-1])


def _scale(tile: Tile, state: State) -> Array | float:
    return objective_scale(tile.problem, tile.setup.metric, state.history.length)


def _on_its_space(
    tile: Tile, state: State, table: tables.Table, slope: Array, sides: Array
) -> Iterate:
    """The minimiser with the table's rows as equalities, given the Lagrangian's gradient."""
    rows, metric, point, scale = tile.rows, tile.setup.metric, state.point, _scale(tile, state)
    down, change = tables.descend(table, metric, scale * slope)
    x, longest = point.x + from_distance(metric, down), lanes.largest(down)
    x, pull, longest = tables.tighten(
        table, metric, rows._replace(h=sides), x, jnp.zeros_like(x), longest
    )
    if metric is not None:
        pull = conditions.without_noise(pull, 0, proximal_force(metric, x))
    change = conditions.without_noise(
        change + pull, 0, greedy.rounding_of(None, lanes.largest(change))
    )
    held = tables.gather(table, point.multipliers / rows.weight) * scale + change
    noise = greedy.rounding_of(metric, longest)
    return greedy.begin(x, table, held, point.saturated, noise, state.progress.steps)


def _restart(
    rows: Rows, state: State, gradient: Gradient, balance: Residual
) -> tuple[Point, Array]:
    """The part of a point that a round should build on, and the Lagrangian's gradient there."""
    point, progress, history = state
    saturated = None if point.saturated is None else point.saturated & ~history.has_ray
    # A blocked search may have run its multipliers up to any size. They are cheap to find again.
    keep = ~history.has_ray & (progress.blocker < 0) & lanes.every(jnp.isfinite(balance.value))
    multipliers = jnp.where(keep if saturated is None else keep | saturated, point.multipliers, 0)
    slope = gradient.value if saturated is None else gradient.value + rows.force(multipliers)
    slope = jnp.where(keep, balance.significant, jnp.where(history.has_ray, 0, slope))
    return Point(point.x, multipliers, point.active & ~history.has_ray, saturated), slope


def begin(tile: Tile, state: State, residuals: Residuals) -> tuple[State, Search]:
    """Begin at the minimiser over the affine space of a point's active set."""
    problem, limits, setup, rows = tile
    (_, progress, history), (excess, gradient, balance), metric = state, residuals, setup.metric
    point, slope = _restart(rows, state, gradient, balance)
    live = progress.status == OPEN
    point = lanes.choose(live, point, state.point)
    wanted = point.active & ~rows.equality & live
    table = tables.load(setup.table(point.x), metric, rows.unit, wanted, len(point.x))
    # Chasing a gradient that is all rounding would send x wandering along flat directions.
    settled = conditions.is_stationary(balance, 0.25) & (progress.blocker < 0)
    x, no_flat_slope = point.x, jnp.zeros_like(live)
    if metric is not None and problem.P is not None:
        singular = live & metric.singular & ~history.has_ray & progress.converged
        moved = null_space_step(problem, metric, rows, table, point, excess, balance, singular)
        # A slope that many rounds have failed to follow to its end is that of a slight curvature.
        slight = (
            moved.ends & (history.stalls > 2) & ~could_hide_a_slope(problem, metric, x, 2.0**-4)
        )
        no_flat_slope = singular & (~moved.slopes | slight)
        settled &= ~moved.slopes | no_flat_slope
        jump = jnp.where(settled, 0, moved.step)
        x, slope = x + jump, slope + lanes.matvec(problem.P, jump)
        ray = jnp.where(moved.is_ray, moved.ray, history.ray)
        history = history._replace(ray=ray, has_ray=history.has_ray | moved.is_ray)
        live &= ~moved.is_ray
    state = State(point, progress._replace(no_flat_slope=no_flat_slope), history)

    margin = excess.allowed * jnp.minimum(default_tol(x.dtype) / limits.tol, 1) / 8
    margin = jnp.where(rows.equality, 0.75 * excess.allowed, margin)
    sides = rows.h + jnp.clip(history.shift, -0.75 * excess.allowed, 0.75 * excess.allowed)
    targets = _targets(tile, state, sides, margin)
    slope = jnp.where(settled, 0, slope)
    iterate = _on_its_space(tile, state._replace(point=point._replace(x=x)), table, slope, sides)
    if metric is not None:
        # Feasibility is settled near the origin, where the tolerances are tight.
        iterate = iterate._replace(x=jnp.where(moved.is_ray, 0, iterate.x))
    iterate = greedy.restore_dual_feasibility(rows, metric, targets, iterate, live)
    return state, Search(targets, iterate, live)


def _without_noise(
    tile: Tile, state: State, iterate: Iterate, multipliers: Array, scale: Array
) -> tuple[Array, Array]:
    """x and the multipliers, with zeros for the entries that should be zero."""
    (old, progress, history), x = state, iterate.x
    x_noise, force_noise = greedy.noise_in(tile.setup.metric, iterate)
    force_noise = jnp.where(old.multipliers == 0, force_noise, 0)
    # At a degenerate point each round's noise breeds the next's. Now and then it is all cleared,
    # but not in most rounds, since the answer may have entries that are as small.
    sweep, stalls = default_tol(x.dtype) / 4, history.stalls
    x_noise = jnp.maximum(x_noise, jnp.where(stalls == 6, sweep * lanes.largest(x), 0))
    swept = sweep * lanes.largest(multipliers / scale)
    force_noise = jnp.maximum(force_noise, jnp.where((stalls == 2) | (stalls == 6), swept, 0))
    # Noise that only shrinks would in the end pass the check by underflowing.
    floor = jnp.where(progress.rounds > 3, near_underflow(x.dtype), 0).astype(x.dtype)
    x_noise, force_noise = jnp.maximum(x_noise, floor), jnp.maximum(force_noise, floor)
    # At a cone's tip all of x is noise, which moves from entry to entry as it shrinks.
    cancelled = conditions.without_noise(lanes.largest(x), lanes.largest(old.x), 0) == 0
    x_noise = jnp.where(cancelled & (progress.rounds > 3), lanes.largest(x), x_noise)
    # A proximal step trades an error in x for a smaller one in the multipliers, and back again.
    moved = lanes.largest(x - old.x) + lanes.largest((multipliers - old.multipliers) / scale)
    # A round that changes the set is only refining too, if the rounds have stalled.
    refines = (iterate.steps == progress.steps) | (stalls % 4 > 1)
    moved = jnp.where(refines & (progress.rounds > 1), moved, 0)
    before = jnp.maximum(jnp.abs(old.multipliers), moved * scale)
    moved = jnp.minimum(moved, lanes.largest(x))
    return (
        conditions.without_noise(x, jnp.maximum(jnp.abs(old.x), moved), x_noise),
        conditions.without_noise(multipliers, before, force_noise * scale),
    )


def _read(tile: Tile, state: State, iterate: Iterate) -> Point:
    """The iterate in the caller's units, with its bounds met exactly."""
    problem, rows = tile.problem, tile.rows
    # The least positive number marks a held row whose multiplier is zero.
    mark = jnp.finfo(iterate.x.dtype).tiny
    least = jnp.where(rows.layout.is_equality(iterate.table.rows), -jnp.inf, 0).astype(mark.dtype)
    held = jnp.maximum(iterate.multipliers, least)
    held = tables.scatter(iterate.table, jnp.where(jnp.abs(held) <= mark, mark, held), len(rows.h))
    active, scale = held != 0, rows.weight / _scale(tile, state)
    multipliers = jnp.where(held == mark, 0, held * scale)
    x, multipliers = _without_noise(tile, state, iterate, multipliers, scale)
    if iterate.saturated is not None and rows.penalty is not None:
        multipliers = jnp.minimum(multipliers, rows.penalty)
        multipliers = jnp.where(iterate.saturated, rows.penalty, multipliers)
    finite = lanes.every(jnp.isfinite(iterate.x))
    x = conditions.onto_bounds(problem, rows, x, active)
    point = Point(x, multipliers, active, iterate.saturated)
    return lanes.choose(finite, point, jax.tree.map(jnp.zeros_like, point))


def end(tile: Tile, state: State, iterate: Iterate) -> State:
    """The state at the end of a round's search."""
    old = state.progress
    progress = old._replace(
        steps=iterate.steps,
        rounds=old.rounds + 1,
        blocker=iterate.blocker,
        converged=(iterate.entering < 0) & (iterate.blocker < 0),
        no_flat_slope=old.no_flat_slope & (iterate.steps == old.steps),
    )
    point = lanes.choose(old.status == OPEN, _read(tile, state, iterate), state.point)
    return State(point, progress, state.history)


def one_round(
    problem: Problem, limits: Limits, metric: Metric | None, point: Point, margin: Array
) -> tuple[Point, Array]:
    """Search from a point at the origin, and say whether the search converged. Nothing is checked.

    This is for a caller whose own iteration refines the answer. The metric must be that of P.
    """
    rows = stack(problem)
    tile, live = Tile(problem, limits, Setup(metric, None), rows), jnp.ones_like(point.x[0], bool)
    wanted, most = point.active | rows.equality, len(point.x) + rows.layout.eq
    table = tables.load(tile.setup.table(point.x), metric, rows.unit, wanted, most)
    held = tables.scatter(table, jnp.ones_like(point.x), len(rows.h)) > 0
    forces = jnp.where(held, point.multipliers, 0)
    if point.saturated is not None and rows.penalty is not None:
        forces = jnp.where(point.saturated, rows.penalty, forces)
    state = State(point._replace(multipliers=forces), *diagnosis.begin(point))
    iterate = _on_its_space(tile, state, table, problem.q + rows.force(forces), rows.h)
    targets = _targets(tile, state, rows.h, margin)
    iterate = greedy.restore_dual_feasibility(rows, metric, targets, iterate, live)
    state = end(tile, state, greedy.search(rows, metric, targets, iterate, live))
    return state.point, state.progress.converged
