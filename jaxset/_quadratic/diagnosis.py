"""Between rounds: whether a problem has a status, why it has none, and whether to go on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import table as tables
from jaxset._affine.metric import Metric
from jaxset._batch import lanes
from jaxset._problem import conditions
from jaxset._problem.conditions import Gradient, Point, Residual
from jaxset._problem.data import Limits, Problem
from jaxset._problem.rows import Rows
from jaxset._problem.tolerances import dependence, eps, resolution
from jaxset._solution import OPEN, Status

_MOST_STALLS = 16
_MOST_ROUNDS = 1000


Residuals = tuple[Residual, Gradient, Residual]  # of the rows, the objective and the Lagrangian


class Progress(NamedTuple):
    status: Array
    steps: Array
    rounds: Array
    blocker: Array  # the row that stopped the last search, or -1
    converged: Array  # whether the last search ended with no row breached
    no_flat_slope: Array  # whether its set is known to have no flat direction that slopes


class History(NamedTuple):
    """What the rounds so far have learned."""

    shift: Array  # added to h, to part rows that conflict by less than the tolerance
    yielding: Array  # which of those rows get a leeway
    certificate: Array
    ray: Array
    has_ray: Array  # from then on the only question is whether a feasible point exists
    unit: Array  # the caller's unit of length
    length: Array  # of the largest x so far
    least_error: Array
    least_value: Array
    stalls: Array  # rounds since either of those fell


def begin(point: Point, unit: Array | float = 1.0) -> tuple[Progress, History]:
    zero = jnp.zeros_like(point.x[0])
    count, no, none = zero.astype(jnp.int32), zero != 0, zero.astype(lanes.index_dtype(zero)) - 1
    by_row, ray, endless = (
        jnp.zeros_like(point.multipliers),
        jnp.zeros_like(point.x),
        zero + jnp.inf,
    )
    unit = zero + unit
    history = History(by_row, by_row != 0, by_row, ray, no, unit, unit, endless, endless, count)
    return Progress(count + OPEN, count, count, none, no, no), history


def close(progress: Progress, where: Array, status: Status) -> Progress:
    return progress._replace(
        status=jnp.where((progress.status == OPEN) & where, status, progress.status)
    )


def _has_negative_diagonal(problem: Problem) -> Array | bool:
    """Whether some variable's curvature is negative, and counts over the width of its bounds.

    For a variable in no row, only that width tells a small unit from a rounding error.
    """
    if problem.P is None or problem.lb is None or problem.ub is None:
        return False
    diagonal, width = lanes.diagonal_of(problem.P), problem.ub - problem.lb
    bend = jnp.where(width < jnp.inf, diagonal * width * width, 0)
    rise = jnp.where(width < jnp.inf, jnp.abs(bend) + jnp.abs(problem.q) * width, diagonal)
    return ~lanes.every(~(bend < -4 * len(bend) * eps(bend.dtype) * lanes.largest(rise)))


def close_by_data(
    problem: Problem, metric: Metric | None, rows: Rows, progress: Progress, history: History
) -> tuple[Progress, History]:
    """Close the problems that need no search."""
    progress = close(progress, ~conditions.is_valid(problem, rows), Status.INVALID_INPUT)
    if metric is not None:
        concave = ~metric.convex | _has_negative_diagonal(problem)
        progress = close(progress, concave, Status.NONCONVEX)
    impossible = lanes.last_true(rows.h == -jnp.inf, progress.blocker.dtype)
    certificate = (lanes.positions(history.certificate) == impossible) & (progress.status == OPEN)
    history = history._replace(certificate=certificate.astype(rows.h.dtype))
    return close(progress, impossible >= 0, Status.INFEASIBLE), history


def with_leeway(
    excess: Residual, yielding: Array, tol: Array, rows: Rows, x: Array, unit: Array
) -> Residual:
    """Allow more to the rows that yield, in case their terms are all but zero.

    That follows the x in hand, since the one that met the conflict may have been far larger.
    """
    size, sides = lanes.largest(x), jnp.where(rows.h < jnp.inf, rows.h * rows.weight, 0)
    least = unit * resolution(jnp.minimum(size / unit, 1), (size + lanes.largest(sides)) / unit)
    leeway = jnp.where(yielding, tol * rows.norm * least, 0)
    return excess._replace(allowed=excess.allowed + leeway)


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
        normal = lanes.vecmat(weights, rows.unit)
        terms = lanes.vecmat(jnp.abs(weights), jnp.abs(rows.unit))
        normal = conditions.without_noise(normal, 0, eps(normal.dtype) * terms)
        change = tables.scatter(table, tables.descend(table, None, normal)[1], count)
        noise = dependence(excess.dtype) / 8 * lanes.largest(change)
        return conditions.without_noise(weights + change, weights, noise)

    weights = lax.fori_loop(0, 3, cancel, weights)
    keep = rows.equality | (weights > 0)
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
    share = jnp.where(share > 0, share, 0) + jnp.where(rows.layout.is_equality(blocker), 0, 1 / 8)
    return jnp.where(used, shift + jnp.sign(weights) * share * excess.allowed, shift)


def examine_blocker(
    limits: Limits, rows: Rows, point: Point, excess: Residual, progress: Progress, history: History
) -> tuple[Point, Progress, History]:
    """Prove that a blocked problem is infeasible, or else clear the way for the next round."""
    blocked = (progress.status == OPEN) & (progress.blocker >= 0)

    def examine() -> tuple[Array, Progress, History]:
        blocker = jnp.where(blocked, progress.blocker, -1)
        weights = _conflict(rows, point, excess.value, blocker)
        # x is put onto its bounds afterwards, so they give way only if no other row can.
        general = (weights != 0) & (lanes.positions(weights) < rows.layout.ineq + rows.layout.eq)
        newly = (general | ((weights != 0) & lanes.every(~general))) & ~history.yielding
        widened = with_leeway(excess, newly, limits.tol, rows, point.x, history.unit)
        widened = widened._replace(allowed=jnp.where(rows.h < jnp.inf, widened.allowed, jnp.inf))
        proven = blocked & conditions.is_farkas(rows, weights, point.x, widened.allowed)
        learned = history._replace(
            certificate=jnp.where(proven, weights, history.certificate),
            shift=_share_conflict(rows, weights, widened, history.shift, blocker),
            yielding=history.yielding | newly,
        )
        # If the normals do not cancel, the blocker only seemed to depend on the active rows.
        joins = (lanes.positions(weights) == blocker) & ~conditions.cancels(rows, weights)
        closed = close(progress, proven, Status.INFEASIBLE)
        # Rows from a warm start that have no part in a conflict can spoil its proof with their
        # rounding. The last few rounds do without them.
        afresh = blocked & ~proven & (history.stalls == _MOST_STALLS - 4)
        return (point.active | joins) & ~afresh, closed, lanes.choose(blocked, learned, history)

    active, progress, history = lax.cond(
        lanes.some(blocked), examine, lambda: (point.active, progress, history)
    )
    return point._replace(active=active), progress, history


def close_stalled(
    problem: Problem,
    rows: Rows,
    point: Point,
    residuals: Residuals,
    progress: Progress,
    history: History,
) -> tuple[Progress, History]:
    """Give up on the problems whose residuals and value have both stopped falling."""
    excess, gradient, balance = residuals
    breach = conditions.breach(rows, point, excess.value)
    error = lanes.largest(jnp.where(breach > 0, breach / excess.allowed, 0))
    slope = jnp.where(balance.value != 0, balance.value / balance.allowed, 0)
    error = jnp.maximum(error, jnp.where(history.has_ray, 0, lanes.largest(slope)))
    improved = (progress.rounds > 0) & (error < 0.8 * history.least_error)
    history = history._replace(least_error=jnp.where(improved, error, history.least_error))

    if problem.P is not None:
        terms = point.x * (problem.q / 2 + gradient.value / 2)
        value = lanes.total(terms)
        if point.saturated is not None:
            value += lanes.total(jnp.where(point.saturated, point.multipliers * excess.value, 0))
        rounding = 4 * eps(value.dtype) * lanes.total(jnp.abs(terms))
        lower = progress.converged & (value < history.least_value - rounding)
        improved |= lower
        reached = jnp.where(progress.converged, lanes.largest(point.x), 0)
        history = history._replace(
            least_value=jnp.where(lower, value, history.least_value),
            length=jnp.maximum(history.length, reached),
        )
    history = history._replace(stalls=jnp.where(improved, 0, history.stalls + 1))
    spent = (history.stalls > _MOST_STALLS) | (progress.rounds >= _MOST_ROUNDS)
    return close(progress, spent, Status.INACCURATE), history
