"""Between rounds: whether a problem has a status, why it has none, and whether to go on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import table as tables
from jaxset._batch import lanes
from jaxset._problem import check, masks
from jaxset._problem.check import Residual, Residuals
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import Job
from jaxset._problem.tolerances import dependence, eps, ordinary_size
from jaxset._solution import OPEN, Status

_MOST_STALLS = 16
_MOST_ROUNDS = 1000


class State(NamedTuple):
    """What one round hands to the next."""

    point: Point
    caps: masks.Caps
    status: Array
    steps: Array
    rounds: Array
    blocker: Array  # the row that stopped the last search, or -1
    blocker_side: Array
    converged: Array  # whether the last search ended with no row breached
    no_flat_slope: Array  # whether its set is known to have no flat direction that slopes
    shift: Array  # added to both ends, to part rows that conflict by less than the tolerance
    conflicting: Array  # which of those rows get `gap_tol`
    linked: Array  # the variables whose rounding reaches a conflict in which normals cancel
    certificate: Array
    ray: Array
    has_ray: Array  # from then on the only question is whether a feasible point exists
    unit: Array  # the caller's unit of length
    length: Array  # of the largest x so far
    least_error: Array
    least_value: Array
    stalls: Array  # rounds since either of those fell

    def proved(self, proofs: dict[Status, Array]) -> "State":
        return self._replace(status=check.status_of(self.status, proofs))


def begin(point: Point, caps: masks.Caps, status: Array, unit: Array) -> State:
    x, rows, zero = (jnp.zeros_like(a) for a in (point.x, point.multipliers, point.x[0]))
    count, no, none = zero.astype(jnp.int32), zero != 0, zero.astype(lanes.index_dtype(zero)) - 1
    search, conflicts = (count, count, none, zero, no, no), (rows, rows != 0, x != 0, rows)
    records = zero + unit, zero + unit, zero + jnp.inf, zero + jnp.inf, count
    return State(point, caps, status, *search, *conflicts, x, no, *records)


def gap_tol(job: Job, state: State) -> Array:
    """For the conflicting rows. It follows the x in hand: an earlier one may have been huge."""
    x = state.point.x
    most = jnp.where(lanes.every(~state.linked), 1, ordinary_size(x.dtype)).astype(x.dtype)
    size = jnp.minimum(lanes.largest(x), most * state.unit)
    size = jnp.maximum(size, lanes.largest(jnp.where(state.linked, x, 0)))
    return jnp.where(state.conflicting, check.gap_tol(job.problem, size, job.tol, state.unit), 0)


def _conflict(problem: Problem, point: Point, facing: Array, blocker: Array) -> Array:
    """Weights on the blocker and the held rows under which their normals cancel.

    P has no say in this, so the table is built without it, which keeps P's conditioning out of the
    certificate.
    """
    rows, empty = problem.unit_rows(), tables.empty(point.x, None)
    # An equality blocks only if it depends on the others, and more rows would add only rounding.
    among = (blocker >= problem.layout.eq) | (lanes.positions(facing) < problem.layout.eq)
    table = tables.load(empty, None, rows, point.held & (blocker >= 0) & among, len(point.x))

    def cancel(_: Array, weights: Array) -> Array:
        normal, terms = lanes.vecmat(weights, rows), lanes.vecmat(jnp.abs(weights), jnp.abs(rows))
        normal = check.without_noise(normal, 0, eps(normal.dtype) * terms)
        change = tables.scatter(table, tables.descend(table, None, normal)[1], len(rows))
        noise = dependence(rows.dtype) / 8 * lanes.largest(change)
        return check.without_noise(weights + change, weights, noise)

    weights = lax.fori_loop(0, 3, cancel, jnp.where(lanes.positions(facing) == blocker, facing, 0))
    keep = problem.is_equality | ((weights * facing > 0) & problem.is_hard)
    return jnp.where(keep, weights * problem.weight, 0)


def _linked(problem: Problem, held: Array, weights: Array) -> Array:
    """The variables of the weighted rows, and those that a few held rows tie to them."""

    def spread(_: Array, rows: Array) -> Array:
        return jnp.where(held, jnp.sign(problem.terms(jnp.sign(problem.force_terms(rows)))), rows)

    return problem.force_terms(lax.fori_loop(0, 3, spread, jnp.sign(weights))) > 0


def _share_conflict(weights: Array, excess: Residual, shift: Array, spare: Array) -> Array:
    """Share a conflict that is too small to matter among its rows, by their tolerances."""
    used = weights != 0
    shift = jnp.clip(shift, -0.75 * excess.allowed, 0.75 * excess.allowed)
    gap = lanes.total(jnp.where(used, weights * (excess.value * excess.facing - shift), 0))
    share = gap / lanes.total(jnp.where(used, jnp.abs(weights) * excess.allowed, 0))
    share = jnp.where(share > 0, share, 0) + spare
    return jnp.where(used, shift + jnp.sign(weights) * share * excess.allowed, shift)


def examine_blocker(job: Job, state: State, excess: Residual) -> State:
    """Prove that a blocked problem is infeasible, or else clear the way for the next round.

    `excess` is without `gap_tol`.
    """
    problem, point = job.problem, state.point
    blocked = (state.status == OPEN) & (state.blocker >= 0)

    def examine() -> State:
        blocker, layout = jnp.where(blocked, state.blocker, -1), problem.layout
        weights = _conflict(problem, point, excess.facing, blocker)
        # x is put onto its bounds afterwards, so they give way only if no other row can.
        general = (weights != 0) & (lanes.positions(weights) < layout.general)
        cancels = check.cancels(problem, weights)
        learned = state._replace(
            conflicting=state.conflicting | general | ((weights != 0) & lanes.every(~general)),
            linked=state.linked | (cancels & _linked(problem, point.held, weights)),
        )
        widened = excess.widened(gap_tol(job, learned))
        gap = check.conflict(problem, weights, point.x)
        proven = blocked & check.is_beyond_doubt(gap, weights, widened.allowed)
        spare = jnp.where(blocker < layout.eq, 0, 1 / 8).astype(weights.dtype)
        # If the normals do not cancel, the blocker only seemed to depend on the held rows.
        joins = (lanes.positions(weights) == blocker) & ~cancels
        # Rows from a warm start that have no part in a conflict can spoil its proof with their
        # rounding. The last few rounds do without them.
        afresh = ~proven & (state.stalls == _MOST_STALLS - 4) & ~point.paying
        sides = jnp.where(afresh, 0, jnp.where(joins, excess.facing, point.sides))
        learned = learned.proved({Status.INFEASIBLE: proven})._replace(
            point=point._replace(sides=sides),
            certificate=jnp.where(proven, weights, state.certificate),
            shift=_share_conflict(weights, widened, state.shift, spare),
        )
        return lanes.choose(blocked, learned, state)

    return lanes.if_any(blocked, examine, state)


def close_stalled(problem: Problem, state: State, residuals: Residuals) -> State:
    """Give up on the problems whose residuals and value have both stopped falling."""
    (excess, gradient, balance), point = residuals, state.point
    breach = check.breach(point, excess)
    error = lanes.largest(jnp.where(breach > 0, breach / excess.allowed, 0))
    slope = jnp.where(balance.value != 0, balance.value / balance.allowed, 0)
    error = jnp.maximum(error, jnp.where(state.has_ray, 0, lanes.largest(slope)))
    improved = (state.rounds > 0) & (error < 0.8 * state.least_error)
    state = state._replace(least_error=jnp.where(improved, error, state.least_error))

    if problem.P is not None:
        terms = point.x * (problem.q / 2 + gradient.value / 2)
        value = lanes.total(terms)
        if problem.cap is not None:
            value += lanes.total(jnp.where(point.paying, problem.cap * excess.value, 0))
        rounding = 4 * eps(value.dtype) * lanes.total(jnp.abs(terms))
        lower = state.converged & (value < state.least_value - rounding)
        improved |= lower
        state = state._replace(
            least_value=jnp.where(lower, value, state.least_value),
            length=jnp.maximum(state.length, jnp.where(state.converged, lanes.largest(point.x), 0)),
        )
    state = state._replace(stalls=jnp.where(improved, 0, state.stalls + 1))
    spent = (state.stalls > _MOST_STALLS) | (state.rounds >= _MOST_ROUNDS)
    return state.proved({Status.INACCURATE: spent})
