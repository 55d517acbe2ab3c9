"""Between rounds: why a problem has not passed, and whether to go on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import table as tables
from jaxset._batch import lanes
from jaxset._problem.data import Limits, Problem
from jaxset._problem.rows import Rows
from jaxset._problem.tolerances import dependence, eps
from jaxset._quadratic import check
from jaxset._quadratic.check import Point, Residual
from jaxset._solution import OPEN, Status

_MOST_STALLS = 8
_MOST_ROUNDS = 1000


class Progress(NamedTuple):
    status: Array
    steps: Array
    rounds: Array
    blocker: Array  # the row that stopped the last search, or -1
    converged: Array  # whether the last search ended with no row breached
    convex: Array


class History(NamedTuple):
    """What the rounds after the first have learned."""

    shift: Array  # added to h, to part rows that conflict by less than the tolerance
    certificate: Array
    ray: Array
    has_ray: Array  # from then on the only question is whether a feasible point exists
    length: Array  # of the largest x so far, and at least 1
    least_error: Array
    least_value: Array
    stalls: Array  # rounds since either of those fell


def begin(point: Point, convex: Array) -> tuple[Progress, History]:
    zero = jnp.zeros_like(point.x[0])
    count, no = zero.astype(jnp.int32), zero != 0
    progress = Progress(
        count + OPEN, count, count, zero.astype(lanes.index_dtype(zero)) - 1, no, convex
    )
    per_row, ray = jnp.zeros_like(point.multipliers), jnp.zeros_like(point.x)
    return progress, History(
        per_row, per_row, ray, no, zero + 1, zero + jnp.inf, zero + jnp.inf, count
    )


def _close(progress: Progress, where: Array, status: Status) -> Progress:
    return progress._replace(
        status=jnp.where((progress.status == OPEN) & where, status, progress.status)
    )


def _conflict(rows: Rows, point: Point, excess: Array, blocker: Array) -> Array:
    """Weights on the blocker and the active rows under which their normals cancel.

    P has no say in this, so the table is built without it, which keeps P's conditioning out of the
    certificate.
    """
    blocked, count = blocker >= 0, rows.h.shape[0]
    table = tables.load(
        tables.empty(point.x, None), None, rows.unit, point.active & blocked, len(point.x)
    )
    sign = jnp.where(rows.layout.is_equality(blocker) & (lanes.take(excess, blocker) < 0), -1, 1)
    weights = jnp.where(lanes.positions(excess) == blocker, sign, jnp.zeros_like(excess))

    def cancel(_: Array, weights: Array) -> Array:
        change = tables.descend(table, None, lanes.vecmat(weights, rows.unit))[1]
        return weights + tables.scatter(table, change, count)

    weights = lax.fori_loop(0, 2, cancel, weights)
    usable = jnp.where(rows.equality, jnp.abs(weights), weights)
    keep = usable > dependence(excess.dtype) / 8 * lanes.largest(weights)
    if rows.penalty is not None:
        keep &= rows.penalty == jnp.inf
    return jnp.where(keep, weights * rows.weight, 0)


def _share_conflict(
    rows: Rows, weights: Array, excess: Residual, shift: Array, blocker: Array
) -> Array:
    """Share a conflict that is too small to matter among its rows, by their tolerances."""
    used = weights != 0
    shift = jnp.clip(shift, -0.75 * excess.allowed, 0.75 * excess.allowed)
    gap = lanes.total(jnp.where(used, weights * (excess.value - shift), 0))
    share = gap / lanes.total(jnp.where(used, jnp.abs(weights) * excess.allowed, 0))
    share = jnp.maximum(share, 0) + jnp.where(rows.layout.is_equality(blocker), 0, 1 / 8)
    return jnp.where(used, shift + jnp.sign(weights) * share * excess.allowed, shift)


def close_failures(
    problem: Problem,
    limits: Limits,
    rows: Rows,
    point: Point,
    excess: Residual,
    progress: Progress,
    history: History,
) -> tuple[Progress, History]:
    """Close the problems that have a proven failure, or no steps left."""
    progress = _close(progress, ~check.is_valid(problem, rows), Status.INVALID_INPUT)
    progress = _close(progress, ~progress.convex, Status.NONCONVEX)

    impossible = lanes.last_true(rows.h == -jnp.inf, progress.blocker.dtype)
    blocked = (progress.status == OPEN) & (progress.blocker >= 0)

    def examine() -> tuple[Array, Array, Array]:
        blocker = jnp.where(blocked, progress.blocker, -1)
        weights = _conflict(rows, point, excess.value, blocker)
        proven = blocked & check.is_farkas(rows, weights, point.x, excess)
        return weights, proven, _share_conflict(rows, weights, excess, history.shift, blocker)

    weights, proven, shift = lax.cond(
        lanes.some(blocked), examine, lambda: (history.certificate, blocked, history.shift)
    )
    weights = jnp.where(impossible >= 0, lanes.positions(weights) == impossible, weights)
    proven = (progress.status == OPEN) & (proven | (impossible >= 0))
    history = history._replace(
        certificate=jnp.where(proven, weights / lanes.largest(weights), history.certificate),
        shift=jnp.where(blocked, shift, history.shift),
    )
    progress = _close(progress, proven, Status.INFEASIBLE)

    met = rows.breach(excess.value, None) - excess.allowed <= 0
    if rows.penalty is not None:
        met |= rows.penalty < jnp.inf
    progress = _close(progress, history.has_ray & lanes.every(met), Status.UNBOUNDED)
    cut_short = (progress.rounds > 0) & ~progress.converged & ~blocked
    return _close(
        progress, cut_short & (progress.steps >= limits.max_steps), Status.MAX_STEPS
    ), history


def restart_point(point: Point, progress: Progress, history: History) -> Point:
    """The part of a point that the next round should build on."""
    finite = lanes.every(jnp.isfinite(point.x))
    keep_set = finite & ~history.has_ray
    saturated = None if point.saturated is None else point.saturated & keep_set
    # A blocked search may have run its multipliers up to any size. They are cheap to find again.
    keep = keep_set & (progress.blocker < 0) & lanes.every(jnp.isfinite(point.multipliers))
    keep = keep if saturated is None else keep | saturated
    x = jnp.where(finite, point.x, 0)
    return Point(x, jnp.where(keep, point.multipliers, 0), point.active & keep_set, saturated)


def close_stalled(
    problem: Problem,
    rows: Rows,
    point: Point,
    excess: Residual,
    gradient: Residual,
    progress: Progress,
    history: History,
) -> tuple[Progress, History]:
    """Give up on the problems whose residuals and value have both stopped falling."""
    breach = check.breach(rows, point, excess.value)
    error = lanes.largest(jnp.where(breach > 0, breach / excess.allowed, 0))
    slope = jnp.where(gradient.value != 0, gradient.value / gradient.allowed, 0)
    error = jnp.maximum(error, jnp.where(history.has_ray, 0, lanes.largest(slope)))
    improved = (progress.rounds > 0) & (error < 0.8 * history.least_error)
    history = history._replace(least_error=jnp.where(improved, error, history.least_error))

    if problem.P is not None:
        terms = point.x * (problem.q + lanes.matvec(problem.P, point.x) / 2)
        value = lanes.total(terms)
        if point.saturated is not None:
            value += lanes.total(jnp.where(point.saturated, point.multipliers * excess.value, 0))
        rounding = 4 * eps(value.dtype) * lanes.total(jnp.abs(terms))
        lower = progress.converged & (value < history.least_value - rounding)
        improved |= lower
        history = history._replace(
            least_value=jnp.where(lower, value, history.least_value),
            length=jnp.maximum(
                history.length, jnp.where(progress.converged, lanes.largest(point.x), 0)
            ),
        )
    history = history._replace(stalls=jnp.where(improved, 0, history.stalls + 1))
    spent = (history.stalls > _MOST_STALLS) | (progress.rounds >= _MOST_ROUNDS)
    return _close(progress, spent, Status.INACCURATE), history
