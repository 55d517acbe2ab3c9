"""Minimise over a union of convex pieces, or over its complement.

Both are searched as convex *cells* in groups. A union is one group, whose cells are its pieces. The
outside of a piece is the union of the half-spaces beyond its rows, so a complement has one such
group for each piece, and its points lie in some cell of every group.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine.space import space_at
from jaxset._batch.algebra import norm, size
from jaxset._batch.staging import shaped
from jaxset._batch.tiles import each, each_problem
from jaxset._derivative.rule import attach
from jaxset._nonconvex.goals import Answer, Goal, coincide, is_fatal
from jaxset._nonconvex.queries import Union
from jaxset._problem.form import Problem, problem_of
from jaxset._problem.outcome import Method, Outcome, outcome_like
from jaxset._problem.tolerances import default_tol, eps
from jaxset._solution import Status, has_point


def half_spaces(piece: Problem) -> tuple[Array, Array]:
    """One piece as rows C x <= h of length 1. A row that says nothing has an infinite h."""
    rows, count = piece.one_sided() if piece.layout.given else piece, piece.layout.eq
    C, h = rows.matrix(), rows.high
    C, h = jnp.concatenate([C, -C[:count]]), jnp.concatenate([h, -h[:count]])
    real = (C != 0).any(1) & jnp.isfinite(h)
    norms = norm(jnp.where(real[:, None], C, 1))
    void = jnp.where(h >= 0, jnp.inf, jnp.where(h < 0, -jnp.inf, jnp.nan))
    return C / norms[:, None], jnp.where(real, jnp.where(real, h, 0) / norms, void)


def cells_of(union: Union) -> Problem:
    """With leading axes for the group and the cell."""
    if not union.negated:
        return jax.tree.map(lambda a: a[None], union.pieces)
    C, h = jax.vmap(half_spaces)(union.pieces)
    cells = problem_of(jnp.zeros_like(C), G=-C[:, :, None], h=-h[:, :, None])
    return jax.tree.map(lambda a: jnp.broadcast_to(a, h.shape + a.shape[2:]), cells)


def _measures(cells: Problem, x: Array) -> tuple[Array, Array, Array]:
    """Each row's excess at a point, what that is measured against, and the row's norm."""

    def one(cell: Problem) -> tuple[Array, Array, Array]:
        cell = cell.measured()
        return cell.violation(cell.C_times(x)), cell.scales(x), cell.norm

    return each(one, cells.q.ndim - 1, cells)


def _near(cells: Problem, x: Array) -> Array:
    """Which cells contain a point, to within the tolerance of a solve."""
    excess, scales, _ = _measures(cells, x)
    return (excess - 2 * default_tol(x.dtype) * scales <= 0).all(-1) & jnp.isfinite(x).all()


def holds(cells: Problem, x: Array, tol: Any = None) -> Array:
    """Which cells contain a point. The distance from the origin earns only its own rounding."""
    excess, scales, norms = _measures(cells, x)
    if tol is not None:
        return (excess - tol * norms <= 0).all(-1) & jnp.isfinite(x).all()
    ends = jnp.abs(excess / norms)
    extent = jnp.where(jnp.isfinite(ends), ends, 0).max(initial=1)
    allowed = 2 * eps(x.dtype) * scales
    allowed += 2 * default_tol(x.dtype) * extent * jnp.where(norms > 0, norms, 1)
    return (excess - allowed <= 0).all(-1) & _near(cells, x)


def _onto_active_rows(cell: Problem, found: Outcome) -> Outcome:
    """Meet them, and any that x is just beyond, to rounding, which is more than the check asks."""
    activity = cell.C_times(found.x)
    sides = jnp.where(cell.violation(activity) > 0, cell.facing(activity), found.point.sides)
    x = cell.clip(space_at(cell, sides).nearest(found.x))
    x = jnp.where(found.ok & _near(cell, x), x, found.x)
    return found._replace(point=found.point._replace(x=x))


def _best_distinct(values: Array, points: Array, length: Array, count: int) -> Array:
    """The places of the least values whose points differ, best first, and then -1."""

    def pick(values: Array, _: None) -> tuple[Array, Array]:
        best = jnp.argmin(values)
        same = coincide(points, points[best], length) | (jnp.arange(len(values)) == best)
        return jnp.where(same, jnp.inf, values), jnp.where(values[best] < jnp.inf, best, -1)

    return lax.scan(pick, values, length=count)[1]


def _search(goal: Goal, cells: Problem, count: int | None) -> tuple[Outcome, Array, Array]:
    """The convex outcomes of the best cells, with the whole's status, values and places."""
    groups = cells.q.shape[0]
    flat = jax.tree.map(lambda a: lax.collapse(a, 0, 2), cells)
    found = jax.vmap(lambda cell: goal.solve(cell, goal.start))(flat)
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
    places = _best_distinct(jnp.where(valid, values, jnp.inf), found.x, length, count or 1)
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
    places = jnp.where(places >= 0, places, jnp.argmin(values))
    places = jnp.where(overall == Status.UNBOUNDED, jnp.argmax(endless), places)
    chosen = jax.tree.map(lambda a: a[places], found)
    totals = jax.tree.map(lambda a: jnp.full_like(places, a.sum(), a.dtype), found.stats)
    status = jnp.where(overall > 0, overall, status).astype(found.status.dtype)
    return chosen._replace(status=status, stats=totals), values[places], places


def solve(goal: Goal, union: Union, smoothing: Any, count: int | None) -> Answer:
    """The global minimum, or the `count` best local ones, along a leading axis."""
    cells = cells_of(union)
    entries = 16 * sum(leaf.size for leaf in jax.tree.leaves(cells))
    inputs = lax.stop_gradient((goal, cells))
    like = outcome_like(cells), shaped(cells.q.dtype), shaped(jnp.int32)
    like = jax.tree.map(lambda a: shaped(a.dtype, count or 1, *a.shape), like)
    found = each_problem(lambda inputs: _search(*inputs, count), inputs, like, entries)

    def with_derivatives(found: Outcome, value: Array, place: Array) -> Answer:
        group, index = jnp.divmod(place, cells.q.shape[1])
        cell = jax.tree.map(lambda a: a[group, index], cells)
        face = jnp.where(found.point.held.any(), group, -1) if union.negated else index
        found = _onto_active_rows(lax.stop_gradient(cell), found)
        known = attach(cell, found, value, smoothing, Method("auto"), goal)
        return Answer(known.x, known.value, found.status, face, found.ray, found.stats)

    return jax.vmap(with_derivatives)(*found)
