"""The one check: what the data, a point, a certificate or a ray proves, on a tile.

A sum may miss by `tol` times the size of its own terms. So no test changes with the unit of a
variable, of a row or of the objective, and a huge number excuses only the sums that it is a term
of. Those terms grow with x, so two more tests deny a far x what it would earn: `is_too_far` and
`may_hide_a_conflict`. Every comparison is written so that a NaN fails it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes
from jaxset._problem import tolerances
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import Job
from jaxset._problem.tolerances import default_tol, eps, ray_tol
from jaxset._solution import OPEN, Status


class Residual(NamedTuple):
    value: Array
    allowed: Array
    rounding: Array  # the error in computing `value`
    facing: Any = None  # for rows: the side whose bound `value` is the excess beyond

    @property
    def significant(self) -> Array:
        """The entries that are more than rounding. Chasing a large sum's would spoil small ones."""
        return jnp.where(jnp.abs(self.value) <= self.rounding, 0, self.value)

    def widened(self, more: Array | float) -> "Residual":
        return self._replace(allowed=self.allowed + more)


class Gradient(NamedTuple):
    """The gradient of an objective."""

    value: Array
    terms: Array  # its error may be `tol` times this
    cancelled: Array  # terms that earn only rounding, whatever `tol` is


class Residuals(NamedTuple):
    excess: Residual  # of the rows
    gradient: Gradient
    balance: Residual  # the gradient of the Lagrangian


def gradient_of(problem: Problem, x: Array) -> Gradient:
    Px = problem.P_times(x)
    terms = jnp.abs(problem.q) + jnp.abs(Px)
    return Gradient(Px + problem.q, terms, problem.P_terms(x))


def in_range(problem: Problem, point: Point) -> Point:
    """The point as it would be returned: on its bounds, and with its multipliers in range."""
    x, multipliers, sides = point
    if problem.layout.has_lower_bounds:
        either = (problem.low == problem.high) & point.held
        sides = jnp.where(either, jnp.where(multipliers < 0, -1, 1).astype(sides.dtype), sides)
    multipliers = jnp.where(sides * multipliers > 0, multipliers, 0)
    if problem.cap is not None:
        multipliers = jnp.clip(multipliers, -problem.cap, problem.cap)
        multipliers = jnp.where(point.paying, problem.paid(sides), multipliers)
    return Point(problem.onto_bounds(x, sides), multipliers, sides)


def with_exact_zeros(problem: Problem, point: Point) -> Point:
    """Zero each variable that a dense row holds at zero by itself, as those of an l1 norm do.

    Such a row has no terms there, so it allows x no rounding.
    """
    m = problem.layout.general
    pins = (point.held & (problem.row_bounds(point.sides) == 0))[:m]

    def pinned() -> Array:
        (C,) = problem.C
        is_entry = (C != 0).astype(C.dtype)
        weights = (pins & (lanes.total(is_entry, 1) == 1)).astype(C.dtype)
        return jnp.where(lanes.sum_of_rows(weights, is_entry) > 0, 0, point.x)

    return point._replace(x=lanes.if_any(pins, pinned, point.x)) if m else point


def without_noise(new: Array, old: Array | float, noise: Array | float = 0) -> Array:
    """Zero the entries that a step has cancelled, or that are no more than its `noise`.

    A sum whose terms should all be zero passes only if they are exactly that. An entry that is
    zeroed by mistake fails the tests, and the next step restores it.
    """
    least = jnp.maximum(tolerances.cancellation(new.dtype) * jnp.abs(old), noise)
    return jnp.where(jnp.abs(new) <= least, 0, new)


def primal(problem: Problem, x: Array, tol: Array | float, sides: Array | None = None) -> Residual:
    """Each row's excess beyond the bound that it faces. A zero row counts as having a term of 1."""
    activity = problem.C_times(x)
    facing = problem.facing(activity, sides)
    bounds = problem.row_bounds(facing)
    terms = jnp.abs(bounds) + problem.C_terms(x) + (problem.norm == 0)
    rounding = jnp.where(terms < jnp.inf, eps(x.dtype) * terms, 0)
    return Residual(facing * (activity - bounds), tol * terms, rounding, facing)


def stationarity(
    problem: Problem, gradient: Gradient, y: Array, tol: Array | float, credit: Any = jnp.inf
) -> Residual:
    """The gradient of the Lagrangian. The terms of C'y count for at most the `credit`."""
    of_rows = jnp.minimum(problem.C_transpose_terms(y), credit)
    cancelled = tolerances.CANCELLATION_ROUNDINGS * eps(problem.data_dtype) * gradient.cancelled
    rounding = eps(y.dtype)
    return Residual(
        gradient.value + problem.C_transpose_times(y),
        tol * gradient.terms + tol * of_rows + cancelled,
        rounding * gradient.terms + rounding * (of_rows + gradient.cancelled),
    )


def _credit(problem: Problem, gradient: Gradient, point: Point) -> Array:
    size = lanes.largest(gradient.terms + gradient.cancelled)
    if problem.cap is not None:
        size += lanes.largest(jnp.where(point.paying, point.multipliers * problem.norm, 0))
    return tolerances.multiplier_credit(problem.data_dtype, size.dtype) * size


def dual(problem: Problem, gradient: Gradient, point: Point, tol: Array | float) -> Residual:
    """The gradient of the Lagrangian, with limited credit for huge multipliers."""
    credit = _credit(problem, gradient, point)
    return stationarity(problem, gradient, point.multipliers, tol, credit)


def residuals(problem: Problem, point: Point, tol: Array | float) -> Residuals:
    gradient = gradient_of(problem, point.x)
    excess = primal(problem, point.x, tol, point.sides)
    return Residuals(excess, gradient, dual(problem, gradient, point, tol))


def slackness_error(point: Point, excess: Residual) -> Array:
    """How far each row is from feasibility and complementary slackness."""
    value = jnp.where(point.paying, -excess.value, excess.value)
    return jnp.where(point.held, jnp.abs(value), value)


def is_complementary(point: Point, excess: Residual) -> Array:
    return lanes.every(slackness_error(point, excess) - excess.allowed <= 0)


def is_feasible(problem: Problem, excess: Residual) -> Array:
    """Whether the hard rows hold, given their excess beyond their nearer bounds."""
    return lanes.every((excess.value - excess.allowed <= 0) | ~problem.is_hard)


def is_stationary(balance: Residual) -> Array:
    return lanes.every(jnp.abs(balance.value) - balance.allowed <= 0)


def is_optimal(point: Point, found: Residuals) -> Array:
    """For a convex problem, and a point that is `in_range`."""
    return is_complementary(point, found.excess) & is_stationary(found.balance)


def distance(problem: Problem) -> Array:
    """How far from the origin some row puts every point of the region."""
    far = problem.violation(jnp.zeros_like(problem.low)) * problem.weight
    return lanes.largest(jnp.where((far > 0) & (far < jnp.inf), far, 0))


def is_too_far(problem: Problem, point: Point, gradient: Gradient, length: Array | None) -> Array:
    """Whether x has gone so far, where nothing forces it, that its allowances prove too little.

    Only a singular P leaves a search that choice. The duality gap that the allowances could hide
    grows with the terms of x'(Px + q + C'y). They must be within reach of what every minimiser
    shares: x'Px and the terms of the dual objective. In a `balanced` tile so do the data at its
    `length`, at any less one where P outweighs q, or at any greater one that P or the rows force.
    """
    x = jnp.abs(point.x)
    y = point.multipliers
    n = len(point.x)
    of_rows = jnp.minimum(problem.C_transpose_terms(y), _credit(problem, gradient, point))
    linear = lanes.dot(x, gradient.terms + of_rows)
    quadratic = lanes.dot(x, gradient.cancelled)
    energy = lanes.dot(point.x, gradient.value - problem.q)
    energy = jnp.maximum(energy - 4 * eps(problem.data_dtype) * quadratic, 0)
    shared = energy + lanes.total(
        jnp.where(y != 0, jnp.abs(y * problem.row_bounds(point.sides)), 0)
    )
    if length is not None:
        cost, curvature = lanes.largest(problem.q), lanes.largest(problem.P_diagonal)
        length = jnp.where(cost > 0, jnp.minimum(length, cost / curvature), length)
        length = jnp.maximum(jnp.maximum(length, distance(problem)), jnp.sqrt(energy / n))
        shared += n * length * (cost + length * curvature)
    most = tolerances.farthest(problem.data_dtype)
    return linear / most + quadratic / most**2 > shared


def may_hide_a_conflict(
    problem: Problem, x: Array, excess: Residual, length: Array | float = 1.0
) -> Array:
    """Whether only the size of x could be keeping a plain conflict between rows from showing.

    A conflict needs a row that excludes the origin, which gives it a scale that x has no part in.
    One that is no more than the rounding of an x of this `length` is not plain.
    """
    far = distance(problem)
    size = lanes.largest(x)
    rounding = 4 * eps(problem.data_dtype) * jnp.minimum(size, length)
    is_clear: Any = True
    # Rounded rows that should conflict do meet far out, so the data's rounding counts as well.
    for dtype in dict.fromkeys((x.dtype, problem.data_dtype)):
        most = tolerances.plain_conflict(problem.data_dtype, dtype) * far + rounding
        is_clear &= (
            excess.value + excess.rounding * (eps(dtype) / eps(x.dtype)) <= problem.norm * most
        )
    is_clear |= (problem.norm == 0) | ~problem.is_hard
    return (far > 0) & (size > far) & ~lanes.every(is_clear)


def conflict_tol(problem: Problem, size: Array, tol: Array, unit: Array | float = 1.0) -> Array:
    """What a row in a conflict is allowed beyond its terms, which may be all but zero.

    That is about one rounding of x's `size`, or of the largest bound. If most bounds are tiny
    beside that, they are the problem's scale and not its noise. `unit` is the caller's unit of
    length.
    """
    bounds = lanes.concatenate([a * problem.weight for a in (problem.low, problem.high)])
    bounds = jnp.where(jnp.isfinite(bounds), jnp.abs(bounds), 0)
    is_tiny = bounds < lanes.largest(bounds) / tolerances.LOOSE**2
    are_most = lanes.total(jnp.where(is_tiny, 1, -1) * jnp.sign(bounds)) > 0
    length = size + lanes.largest(jnp.where(are_most & ~is_tiny, 0, bounds))
    least = tolerances.resolution(size / unit, length / unit, problem.data_dtype)
    return tol * problem.norm * unit * least


def _size_by_row(job: Job, x: Array) -> Array:
    """x's largest entry as a row of length 1 sees it: the less in balanced and the caller's units.

    Either may be so uneven that one variable's rounding is many times the terms of other rows.
    """
    if job.unit is None:
        return lanes.largest(x)
    units = job.factors.units
    as_given = lanes.largest(x * units) * job.problem.C_terms(1 / units) * job.problem.weight
    return jnp.minimum(lanes.largest(x), as_given)


def floor(job: Job, point: Point, weights: Array) -> Array:
    """What each row is allowed beyond its terms: one rounding of x, if x is of ordinary size.

    The rows of a conflict, which have these `weights`, also count the variables that a held row
    links them to, however large. But they earn no more than would settle that conflict, so weights
    that prove none earn nothing.
    """
    problem = job.problem
    unit = 1.0 if job.unit is None else job.unit
    ordinary = tolerances.ordinary_size(problem.data_dtype) * unit
    size = jnp.minimum(_size_by_row(job, point.x), ordinary)
    own = job.tol * problem.norm * tolerances.resolution(size, 0.0, problem.data_dtype)

    if job.unit is not None:  # at the origin, the arithmetic's noise is that of the unit of length
        least = default_tol(size.dtype) * tolerances.resolution(0 * job.unit, unit, size.dtype)
        is_at_origin = (lanes.largest(point.x) <= least) & (distance(problem) == 0)
        is_at_origin &= problem.row_bounds(point.sides) == 0
        own = jnp.where(is_at_origin, problem.norm * least, own)

    def with_conflict() -> Array:
        rows = problem.C_terms(jnp.sign(problem.C_transpose_terms(weights))) * point.held
        linked = _size_by_row(job, jnp.where(problem.C_transpose_terms(rows) > 0, point.x, 0))
        more = conflict_tol(problem, jnp.maximum(size, linked), job.tol, unit)
        more = jnp.minimum(more, 4 * _gap(problem, weights, point.x) / jnp.abs(weights))
        return jnp.where(weights != 0, jnp.maximum(more, own), own)

    return lanes.if_any(weights != 0, with_conflict, own)


def _gap(problem: Problem, weights: Array, x: Array) -> Array:
    """By how much this sum of rows reads 0 <= a negative number. It is 0 if it does not."""
    used = weights != 0
    normal = jnp.abs(problem.C_transpose_times(weights))
    allowed = default_tol(problem.data_dtype) * problem.C_transpose_terms(weights)
    cancels = lanes.every(normal - allowed <= 0) & lanes.every(~used | problem.is_hard)
    gap = -lanes.total(jnp.where(used, weights * problem.bounds_towards(weights), 0))
    return jnp.where(cancels, gap - lanes.dot(normal, jnp.abs(x)), 0)


def is_certificate(problem: Problem, weights: Array, x: Array, allowed: Array) -> Array:
    """Whether rows conflict by more than they are allowed. Bounds hold exactly, so earn nothing."""
    counts = (weights != 0) & (lanes.positions(weights) < problem.layout.general)
    doubt = lanes.total(jnp.where(counts, jnp.abs(weights) * allowed, 0)) / 2
    return _gap(problem, weights, x) > doubt


def as_ray(direction: Array) -> Array:
    """A direction with largest entry 1, without the entries that are only its error."""
    direction /= lanes.largest(direction)
    return without_noise(direction, 0, ray_tol(direction.dtype) / 4)


def falls_along(problem: Problem, gradient: Array, ray: Array) -> tuple[Array, Array]:
    """Whether the objective falls along a ray that no hard row stops, and its slope there."""
    rise = problem.C_times(ray)
    level = jnp.abs(rise) <= ray_tol(problem.data_dtype) * problem.C_terms(ray)
    rising = jnp.isfinite(problem.bounds_towards(rise)) & ~level
    cap = jnp.inf if problem.cap is None else problem.cap
    terms = jnp.where(ray != 0, gradient * ray, 0)
    slope = lanes.total(terms) + lanes.total(jnp.where(rising, cap * jnp.abs(rise), 0))
    return slope < -default_tol(problem.data_dtype) * lanes.total(jnp.abs(terms)), slope


def is_ray(problem: Problem, ray: Array) -> Array:
    """Whether a quadratic falls for ever along a ray, with no more curvature than rounding."""
    bend = problem.P_times(ray)
    terms = problem.P_terms(ray)
    is_flat = lanes.dot(ray, bend) <= 4 * eps(problem.data_dtype) * lanes.dot(jnp.abs(ray), terms)
    is_flat &= lanes.every(jnp.abs(bend) <= ray_tol(problem.data_dtype) * terms)
    return is_flat & falls_along(problem, problem.q, ray)[0]


def has_negative_diagonal(problem: Problem) -> Array | bool:
    """Whether some variable's curvature is negative, and counts over the width of its bounds.

    For a variable in no row, only that width tells a small unit from a rounding error.
    """
    if problem.P is None or not problem.layout.given >= {"lb", "ub"}:
        return False
    diagonal = problem.P_diagonal
    width = -jnp.subtract(*problem.variable_bounds())
    bend = jnp.where(width < jnp.inf, diagonal * width * width, 0)
    rise = jnp.where(width < jnp.inf, jnp.abs(bend) + jnp.abs(problem.q) * width, diagonal)
    return ~lanes.every(~(bend < -4 * len(bend) * eps(problem.data_dtype) * lanes.largest(rise)))


def is_valid(problem: Problem) -> Array:
    """Whether the data hold no NaN, no misplaced infinity and no negative penalty."""
    low, high = problem.low, problem.high
    rows = ~jnp.isnan(low) & ~jnp.isnan(high) & (problem.norm < jnp.inf)
    if problem.layout.eq:
        rows &= jnp.isfinite(high) | (lanes.positions(high) >= problem.layout.eq)
    if problem.cap is not None:
        rows &= (problem.cap >= 0) & (((high > -jnp.inf) & (low < jnp.inf)) | problem.is_hard)
    valid = lanes.every(rows)
    for block in jax.tree.leaves((problem.q, problem.P, problem.normals)):
        valid &= lanes.every(jnp.isfinite(block))
    return valid


def status_of(status: Array, proofs: dict[Status, Array]) -> Array:
    """Give each problem that is still open the first status that is proved for it."""
    for kind, proved in proofs.items():
        status = jnp.where((status == OPEN) & proved, jnp.int32(kind), status)
    return status


def given_up(status: Array, convex: Array, out_of_steps: Array) -> Array:
    """The status of a problem that is still open when no search can go on."""
    reasons = {Status.NONCONVEX: ~convex, Status.MAX_STEPS: out_of_steps}
    return status_of(status, reasons | {Status.INACCURATE: status == OPEN})
