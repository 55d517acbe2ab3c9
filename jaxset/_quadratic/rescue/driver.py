"""Run rounds of the greedy order on one tile, until every problem has a status."""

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
from jaxset._quadratic.rescue.diagnosis import State
from jaxset._quadratic.rescue.round import one_round
from jaxset._quadratic.rescue.singular import could_hide_a_slope
from jaxset._solution import OPEN, Status

_HEADROOM = 2.0**-24  # sums of costs near the largest number would overflow


def _first(job: Job, status: Array, length: Array) -> State:
    problem, metric, x = job.problem, job.factors.metric, jnp.zeros_like(job.problem.q)
    sides = jnp.zeros_like(x[:1] + problem.high) if job.start is None else job.start.sides
    if metric is not None:
        concave = ~metric.convex | check.has_negative_diagonal(problem)
        status = jnp.where(concave & (status != Status.INVALID_INPUT), Status.NONCONVEX, status)
    point = Point(x, problem.paid(sides), sides)
    ordinary = masks.distance(problem) * (1.0 if metric is None else metric.size)
    caps = masks.Caps(ordinary + x[0], problem.q, jnp.full_like(x, -1, lanes.index_dtype(x)))
    return diagnosis.begin(point, caps, status, length)


def _judge(given: Job, limits: Array, state: State) -> tuple[State, Residuals]:
    """Give a status to the problems that have earned one. `limits` is `masks.limits`."""
    point, true, metric = state.point, given.problem, given.factors.metric
    blocks = lanes.positions(point.sides) == state.blocker
    facing = jnp.where(blocks, state.blocker_side, point.sides)
    more = diagnosis.gap_tol(given, state)
    bare = check.primal(true, point.x, given.tol, facing)
    excess = bare.widened(more)
    feasible = check.is_feasible(true, check.primal(true, point.x, given.tol).widened(more))
    caps = masks.apply(true, limits, state.caps.ordinary, excess)
    problem = true._replace(q=caps.q)
    gradient = check.gradient_of(problem, point.x)
    # Where the objective exerts no force at all, neither need the rows.
    forceless = lanes.every(gradient.terms == 0) & lanes.every(~point.paying)
    point = point._replace(multipliers=jnp.where(forceless, 0, point.multipliers))
    found = Residuals(excess, gradient, check.dual(problem, gradient, point, given.tol))
    optimal = check.is_optimal(point, found) & feasible & ~state.has_ray
    # Even a capped cost is large, and a second round takes its rounding out.
    optimal &= state.rounds > ~lanes.every(caps.q == true.q)
    if metric is not None:
        hidden = could_hide_a_slope(problem, metric, point.x, default_tol(point.x.dtype))
        optimal &= state.no_flat_slope | ~hidden

    # A cap was too low if its variable leaves its limit, at the answer or along a ray.
    left = (caps.q != true.q) & jnp.where(state.has_ray, state.ray != 0, caps.rows < 0)
    too_low = ~lanes.every(~left) & (optimal | state.has_ray) & (state.status == OPEN)
    caps = masks.raised(caps, true.q, left & too_low, gently=state.rounds < 10)
    state = state._replace(point=point, caps=caps, has_ray=state.has_ray & ~too_low)

    proofs = {Status.OPTIMAL: optimal & ~too_low, Status.UNBOUNDED: state.has_ray & feasible}
    state = diagnosis.examine_blocker(given, state.proved(proofs), bare)
    cut_short = (state.rounds > 0) & ~state.converged & (state.blocker < 0)
    state = state.proved({Status.MAX_STEPS: cut_short & (state.steps >= given.max_steps)})
    state = diagnosis.close_stalled(problem, state, found)
    error, value = (jnp.where(too_low, jnp.inf, a) for a in (state.least_error, state.least_value))
    return state._replace(least_error=error, least_value=value), found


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

    def judge_and_search(state: State) -> State:
        state, found = _judge(job, limits, state)
        capped = job._replace(problem=problem._replace(q=state.caps.q))
        return lanes.if_any(state.status == OPEN, lambda: one_round(capped, state, found), state)

    first = _first(job, status, length)
    last = lax.while_loop(lambda state: lanes.some(state.status == OPEN), judge_and_search, first)
    point = masks.undone(last.point, masks.taken_by_rows(last.caps, problem, problem.unit_rows()))
    found = Outcome(point, last.status, after(last.steps), last.certificate, last.ray)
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
