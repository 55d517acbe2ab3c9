"""Run rounds of the greedy order on one tile, until every problem has a status."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine.setup import prepare_any
from jaxset._batch import lanes
from jaxset._problem import check, masks
from jaxset._problem.check import Residuals
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import Job, Outcome, after, then
from jaxset._problem.presolve import Presolved
from jaxset._problem.tolerances import default_tol
from jaxset._problem.units import in_units, out_of_units
from jaxset._quadratic.rescue import diagnosis
from jaxset._quadratic.rescue.round import State, one_round
from jaxset._quadratic.rescue.singular import could_hide_a_slope
from jaxset._solution import OPEN, Status

_HEADROOM = 2.0**-24  # sums of costs near the largest number would overflow


class _Loop(NamedTuple):
    state: State
    caps: masks.Caps


def _first(job: Job, status: Array, length: Array) -> _Loop:
    problem, metric, x = job.problem, job.factors.metric, jnp.zeros_like(job.problem.q)
    sides = jnp.zeros_like(x[:1] + problem.high) if job.start is None else job.start.sides
    if metric is not None:
        concave = ~metric.convex | diagnosis.has_negative_diagonal(problem)
        status = jnp.where(concave & (status != Status.INVALID_INPUT), Status.NONCONVEX, status)
    point = Point(x, problem.paid(sides), sides)
    ordinary = masks.distance(problem) * (1.0 if metric is None else metric.size)
    caps = masks.Caps(ordinary + x[0], problem.q, jnp.full_like(x, -1, lanes.index_dtype(x)))
    return _Loop(State(point, *diagnosis.begin(point, status, length)), caps)


def _judge(given: Job, limits: Array, loop: _Loop) -> tuple[_Loop, Residuals]:
    """Give a status to the problems that have earned one. `limits` is `masks.limits`."""
    (point, progress, history), true, metric = loop.state, given.problem, given.factors.metric
    blocks = lanes.positions(point.sides) == progress.blocker
    facing = jnp.where(blocks, progress.blocker_side, point.sides)
    leeway = diagnosis.leeway(given, history, point.x)
    bare = check.primal(true, point.x, given.tol, facing)
    excess = bare.widened(leeway)
    feasible = check.is_feasible(true, check.primal(true, point.x, given.tol).widened(leeway))
    caps = masks.apply(true, limits, loop.caps.ordinary, excess)
    problem = true._replace(q=caps.q)
    gradient = check.gradient_of(problem, point.x)
    # Where the objective exerts no force at all, neither need the rows.
    forceless = lanes.every(gradient.terms == 0) & lanes.every(~point.paying)
    point = point._replace(multipliers=jnp.where(forceless, 0, point.multipliers))
    found = Residuals(excess, gradient, check.dual(problem, gradient, point, given.tol))
    optimal = check.is_optimal(point, found) & feasible & ~history.has_ray
    # Even a capped cost is large, and a second round takes its rounding out.
    optimal &= progress.rounds > ~lanes.every(caps.q == true.q)
    if metric is not None:
        hidden = could_hide_a_slope(problem, metric, point.x, default_tol(point.x.dtype))
        optimal &= progress.no_flat_slope | ~hidden

    # A cap was too low if its variable leaves its limit, at the answer or along a ray.
    left = (caps.q != true.q) & jnp.where(history.has_ray, history.ray != 0, caps.rows < 0)
    too_low = ~lanes.every(~left) & (optimal | history.has_ray) & (progress.status == OPEN)
    caps = masks.raised(caps, true.q, left & too_low, gently=progress.rounds < 10)
    history = history._replace(has_ray=history.has_ray & ~too_low)

    proofs = {Status.OPTIMAL: optimal & ~too_low, Status.UNBOUNDED: history.has_ray & feasible}
    point, progress, history = diagnosis.examine_blocker(
        given, point, bare, progress.proved(proofs), history
    )
    cut_short = (progress.rounds > 0) & ~progress.converged & (progress.blocker < 0)
    progress = progress.proved({Status.MAX_STEPS: cut_short & (progress.steps >= given.max_steps)})
    progress, history = diagnosis.close_stalled(problem, point, found, progress, history)
    history = history._replace(
        least_error=jnp.where(too_low, jnp.inf, history.least_error),
        least_value=jnp.where(too_low, jnp.inf, history.least_value),
    )
    return _Loop(State(point, progress, history), caps), found


def _with_headroom(problem: Problem) -> tuple[Problem, Array]:
    """The problem in a unit of length that leaves room above its largest cost, and that unit."""
    huge = lanes.largest(problem.q) > _HEADROOM * float(jnp.finfo(problem.q.dtype).max)
    unit = jnp.where(huge, _HEADROOM, 1).astype(problem.q.dtype)
    by_row = jnp.where(problem.norm == 0, 1, unit)  # the end of a zero row is not a length
    cap = None if problem.cap is None else problem.cap * unit
    low, high = problem.low * by_row, problem.high * by_row
    return problem._replace(q=problem.q * unit, low=low, high=high, cap=cap), unit


def _rounds(job: Job, status: Array) -> Outcome:
    layout, units = job.problem.layout, job.factors.units
    problem = job.problem if units is None else in_units(job.problem, units).measured()
    problem, length = _with_headroom(problem)
    job, limits = job._replace(problem=problem), masks.limits(problem, problem.unit_rows())

    def is_open(loop: _Loop) -> Array:
        return lanes.some(loop.state.progress.status == OPEN)

    def judge_and_search(loop: _Loop) -> _Loop:
        loop, found = _judge(job, limits, loop)
        capped = job._replace(problem=problem._replace(q=loop.caps.q))
        state, live = loop.state, loop.state.progress.status == OPEN
        return _Loop(lanes.if_any(live, lambda: one_round(capped, state, found), state), loop.caps)

    first = _first(job, status, length)
    (point, progress, history), caps = lax.while_loop(is_open, judge_and_search, first)
    point = masks.undone(point, masks.taken_by_rows(caps, problem, problem.unit_rows()))
    found = Outcome(point, progress.status, after(progress.steps), history.certificate, history.ray)
    found = found if units is None else out_of_units(found, layout, units)

    (x, multipliers, sides), most = found.point, jnp.finfo(length.dtype).max
    overflows = found.ok & (lanes.largest(multipliers) / 1.001 > most * length)
    point = Point(x / length, jnp.clip(multipliers / length, -most, most), sides)
    return found._replace(point=point, status=jnp.where(overflows, Status.INACCURATE, found.status))


def rescue(resumes: bool, job: Job, done: Presolved, last: Outcome | None) -> Outcome:
    """Give each problem of a tile a status. It may go on from the set that an order reached."""
    job = job._replace(factors=job.factors or prepare_any(job.problem))
    if last is None or not resumes:
        return _rounds(job, done.status)
    usable = (last.stats.steps > 0) & (last.stats.steps <= job.max_steps)
    spent = lanes.choose(usable, last.stats, after(jnp.int32(0)))
    sides = jnp.where(usable, last.point.sides, 0 if job.start is None else job.start.sides)
    start = last.point._replace(sides=job.problem.usable(sides))
    found = _rounds(job._replace(start=start, max_steps=job.max_steps - spent.steps), done.status)
    return found._replace(stats=then(spent, found.stats.steps, found.stats.steps))
