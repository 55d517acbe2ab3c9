"""The one check: what the data, a point, a certificate or a ray proves, on a tile.

A sum may miss by `tol` times the size of its own terms, and by nothing else. So no test changes
with the unit of a variable, of a row or of the objective, and a huge number excuses only the sums
that it is a term of. Every comparison is written so that a NaN fails it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes
from jaxset._problem.form import Point, Problem
from jaxset._problem.tolerances import default_tol, eps, ordinary_size, ray_tol, resolution
from jaxset._solution import OPEN, Status

# Huge multipliers that cancel would excuse any x. They earn credit up to eps to this power times
# the objective's gradient, so an accepted x still balances that to most of its digits.
_CREDIT = -0.35
_CANCELLED = 0.4  # an entry that a step shrinks by eps to this power is no more than its error


class Residual(NamedTuple):
    value: Array
    allowed: Array
    rounding: Array  # the error in computing `value`
    facing: Any = None  # for rows: the side whose end `value` is the excess beyond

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
    curved = problem.curved(x)
    terms = jnp.abs(problem.q) + jnp.abs(curved)
    return Gradient(curved + problem.q, terms, problem.curved_terms(x))


def in_range(problem: Problem, point: Point) -> Point:
    """The point as it would be returned: on its bounds, and with its multipliers in range."""
    x, multipliers, sides = point
    if problem.layout.has_low_ends:
        either = (problem.low == problem.high) & point.held
        sides = jnp.where(either, jnp.where(multipliers < 0, -1, 1).astype(sides.dtype), sides)
    multipliers = jnp.where(sides * multipliers > 0, multipliers, 0)
    if problem.cap is not None:
        multipliers = jnp.clip(multipliers, -problem.cap, problem.cap)
        multipliers = jnp.where(point.paying, problem.paid(sides), multipliers)
    return Point(problem.onto_bounds(x, sides), multipliers, sides)


def without_noise(new: Array, old: Array | float, noise: Array | float = 0) -> Array:
    """Zero the entries that a step has cancelled, or that are no more than its `noise`.

    A sum whose terms should all be zero passes only if they are exactly that. An entry that is
    zeroed by mistake fails the tests, and the next step restores it.
    """
    least = jnp.maximum(eps(new.dtype) ** _CANCELLED * jnp.abs(old), noise)
    return jnp.where(jnp.abs(new) <= least, 0, new)


def stepped(last: Array, step: Array) -> Array:
    return without_noise(last + step, last)


def primal(problem: Problem, x: Array, tol: Array | float, sides: Array | None = None) -> Residual:
    """Each row's excess beyond the end that it faces. A zero row counts as having a term of 1."""
    height = problem.times(x)
    facing = problem.facing(height, sides)
    ends = problem.ends(facing)
    terms = jnp.abs(ends) + problem.terms(x) + (problem.norm == 0)
    rounding = jnp.where(terms < jnp.inf, eps(x.dtype) * terms, 0)
    return Residual(facing * (height - ends), tol * terms, rounding, facing)


def dual(problem: Problem, gradient: Gradient, point: Point, tol: Array | float) -> Residual:
    """The gradient of the Lagrangian."""
    rounding, size = eps(point.x.dtype), lanes.largest(gradient.terms + gradient.cancelled)
    if problem.cap is not None:
        size += lanes.largest(jnp.where(point.paying, point.multipliers * problem.norm, 0))
    force = jnp.minimum(problem.force_terms(point.multipliers), rounding**_CREDIT * size)
    return Residual(
        gradient.value + problem.force(point.multipliers),
        tol * gradient.terms + tol * force + 8 * rounding * gradient.cancelled,
        rounding * gradient.terms + rounding * (force + gradient.cancelled),
    )


def residuals(problem: Problem, point: Point, tol: Array | float) -> Residuals:
    gradient = gradient_of(problem, point.x)
    excess = primal(problem, point.x, tol, point.sides)
    return Residuals(excess, gradient, dual(problem, gradient, point, tol))


def breach(point: Point, excess: Residual) -> Array:
    """How far each row is from feasibility and complementary slackness."""
    value = jnp.where(point.paying, -excess.value, excess.value)
    return jnp.where(point.held, jnp.abs(value), value)


def is_complementary(point: Point, excess: Residual) -> Array:
    return lanes.every(breach(point, excess) - excess.allowed <= 0)


def is_feasible(problem: Problem, excess: Residual) -> Array:
    """Whether the hard rows hold, given their excess beyond their nearer ends."""
    return lanes.every((excess.value - excess.allowed <= 0) | ~problem.is_hard)


def is_stationary(balance: Residual, fraction: float = 1.0) -> Array:
    return lanes.every(jnp.abs(balance.value) - fraction * balance.allowed <= 0)


def is_optimal(point: Point, found: Residuals) -> Array:
    """For a convex problem, and a point that is `in_range`."""
    return is_complementary(point, found.excess) & is_stationary(found.balance)


def gap_tol(problem: Problem, size: Array, tol: Array, unit: Array | float = 1.0) -> Array:
    """What a row in a conflict is allowed beyond its terms, which may be all but zero.

    That is about one rounding of x's `size`. `unit` is the caller's unit of length.
    """
    ends = (jnp.where(jnp.isfinite(a), a * problem.weight, 0) for a in (problem.low, problem.high))
    length = size + jnp.maximum(*map(lanes.largest, ends))
    return tol * problem.norm * unit * resolution(size / unit, length / unit)


def floor(problem: Problem, x: Array, tol: Array, unit: Any, conflicts: Any) -> Array:
    """`gap_tol` where nothing links the rows to x's largest entry, which may be huge.

    Unless a conflict is proved, rows near the origin get nothing: their answer may be that small.
    """
    length = 1.0 if unit is None else unit
    size = jnp.minimum(lanes.largest(x), ordinary_size(x.dtype) * length)
    own = tol * problem.norm * resolution(size, 0.0)
    return jnp.where(conflicts, gap_tol(problem, size, tol, length), own)


def is_far(problem: Problem, x: Array, length: Array | float = 1.0) -> Array:
    """Whether only the size of x, in balanced units, keeps a plain conflict from showing."""
    size, breach = lanes.largest(x), jnp.maximum(problem.beyond(problem.times(x)), 0)
    breach = lanes.largest(jnp.where(problem.is_hard, breach, 0)) + eps(x.dtype) * size
    return jnp.minimum(breach, default_tol(x.dtype) * size) > 2.0**-8 * length


def cancels(problem: Problem, weights: Array) -> Array:
    """Whether the rows' normals sum to zero under these weights."""
    allowed = default_tol(weights.dtype) * problem.force_terms(weights)
    return lanes.every(jnp.abs(problem.force(weights)) - allowed <= 0)


def conflict(problem: Problem, weights: Array, x: Array) -> Array:
    """By how much this sum of rows reads 0 <= a negative number. It is 0 if it does not."""
    used = weights != 0
    gap = -lanes.total(jnp.where(used, weights * problem.ends(weights), 0))
    gap -= lanes.dot(jnp.abs(problem.force(weights)), jnp.abs(x))
    return jnp.where(cancels(problem, weights) & lanes.every(~used | problem.is_hard), gap, 0)


def is_beyond_doubt(gap: Array, weights: Array, allowed: Array) -> Array:
    """Whether a `conflict` is more than its rows are allowed."""
    return gap > lanes.total(jnp.where(weights != 0, jnp.abs(weights) * allowed, 0)) / 2


def as_ray(direction: Array) -> Array:
    """A direction with largest entry 1, without the entries that are only its error."""
    direction /= lanes.largest(direction)
    return without_noise(direction, 0, ray_tol(direction.dtype) / 4)


def falls_along(problem: Problem, gradient: Array, ray: Array) -> tuple[Array, Array]:
    """Whether the objective falls along a ray that no hard row stops, and its slope there."""
    rise = problem.times(ray)
    level = jnp.abs(rise) <= ray_tol(ray.dtype) * problem.terms(ray)
    rising = jnp.isfinite(jnp.where(rise < 0, problem.low, problem.high)) & ~level
    cap = jnp.inf if problem.cap is None else problem.cap
    terms = jnp.where(ray != 0, gradient * ray, 0)
    slope = lanes.total(terms) + lanes.total(jnp.where(rising, cap * jnp.abs(rise), 0))
    return slope < -default_tol(ray.dtype) * lanes.total(jnp.abs(terms)), slope


def is_straight(problem: Problem, direction: Array) -> Array:
    """Whether the curvature along a direction is no more than rounding."""
    terms = lanes.dot(jnp.abs(direction), problem.curved_terms(direction))
    return lanes.dot(direction, problem.curved(direction)) <= 4 * eps(terms.dtype) * terms


def is_ray(problem: Problem, ray: Array) -> Array:
    """Whether a quadratic falls for ever along a ray."""
    bend, terms = problem.curved(ray), problem.curved_terms(ray)
    flat = is_straight(problem, ray) & lanes.every(jnp.abs(bend) <= ray_tol(ray.dtype) * terms)
    return flat & falls_along(problem, problem.q, ray)[0]


def hides_a_ray(problem: Problem, point: Point) -> Array:
    """Whether x is so far down a flat slope that only the rounding of Px balances the costs.

    At a true answer the rows do as much work as the costs. A held row's is taken from its end,
    since so far out its height and its multiplier are both mostly rounding.
    """
    x, y, costs = point.x, point.multipliers, point.x * problem.q
    heights = jnp.where(point.held, problem.ends(point.sides), problem.times(x))
    work = lanes.concatenate([costs, jnp.where(y != 0, y * heights, 0)])
    doubt = 2 * default_tol(x.dtype) * lanes.total(jnp.abs(work))
    fall = jnp.minimum(lanes.total(costs), 0) / 2 - doubt
    return is_straight(problem, x / lanes.largest(x)) & (lanes.total(work) < fall)


def has_negative_diagonal(problem: Problem) -> Array | bool:
    """Whether some variable's curvature is negative, and counts over the width of its bounds.

    For a variable in no row, only that width tells a small unit from a rounding error.
    """
    if problem.P is None or not problem.layout.ends >= {"lb", "ub"}:
        return False
    diagonal, width = problem.curvature, -jnp.subtract(*problem.bounds())
    bend = jnp.where(width < jnp.inf, diagonal * width * width, 0)
    rise = jnp.where(width < jnp.inf, jnp.abs(bend) + jnp.abs(problem.q) * width, diagonal)
    return ~lanes.every(~(bend < -4 * len(bend) * eps(bend.dtype) * lanes.largest(rise)))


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
