"""After each step: whether a status can be shown, and whether the search is making progress.

The conditions are those of a quadratic. Its gradient is allowed an error in proportion to its
terms, but here they are hidden, and the Hessian is no guide beside a kink or the edge of the
domain. So the gradient is sampled a short way from x on either side, and the lesser change shows
how much of it is owed to moving each coordinate by the tolerance of its own size.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._affine.line import Sample, Secant
from jaxset._batch.algebra import size
from jaxset._batch.lanes import alone, choose
from jaxset._batch.tiles import lazily
from jaxset._problem import check
from jaxset._problem.check import Gradient, Residual
from jaxset._problem.form import Point, Problem
from jaxset._problem.objective import Objective, hessian, hessian_diagonal
from jaxset._problem.outcome import Job
from jaxset._problem.tolerances import default_tol, eps
from jaxset._smooth.state import Record, State, arrived, with_force_on_bounds
from jaxset._smooth.task import Task
from jaxset._solution import OPEN, Status

_MOST_STALLS = 12
_PATTERNS = (0.6180339887, 0.4142135624, 0.2360679775)  # irrational, so no two coordinates agree


def _sizes(state: State) -> Array:
    """How large each coordinate counts as being, when its tolerance is worked out.

    Its own size comes first. Hidden terms may cancel, and keep that tolerance out of reach. So when
    progress stops, it is the distance over which the coordinate could account for the objective.
    """
    record, x = state.record, jnp.abs(state.here.x)
    own = x + record.least_sizes()
    magnitude = jnp.abs(state.here.value) + jnp.abs(record.first_value - state.here.value)
    span = jnp.where(record.steepest > 0, jnp.minimum(magnitude / record.steepest, 1), 1)
    wide = jnp.maximum(own, jnp.where(span > 0, span, 1))
    return jnp.where((record.stalls > 2) | (own == 0), wide, own)


def _reach(dtype: jnp.dtype) -> float:
    """How many tolerances away the gradient is sampled: enough to stand clear of its noise."""
    return eps(dtype) ** (-1 / 3)


def _inside(problem: Problem, x: Array, points: Array) -> Array:
    """Keep points off the bounds, where the domain often ends."""
    return jnp.clip(points, *((x + bound) / 2 for bound in problem.variable_bounds()))


def _doubt(drift: Array, steepest: Array) -> Array:
    return 4 * drift + eps(drift.dtype) ** 0.5 * steepest


def _sample_around(f: Objective, problem: Problem, state: State) -> tuple[Array, Secant]:
    """The gradient's drift when x moves by the default tol, and the secants that show it."""
    here, x, reach = state.here, state.here.x, _reach(state.here.x.dtype)
    phases = jnp.asarray(_PATTERNS, x.dtype)[:, None] * jnp.arange(1, len(x) + 1, dtype=x.dtype) % 1
    offsets = jnp.where(phases < 0.5, phases - 1, phases)
    offsets *= reach * default_tol(x.dtype) * _sizes(state)
    points = _inside(problem, x, x + jnp.stack([offsets, -offsets]))
    gradients = jax.vmap(jax.vmap(lambda x: f(x)[1]))(points)
    changes = jnp.abs(gradients - here.gradient)
    # A side that a bound has cut short shows too little, if the other one is whole.
    reached = jnp.abs(points - x)
    counts = jnp.isfinite(changes) & (reached > reached[::-1] / 2)
    changes = jnp.where(counts, changes, jnp.inf).min(0)
    drift = jnp.where(changes < jnp.inf, changes, 0).max(0) / reach
    return drift, Secant(points[0] - points[1], gradients[0] - gradients[1])


def _least_curvature(task: Task, x: Array) -> tuple[Array, Array]:
    """The Hessian's least eigenvalue, and its eigenvector."""
    if task.is_diagonal:
        diagonal = hessian_diagonal(task.f, x)
        return diagonal.min(), (diagonal == diagonal.min()).astype(x.dtype)
    curvatures, axes = jnp.linalg.eigh(hessian(task.f, x))
    return curvatures[0], axes[:, 0]


def _bends_down(task: Task, problem: Problem, x: Array, drift: Array, steepest: Array) -> Array:
    """Whether gradients confirm the Hessian's least curvature as negative."""
    curvature, axis = _least_curvature(task, x)
    lengths = jnp.asarray([_reach(x.dtype) * default_tol(x.dtype), 2.0**-4], x.dtype)
    offsets = lengths[:, None] * axis * jnp.maximum(size(x), 1)
    points = _inside(problem, x, x + jnp.stack([offsets, -offsets]))
    values, gradients = jax.vmap(jax.vmap(task.f))(points)
    changes = jnp.where(jnp.isfinite(values).all(0)[:, None], gradients[0] - gradients[1], 0)
    dips = Secant(points[0] - points[1], changes).dips(_doubt(drift, steepest))
    return (curvature < 0) & dips.any()


def _ray_along(f: Objective, problem: Problem, here: Sample, step: Array) -> tuple[Array, Array]:
    """The step as a ray, and whether the slope along it holds up for as far as numbers go."""
    ray = alone(check.as_ray, step)
    distance = jnp.finfo(step.dtype).max ** 0.5 / 2**16 * jnp.maximum(size(here.x), 1) ** 0.5
    gradients = here.gradient, f(here.x + distance * ray)[1]
    (falls, slope), (_, last) = (alone(check.falls_along, problem, g, ray) for g in gradients)
    return ray, falls & (last <= slope / 2)


def _claim(problem: Problem, state: State) -> tuple[Point, Array]:
    """The multipliers to check, and the coordinates that the edge of the domain holds."""
    point, gradient = state.point, state.here.gradient
    # If progress has stopped, multipliers that should be zero may be in the way.
    forces, stalls = jnp.abs(point.multipliers) * problem.norm, state.record.stalls
    # They are small beside the other rows', or else all of those are small beside past gradients.
    scale = jnp.where(stalls % 4 == 3, size(state.record.steepest), 0)
    scale = jnp.maximum(scale, size(forces[: problem.layout.general]))
    noise = default_tol(gradient.dtype) / 4 * scale
    kept = (stalls % 2 == 0) | (forces >= noise) | point.paying
    point = Point(state.here.x, jnp.where(kept, point.multipliers, 0), point.sides)
    residual = gradient + problem.C_transpose_times(point.multipliers)
    held = state.edges.sure & arrived(state, residual) & (residual * state.edges.side < 0)
    near = state.record.excess(problem, point.x).allowed
    return with_force_on_bounds(problem, point, jnp.where(held, residual, 0), near), held


def _affordable(state: State, point: Point, excess: Residual) -> Array:
    """The allowed excess, less what a mask makes costly at a bound that is never reached."""
    dtype = excess.value.dtype
    terms = jnp.abs(state.here.value / point.multipliers) + excess.rounding / eps(dtype)
    most = jnp.maximum(default_tol(dtype) * terms, 2.0**17 * jnp.finfo(dtype).tiny)
    return jnp.where(state.met_edge & (most < excess.allowed), most, excess.allowed)


def _examine(
    task: Task, problem: Problem, old: State, state: State, suspect: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Sample the gradient for its drift, negative curvature, a lost slope, and a ray that falls."""
    here, steepest, step = state.here, size(state.record.steepest), state.here.x - old.here.x
    drift, around = _sample_around(task.f, problem, state)
    secants = Secant.between(old.here, here), state.concave_step, around
    concave = jnp.stack([secant.dips(_doubt(drift, steepest)).any() for secant in secants]).any()
    if task.black_box == "newton":
        bends = functools.partial(_bends_down, task, problem, old.here.x, drift, steepest)
        concave |= lazily(suspect & state.live, bends, suspect)
    # Far along a slope, the gradient's rounding grows until it would hide that slope.
    fall = -((old.here.gradient + problem.C_transpose_times(state.point.multipliers)) * step).sum()
    gain = jnp.maximum(jnp.abs(here.x) - jnp.abs(old.here.x), 0)
    ray, endless = _ray_along(task.f, problem, here, step)
    return drift, concave, (drift * gain).sum() > jnp.abs(fall) / 8, endless, ray


def _recorded(old: State, here: Sample, error: Array, settled: Array, feasible: Array) -> Record:
    record, moved = old.record, size(here.x - old.here.x) > 0
    lower = here.value < record.least_value - 4 * eps(error.dtype) * jnp.abs(here.value)
    # On the way into the region, or to a bound at an edge, neither of those need fall.
    approaching = moved & (~feasible | (~settled & old.met_edge))
    improved = lower | (settled & (error < 0.99 * record.least_error)) | approaching
    return record._replace(
        steepest=jnp.maximum(record.steepest, jnp.abs(here.gradient)),
        farthest=jnp.maximum(record.farthest, jnp.abs(here.x)),
        least_error=jnp.where(settled, jnp.minimum(error, record.least_error), record.least_error),
        least_value=jnp.where(feasible & lower, here.value, record.least_value),
        stalls=jnp.where(improved, 0, record.stalls + 1),
    )


def judge(task: Task, job: Job, old: State, state: State, terms: Array, suspect: Array) -> State:
    """Close the problem if a status can be shown, or if it has stopped making progress."""
    problem, here, (point, at_edge) = job.problem, state.here, _claim(job.problem, state)
    tol, step = default_tol(here.x.dtype), here.x - old.here.x
    # The objective's terms are hidden, and are allowed for below.
    gradient = Gradient(here.gradient, jnp.abs(here.gradient), jnp.zeros_like(here.x))
    balance = alone(check.dual, problem, gradient, point, job.tol)
    balance = balance._replace(value=jnp.where(at_edge, 0, balance.value))
    excess = state.record.excess(problem, here.x, point.sides)
    asked = excess._replace(allowed=_affordable(state, point, excess) * (job.tol / tol))
    settled = alone(check.is_complementary, point, asked)
    feasible = alone(check.is_feasible, problem, state.record.excess(problem, here.x))
    reach = jnp.maximum(1.1 * size(old.record.farthest), 8 * jnp.maximum(size(problem.q), 1))
    outward = size(here.x) > reach
    record = _recorded(old, here, size(balance.significant), settled, feasible)
    state = state._replace(record=record)
    still = (jnp.abs(step) <= tol * (jnp.abs(here.x) + state.record.least_sizes())).all()
    close = alone(check.is_stationary, balance.widened(job.tol * terms / 4))
    ready = settled & (close | (state.record.stalls > 0) | still)
    doubt = eps(step.dtype) ** 0.5 * size(state.record.steepest)
    doubtful = Secant.between(old.here, here).dips(doubt) | state.concave_step.dips(doubt)

    def decide() -> tuple[Array, Array]:
        drift, concave, lost, endless, ray = _examine(task, problem, old, state, suspect)
        stationary = alone(check.is_stationary, balance.widened(drift * (job.tol / tol)))
        proofs = {
            Status.NONCONVEX: concave,
            Status.UNBOUNDED: outward & feasible & endless,
            Status.INACCURATE: outward & lost,
            Status.OPTIMAL: ready & stationary,
        }
        return check.status_of(jnp.int32(OPEN), proofs), ray

    needed = state.live & (ready | outward | doubtful | suspect)
    status, ray = lazily(needed, decide, (state.status, state.ray))
    spent = (status == OPEN) & (state.record.stalls > _MOST_STALLS)
    point = choose(status == Status.OPTIMAL, point, state.point)
    return state._replace(point=point, status=jnp.where(spent, Status.INACCURATE, status), ray=ray)
