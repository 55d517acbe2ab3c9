"""What is done to a tile before any search sees it, and undone afterwards."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes
from jaxset._problem import check, masks
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import CROSSED, Job, Outcome
from jaxset._problem.tolerances import near_overflow, ordinary_size
from jaxset._solution import OPEN, Status, has_point


class Presolved(NamedTuple):
    status: Array  # open, unless the data alone decide it
    impossible: Array  # the side of a row that nothing can meet
    extra: Any  # what the multipliers gain under the true costs, from masks
    offsets: Any  # what the equalities' multipliers lose
    fixed: Any  # the sides on which infinite masks hold their bounds

    def keeps_masks(self, problem: Problem, point: Point) -> Array:
        """Whether the masked variables are on their bounds, where true costs leave them."""
        if self.extra is None:
            return jnp.array(True)
        sides = jnp.where(self.fixed != 0, self.fixed, self.extra)
        pushed = (sides * point.sides > 0) | (problem.is_equality & point.held)
        return lanes.every((sides == 0) | pushed)


def uncrossed(problem: Problem) -> Problem:
    """With the bounds that cross made to meet."""
    crossed = problem.low > problem.high
    middle = problem.low / 2 + problem.high / 2
    low, high = (jnp.where(crossed, middle, bound) for bound in (problem.low, problem.high))
    return problem._replace(low=low, high=high)


def _crossed(problem: Problem, tol: Array) -> Array:
    """The rows whose bounds cross by more than rounding."""
    low, high = problem.low, problem.high
    ordinary = ordinary_size(problem.data_dtype)
    # Beside a bound of 0 the other has no size of its own, and the costs have to give one.
    size = jnp.where(low * high == 0, jnp.minimum(lanes.largest(problem.q), 1), 0)
    size = jnp.maximum(size, jnp.minimum(check.distance(problem), ordinary))
    allowed = tol * (jnp.abs(low) + jnp.abs(high) + (problem.norm == 0))
    return low - high > allowed + check.conflict_tol(problem, size, tol)


def presolved(job: Job, width: int, is_last: bool) -> tuple[Job, Presolved]:
    """Judge the data, and take offsets and masks out of the costs. Gives the tile for a search.

    The last search for a problem sees its true costs, and decides bounds that cross by rounding.
    """
    problem = given = job.problem._replace(q=lanes.widen(job.problem.q, width)).measured()
    start = job.start
    offsets = None
    impossible = jnp.where(problem.high == -jnp.inf, 1, jnp.where(problem.low == jnp.inf, -1, 0))
    if problem.layout.given >= {"h", "h_lower"} or problem.layout.given >= {"lb", "ub"}:
        crossed = _crossed(problem, job.tol) if is_last else problem.low > problem.high
        impossible = jnp.where(crossed & (impossible == 0), CROSSED, impossible)
        problem = uncrossed(problem) if is_last else problem
    without_masks, fixed = masks.fixed_by_infinities(problem)
    # A quick search caps an infinite mask like any other, which leaves the bounds shared.
    problem = without_masks if is_last else problem
    proofs = {
        Status.INVALID_INPUT: ~check.is_valid(given._replace(q=without_masks.q)),
        Status.INFEASIBLE: ~lanes.every(impossible == 0),
    }
    status = check.status_of(jnp.full(width, OPEN, jnp.int32), proofs)
    if problem.layout.eq:
        q, offsets = masks.without_offsets(problem)
        problem = problem._replace(q=q)
        offsets = jnp.pad(offsets, ((0, problem.layout.count - len(offsets)), (0, 0)))
        start = start and start._replace(multipliers=start.multipliers + offsets)
    q, extra = problem.q, None
    if not is_last and problem.layout.bounds:
        most = near_overflow(q.dtype)
        is_infinite = jnp.isinf(q)
        q = masks.capped_at_bounds(
            problem._replace(q=jnp.where(is_infinite, jnp.sign(q) * most, q))
        )
        extra = problem.on_bounds(q - jnp.where(is_infinite, without_masks.q, problem.q))
    if start is not None:  # its multipliers are only a guess
        start = lanes.widen(start._replace(sides=problem.usable(start.sides)), width)
    done = Presolved(status, impossible.astype(jnp.int32), extra, offsets, fixed)
    return job._replace(problem=problem._replace(q=q), start=start), done


def as_found(outcome: Outcome) -> Outcome:
    """With only the point or the evidence that its status calls for, unless that is open."""
    (x, multipliers, sides), status, stats, certificate, ray, memory, _ = outcome
    exists = has_point(status) | (status == OPEN)
    sides = jnp.where(exists | (sides == CROSSED), sides, 0).astype(jnp.int8)
    point = Point(jnp.where(exists, x, jnp.nan), jnp.where(exists, multipliers, 0), sides)
    certificate, ray = (
        None if a is None else jnp.where(status == kind, a / lanes.largest(a), 0)
        for a, kind in ((certificate, Status.INFEASIBLE), (ray, Status.UNBOUNDED))
    )
    return Outcome(point, status, stats, certificate, ray, memory)


def _postsolve(presolved: Presolved, outcome: Outcome) -> Outcome:
    """An outcome in the caller's terms, unless it is open and a search will go on from it."""
    outcome = outcome._replace(status=lanes.unfused(outcome.status))
    point, status, certificate = outcome.point, outcome.status, outcome.certificate
    true = point if presolved.extra is None else masks.undone(point, presolved.extra)
    if presolved.offsets is not None:
        true = true._replace(multipliers=true.multipliers - presolved.offsets)
    if (fixed := presolved.fixed) is not None:
        true = true._replace(
            sides=jnp.where(fixed != 0, fixed, true.sides).astype(true.sides.dtype)
        )
    point = lanes.choose(status == OPEN, point, true)
    if certificate is not None:
        impossible = jnp.where(status == Status.INFEASIBLE, presolved.impossible, 0)
        row = lanes.last_true(impossible != 0, jnp.int32)
        impossible = jnp.where(lanes.positions(impossible) == row, impossible, 0)
        certificate = jnp.where(row >= 0, jnp.sign(impossible), certificate)
        point = point._replace(sides=jnp.where(impossible == CROSSED, CROSSED, point.sides))
    return as_found(outcome._replace(point=point, certificate=certificate))


def with_presolve(
    stage: Callable[..., Outcome], setting: Any, is_last: bool, inputs: tuple[Job, Any]
) -> Outcome:
    """Run a stage on a tile, and on the last stage's outcome, between presolve and postsolve."""
    job, done = presolved(inputs[0], lanes.width_of(inputs), is_last)
    return _postsolve(done, stage(setting, job, done, inputs[1]))
