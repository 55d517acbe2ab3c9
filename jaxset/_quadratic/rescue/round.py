"""One round of the greedy order on a tile: how its search begins, and how its end is read.

A round starts afresh from a point's active set and from residuals on the caller's data. That one
step is the cold start, the warm start, iterative refinement, and the next proximal step for a
singular P.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes
from jaxset._problem import check
from jaxset._problem.check import Residuals
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import Job
from jaxset._problem.tolerances import default_tol, near_underflow
from jaxset._quadratic.rescue.diagnosis import State
from jaxset._quadratic.rescue.singular import could_hide_a_slope, null_space_step
from jaxset._search import greedy
from jaxset._search.greedy import Iterate, Search
from jaxset._solution import OPEN

_REACH = 256  # an LP's proximal step is this many times its x so far, so one usually ends it


def _scale(job: Job, state: State) -> Array | float:
    """The factor on the objective that makes it the metric's own."""
    metric, slope = job.factors.metric, lanes.largest(job.problem.q)
    if metric is None:
        return 1.0
    linear = _REACH * state.length / jnp.where(slope > 0, slope, 1)
    return jnp.where(metric.size > 0, 1 / metric.size, linear)


def _restart(problem: Problem, state: State, found: Residuals) -> tuple[Point, Array]:
    """The part of a point that a round should build on, and the Lagrangian's gradient there."""
    point, (_, gradient, balance) = state.point, found
    sides = jnp.where(state.has_ray, 0, point.sides)
    # A blocked search may have run its multipliers up to any size. They are cheap to find again.
    keep = ~state.has_ray & (state.blocker < 0) & lanes.every(jnp.isfinite(balance.value))
    multipliers = jnp.where(keep, point.multipliers, problem.paid(sides))
    slope = gradient.value if problem.cap is None else gradient.value + problem.force(multipliers)
    slope = jnp.where(keep, balance.significant, jnp.where(state.has_ray, 0, slope))
    return Point(point.x, multipliers, sides), slope


def _search(job: Job, state: State, allowed: Array) -> tuple[Problem, Search]:
    """The search, and the problem with its conflicting rows moved apart."""
    problem, most = job.problem, 0.75 * allowed
    margin = allowed * jnp.minimum(default_tol(allowed.dtype) / job.tol, 1) / 8
    margin = jnp.where(lanes.positions(margin) < problem.layout.eq, most, margin)
    shift = jnp.clip(state.shift, -most, most)
    problem = problem._replace(low=problem.low + shift, high=problem.high + shift)
    search = greedy.search_of(job._replace(problem=problem), margin, _scale(job, state))
    last_step = jnp.minimum(state.steps + greedy.step_limit(problem), job.max_steps)
    return problem, search._replace(last_step=last_step)


def one_round(job: Job, state: State, found: Residuals) -> State:
    """Search from the minimiser over the affine space of a point's set."""
    problem, metric, balance = job.problem, job.factors.metric, found.balance
    if metric is not None:
        # A flat slope of rounding's size has to stay somewhere, and only large sums can afford it.
        afforded = jnp.where(metric.singular & (state.stalls > 2), balance.allowed / 2, 0)
        balance = balance._replace(rounding=jnp.fmax(balance.rounding, afforded))
        found = found._replace(balance=balance)
    (point, slope), live = _restart(problem, state, found), state.status == OPEN
    point = lanes.choose(live, point, state.point)
    shifted, search = _search(job, state, found.excess.allowed)
    table = greedy.loaded(job, search, point.held & live)
    # Chasing a gradient that is all rounding would send x wandering along flat directions.
    settled = check.is_stationary(found.balance, 0.25) & (state.blocker < 0)
    x, no_flat_slope = point.x, jnp.zeros_like(live)
    if metric is not None:
        singular = live & metric.singular & ~state.has_ray & state.converged
        moved = null_space_step(problem, metric, table, point, found, singular)
        # A slope that many rounds have failed to follow to its end is that of a slight curvature.
        slight = moved.ends & (state.stalls > 2) & ~could_hide_a_slope(problem, metric, x, 1 / 16)
        no_flat_slope = singular & (~moved.slopes | slight)
        settled &= ~moved.slopes | no_flat_slope
        jump = jnp.where(settled, 0, moved.step)
        x, slope = x + jump, slope + problem.curved(jump)
        ray = jnp.where(moved.is_ray, moved.ray, state.ray)
        state = state._replace(ray=ray, has_ray=state.has_ray | moved.is_ray)
        live &= ~moved.is_ray

    slope, scale = jnp.where(settled, 0, slope), _scale(job, state)
    iterate = greedy.on_its_space(shifted, metric, table, point._replace(x=x), slope, scale)
    iterate = iterate._replace(steps=state.steps)
    if metric is not None:
        # Feasibility is settled near the origin, where the tolerances are tight.
        iterate = iterate._replace(x=jnp.where(moved.is_ray, 0, iterate.x))
    iterate = greedy.run(search, greedy.restore_dual_feasibility(search, iterate, live), live)
    new = _read(job, state._replace(point=point), iterate)
    return state._replace(
        point=lanes.choose(state.status == OPEN, new, point),
        steps=iterate.steps,
        rounds=state.rounds + 1,
        blocker=iterate.blocker,
        blocker_side=iterate.moved,
        converged=(iterate.entering < 0) & (iterate.blocker < 0),
        no_flat_slope=no_flat_slope & (iterate.steps == state.steps),
    )


def _read(job: Job, state: State, iterate: Iterate) -> Point:
    """The iterate in the caller's units, on its bounds, and with zeros where they should be."""
    old, scale = state.point, _scale(job, state)
    x, multipliers, sides = greedy.point_of(job.problem, iterate, scale)
    scale = job.problem.weight / scale
    x_noise, force_noise = greedy.noise_in(job.factors.metric, iterate)
    force_noise = jnp.where(old.multipliers == 0, force_noise, 0)
    # At a degenerate point each round's noise breeds the next's. Now and then it is all cleared,
    # but not in most rounds, since the answer may have entries that are as small.
    sweep, stalls = default_tol(x.dtype) / 4, state.stalls
    x_noise = jnp.maximum(x_noise, jnp.where(stalls == 6, sweep * lanes.largest(x), 0))
    swept = sweep * lanes.largest(multipliers / scale)
    force_noise = jnp.maximum(force_noise, jnp.where((stalls == 2) | (stalls == 6), swept, 0))
    # Noise that only shrinks would in the end pass the check by underflowing.
    floor = jnp.where(state.rounds > 3, near_underflow(x.dtype), 0).astype(x.dtype)
    x_noise, force_noise = jnp.maximum(x_noise, floor), jnp.maximum(force_noise, floor)
    # At a cone's tip all of x is noise, which moves from entry to entry as it shrinks.
    cancelled = check.without_noise(lanes.largest(x), lanes.largest(old.x), 0) == 0
    x_noise = jnp.where(cancelled & (state.rounds > 3), lanes.largest(x), x_noise)
    # A proximal step trades an error in x for a smaller one in the multipliers, and back again.
    moved = lanes.largest(x - old.x) + lanes.largest((multipliers - old.multipliers) / scale)
    # A round that changes the set is only refining too, if the rounds have stalled.
    refines = (iterate.steps == state.steps) | (stalls % 4 > 1)
    moved = jnp.where(refines & (state.rounds > 1), moved, 0)
    before = jnp.maximum(jnp.abs(old.multipliers), moved * scale)
    moved = jnp.minimum(moved, lanes.largest(x))
    x = check.without_noise(x, jnp.maximum(jnp.abs(old.x), moved), x_noise)
    multipliers = check.without_noise(multipliers, before, force_noise * scale)
    point = check.in_range(job.problem, Point(x, multipliers, sides))
    finite = lanes.every(jnp.isfinite(iterate.x))
    return lanes.choose(finite, point, jax.tree.map(jnp.zeros_like, point))
