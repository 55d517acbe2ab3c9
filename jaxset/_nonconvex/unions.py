"""Minimise over a union of convex pieces, or over its complement.

Both are searched as convex *cells* in groups. A union is one group, whose cells are its pieces. The
outside of a piece is the union of the half-spaces beyond its rows, so a complement has one such
group for each piece, and its points lie in some cell of every group.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine.line import size
from jaxset._affine.space import space_of
from jaxset._batch.staging import several, shaped
from jaxset._batch.tiles import each_problem
from jaxset._derivative.rule import attach
from jaxset._nonconvex.answers import Answer, best_distinct, is_fatal
from jaxset._nonconvex.goals import Goal
from jaxset._problem import stacked
from jaxset._problem.data import Problem
from jaxset._problem.options import Options
from jaxset._problem.rows import Layout
from jaxset._problem.tolerances import default_tol, eps
from jaxset._quadratic.dense import solution_like
from jaxset._solution import Solution, Status, has_point


def half_spaces(piece: Problem) -> tuple[Array, Array]:
    """One piece as rows C x <= h of length 1. A row that says nothing has an infinite h."""
    C, h = stacked.matrix(piece), stacked.sides(piece)
    if piece.A is not None and piece.b is not None:
        C, h = jnp.concatenate([C, -piece.A]), jnp.concatenate([h, -piece.b])
    real = (C != 0).any(1) & jnp.isfinite(h)
    norms = stacked.norm(jnp.where(real[:, None], C, 1))
    idle = jnp.where(h >= 0, jnp.inf, jnp.where(h < 0, -jnp.inf, jnp.nan))
    return C / norms[:, None], jnp.where(real, jnp.where(real, h, 0) / norms, idle)


def cells_of(pieces: Problem, negated: bool) -> Problem:
    """With leading axes for the group and the cell."""
    if not negated:
        return jax.tree.map(lambda a: a[None], pieces)
    C, h = jax.vmap(half_spaces)(pieces)
    return Problem(jnp.zeros_like(C), G=-C[:, :, None], h=-h[:, :, None])


def _near(cells: Problem, x: Array) -> Array:
    """Which cells contain a point, to within the tolerance of a solve."""
    x = jnp.broadcast_to(x, cells.q.shape)
    excess = stacked.breach(cells, stacked.excess(cells, x), None)
    allowed = 2 * default_tol(x.dtype) * stacked.row_scales(cells, x)
    return (excess - allowed <= 0).all(-1) & jnp.isfinite(x).all(-1)


def holds(cells: Problem, x: Array, tol: Any = None) -> Array:
    """Which cells contain a point. The distance from the origin earns only its own rounding."""
    x, norms = jnp.broadcast_to(x, cells.q.shape), stacked.norms(cells)
    excess = stacked.breach(cells, stacked.excess(cells, x), None)
    if tol is not None:
        return (excess - tol * norms <= 0).all(-1) & jnp.isfinite(x).all(-1)
    extent = jnp.where(jnp.isfinite(excess / norms), jnp.abs(excess / norms), 0).max(initial=1)
    allowed = 2 * eps(x.dtype) * stacked.row_scales(cells, x)
    allowed += 2 * default_tol(x.dtype) * extent * jnp.where(norms > 0, norms, 1)
    return (excess - allowed <= 0).all(-1) & _near(cells, x[0, 0])


def _onto_active_rows(cell: Problem, found: Solution) -> Solution:
    """Meet them, and any that x is just beyond, to rounding, which is more than the check asks."""
    held = stacked.join_active(Layout.of(cell, -1), found.active)
    held |= stacked.excess(cell, found.x) > 0
    x = stacked.clip(cell, space_of(cell, held).nearest(found.x)) if len(held) else found.x
    return dataclasses.replace(found, x=jnp.where(found.ok & _near(cell, x), x, found.x))


def _search(
    goal: Goal, cells: Problem, options: Options, count: int | None
) -> tuple[Solution, Array]:
    """The convex solutions of the best cells, with the status of the whole, and their places."""
    groups = cells.q.shape[0]
    flat = jax.tree.map(lambda a: lax.collapse(a, 0, 2), cells)
    found = jax.vmap(lambda cell: goal.solve(cell, goal.start, options))(flat)
    values, gradients = jax.vmap(goal.__call__)(found.x)
    values = jnp.where(has_point(found.status) & jnp.isfinite(values), values, jnp.inf)
    slack = 2 * default_tol(values.dtype) * (jnp.abs(values) + size(gradients) * size(found.x))
    slack = jnp.where(jnp.isfinite(slack), slack, 0)
    floors = jnp.where(found.status == Status.UNBOUNDED, -jnp.inf, values).reshape(groups, -1)

    def is_minimum(x: Array, value: Array, group: Array) -> Array:
        around = _near(cells, x)
        return around.any(1).all() & ~(around[group] & (floors[group] < value)).any()

    valid = values < jnp.inf
    if groups > 1 or count is not None:
        group = jnp.arange(len(values)) // floors.shape[1]
        valid &= lax.map(lambda a: is_minimum(*a), (found.x, values - slack, group), batch_size=64)
    length = size(jnp.where(valid[:, None], found.x - found.x[jnp.argmin(values)], 0)).max()
    places = best_distinct(jnp.where(valid, values, jnp.inf), found.x, length, count or 1)
    status = jnp.where(places >= 0, found.status[places], Status.INFEASIBLE)

    failed = jnp.where(found.status == Status.INFEASIBLE, 0, found.status)
    if count is None:
        # Every point lies in some cell of each group, so one solved group can prove the answer.
        solved = (failed == 0).reshape(floors.shape).all(1)
        proven = (solved & (floors.min(1) >= jnp.where(valid, values - slack, jnp.inf).min())).any()
        unproven = jnp.where(failed.max() >= Status.MAX_STEPS, failed.max(), Status.INACCURATE)
        status = jnp.where(proven, status, unproven)
    endless = found.status == Status.UNBOUNDED
    overall = jnp.where(is_fatal(found.status), found.status, 0).max()
    overall = jnp.where((overall == 0) & endless.any() & (count is None), Status.UNBOUNDED, overall)
    places = jnp.where(
        overall == Status.UNBOUNDED,
        jnp.argmax(endless),
        jnp.where(places >= 0, places, jnp.argmin(values)),
    )
    chosen = jax.tree.map(lambda a: a[places], found)
    totals = jax.tree.map(
        lambda a: jnp.broadcast_to(a.sum(dtype=a.dtype), places.shape), found.stats
    )
    status = jnp.where(overall > 0, overall, status).astype(found.status.dtype)
    return dataclasses.replace(chosen, value=values[places], status=status, stats=totals), places


def solve(
    goal: Goal, pieces: Problem, negated: bool, options: Options, count: int | None
) -> Answer:
    """The global minimum, or the `count` best local ones, along a leading axis."""
    cells = cells_of(pieces, negated)
    entries = 16 * sum(leaf.size for leaf in jax.tree.leaves(cells))
    inputs = lax.stop_gradient((goal, cells, options.for_a_part()))
    like = several((solution_like(cells), shaped(jnp.int32)), count or 1)
    found, places = each_problem(lambda inputs: _search(*inputs, count), inputs, like, entries)

    def with_derivatives(found: Solution, place: Array) -> Answer:
        group, index = jnp.divmod(place, cells.q.shape[1])
        cell = jax.tree.map(lambda a: a[group, index], cells)
        face = jnp.where(found.active.ineq.any(), group, -1) if negated else index
        found = attach(
            cell, _onto_active_rows(lax.stop_gradient(cell), found), options.smoothing, goal
        )
        return Answer(found.x, found.value, found.status, face, found.ray, found.stats)

    return jax.vmap(with_derivatives)(found, places)
