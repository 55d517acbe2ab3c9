"""The greedy order for any objective, on one problem.

Each step minimises a quadratic model over the whole region, which chooses the next set, and then
searches along the line to that point. With the Hessian in the model this is Newton's method.
Without it the model is a multiple of the identity, and a black box first minimises over the current
set's affine space. Either way the model's multipliers go to the final check.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import line
from jaxset._affine.descent import minimiser
from jaxset._affine.line import Evaluate, Line, Sample, Secant, size
from jaxset._affine.space import space_of
from jaxset._batch.tiles import lazily
from jaxset._problem import stacked
from jaxset._problem.data import Limits, Problem
from jaxset._problem.objective import hessian
from jaxset._problem.rows import Layout
from jaxset._problem.tolerances import default_tol, eps
from jaxset._quadratic.check import Point
from jaxset._smooth import evidence
from jaxset._smooth.model import Model, propose
from jaxset._smooth.task import Task
from jaxset._solution import OPEN, Active, Status

_MOST_STALLS = 12


class Record(NamedTuple):
    """Extremes over the points so far."""

    steepest: Array
    farthest: Array
    least_error: Array
    least_value: Array
    stalls: Array  # steps since either of those fell


class State(NamedTuple):
    here: Sample  # its value includes the penalties
    point: Point  # the set and its multipliers
    radius: Array  # about how long a step may be
    curvature: Array  # along the last step
    relaxed: Array  # whether rows that are tight to the tolerance count as exactly tight
    record: Record
    status: Array
    steps: Array
    changes: Array  # steps that changed the set
    ray: Array
    concave_step: Secant  # the last black box's
    live: Array  # under vmap a finished problem is still stepped, and must then cost little


def evaluator(task: Task, problem: Problem) -> Evaluate:
    def evaluate(x: Array) -> Sample:
        x = stacked.clip(problem, x)
        value, gradient = task.f(x)
        none = jnp.zeros((), bool)
        return Sample(
            x, value + stacked.penalty_paid(problem, x, Active(none, none, none)), gradient
        )

    return evaluate


def _excess(problem: Problem, x: Array, length: Array) -> tuple[Array, Array]:
    """Each row's excess, and the excess that the default tolerance allows it."""
    return stacked.excess(problem, x), default_tol(x.dtype) * stacked.row_scales(problem, x, length)


def _room(problem: Problem, x: Array, point: Point, d: Array, length: Array) -> Array:
    """How far x can go along d before it crosses each row."""
    excess, allowed = _excess(problem, x, length)
    rise = stacked.breach(problem, stacked.rise(problem, d), point.saturated)
    noise = default_tol(x.dtype) / 8 * stacked.norms(problem) * size(d)
    gap = jnp.maximum(-stacked.breach(problem, excess, point.saturated), 0)
    tight = point.active & (gap <= allowed) & (rise <= allowed + noise)
    return jnp.where((rise > noise) & ~tight, gap / rise, jnp.inf)


def _on_its_space(task: Task, problem: Problem, state: State) -> tuple[State, Array]:
    """Go towards the black box's minimiser for the set. A row in the way joins the set."""
    here, point, length = state.here, state.point, state.record.farthest
    soft_force: Array | float = 0.0
    if point.saturated is not None:
        soft_force = stacked.force(problem, jnp.where(point.saturated, point.multipliers, 0))

    def with_soft_rows(x: Array) -> Sample:
        value, gradient = task.f(x)
        return Sample(x, value + (soft_force * (x - here.x)).sum(), gradient + soft_force)

    def within(x: Array) -> Array:
        excess, allowed = _excess(problem, x, length)
        inside = (stacked.breach(problem, excess, point.saturated) - allowed <= 0) | point.active
        return state.live & inside.all() & (size(x - here.x) < 8 * jnp.maximum(length, 1))

    held = point.active | stacked.is_equality(Layout.of(problem, -1), point.active)
    space = space_of(problem, held)
    end, concave_step, _ = minimiser(
        task.black_box, task.own, with_soft_rows, space, here.x, within
    )
    end = jnp.where(state.live & jnp.isfinite(end).all(), end, here.x)
    d = end - here.x
    room = jnp.where(held, jnp.inf, _room(problem, here.x, point, d, length))
    longest = room.min(initial=1)
    path = Line(end, d, here.gradient + stacked.force(problem, point.multipliers), longest)
    taken = line.search(evaluator(task, problem), here, path)
    blocked = (longest < 1) & (taken.t == longest) & (path.fall > 0)
    joins = blocked & (jnp.arange(len(room)) == jnp.argmin(room))
    saturated = None if point.saturated is None else point.saturated & ~joins
    point = point._replace(active=point.active | joins, saturated=saturated)
    return state._replace(here=taken.sample, point=point, concave_step=concave_step), blocked


def _model(problem: Problem, limits: Limits, state: State, H: Array | None) -> Model:
    here, point, rounding = state.here, state.point, eps(state.radius.dtype)
    excess, allowed = _excess(problem, here.x, state.record.farthest)
    # In the step's own terms a row's rounding is large, and must not make it look infeasible.
    excess = jnp.where(
        state.relaxed & (jnp.abs(excess) <= allowed) & (allowed < jnp.inf), 0, excess
    )
    slack = stacked.split(Layout.of(problem, -1), -excess)
    sides = dict(h=slack.ineq, b=slack.eq, lb=-slack.lb, ub=slack.ub)
    sides = {name: side for name, side in sides.items() if getattr(problem, name) is not None}

    # Damping that vanishes with the residual keeps Newton's rate, and bounds a step that is flat.
    g = jnp.abs(here.gradient)
    push = jnp.maximum(
        size(here.gradient + stacked.force(problem, point.multipliers)), rounding * size(g)
    )
    if H is None:
        damping = jnp.maximum(
            jnp.maximum(push, rounding**0.5 * size(g)) / state.radius, state.curvature
        )
    else:
        damping = jnp.maximum(push, rounding**0.5 * g) / state.radius
    return Model(
        problem._replace(q=here.gradient, P=H, **sides),
        jnp.broadcast_to(jnp.where(damping > jnp.finfo(g.dtype).tiny, damping, 1), g.shape),
        jnp.where(allowed < jnp.inf, allowed / 8, 0),
        point._replace(x=jnp.zeros_like(here.x)),
        limits._replace(max_steps=jnp.full_like(limits.max_steps, 2**30)),
    )


def _by_model(
    task: Task, problem: Problem, limits: Limits, state: State
) -> tuple[State, Array, Array]:
    """Take the model's step. Also gives the Hessian's terms, and whether it is suspect."""
    here, length = state.here, state.record.farthest
    H = hessian(task.f, here.x) if task.black_box == "newton" else None
    model = _model(problem, limits, state, H)
    point, solved, suspect = propose(model)
    d = jnp.where(state.live & solved & jnp.isfinite(point.x).all(), point.x, 0)
    end = here.x + d
    tight = stacked.split(Layout.of(problem, -1), point.active)
    for bound, where in ((problem.lb, tight.lb), (problem.ub, tight.ub)):
        end = end if bound is None else jnp.where(where & (d != 0), bound, end)
    residual = here.gradient + stacked.force(problem, point.multipliers)
    outside = ~evidence.is_feasible(problem, *_excess(problem, here.x, length))
    longest = jnp.maximum(_room(problem, here.x, point, d, length).min(initial=jnp.inf), 1)
    taken = line.search(evaluator(task, problem), here, Line(end, d, residual, longest, outside))

    # A search that did not converge may have run its multipliers up to any size.
    point = jax.tree.map(lambda a: jnp.where(solved, a, jnp.zeros_like(a)), point)
    curvature = taken.bend / (taken.t * (d * d).sum())
    state = state._replace(
        here=taken.sample,
        point=point,
        radius=jnp.where(
            size(d) > default_tol(d.dtype) * size(here.x),
            line.next_radius(state.radius, taken, taken.t * size(d)),
            state.radius,
        ),
        curvature=jnp.where(curvature > 0, curvature, state.curvature / 16),
        relaxed=state.relaxed | ~solved | taken.at_edge,
    )
    x = jnp.abs(taken.sample.x)
    return state, model.damping * x if H is None else stacked.apply(jnp.abs(H), x), suspect


def _judge(
    task: Task,
    problem: Problem,
    limits: Limits,
    old: State,
    state: State,
    terms: Array,
    suspect: Array,
) -> State:
    """Close the problem if a status can be shown, or if it has stopped making progress."""
    here, point, record = state.here, state.point, state.record
    tol, step = default_tol(here.x.dtype), here.x - old.here.x
    residual, allowed = evidence.balance(problem, here, point, limits.tol)
    excess, slack = _excess(problem, here.x, record.farthest)
    settled = evidence.is_complementary(problem, point, excess, slack * (limits.tol / tol))
    feasible = evidence.is_feasible(problem, excess, slack)

    error = size(residual)
    lower = here.value < record.least_value - 4 * eps(error.dtype) * jnp.abs(here.value)
    improved = lower | (error < 0.99 * record.least_error) | (~feasible & (size(step) > 0))
    outward = size(here.x) > jnp.maximum(1.1 * record.farthest, 8 * jnp.maximum(size(problem.q), 1))
    record = Record(
        steepest=jnp.maximum(record.steepest, size(here.gradient)),
        farthest=jnp.maximum(record.farthest, size(here.x)),
        least_error=jnp.where(settled, jnp.minimum(error, record.least_error), record.least_error),
        least_value=jnp.where(feasible & lower, here.value, record.least_value),
        stalls=jnp.where(improved & (lower | settled | ~feasible), 0, record.stalls + 1),
    )
    close = (jnp.abs(residual) <= allowed + limits.tol * terms / 4).all()
    ready = settled & (close | ~improved | (size(step) <= tol * jnp.minimum(record.farthest, 1)))
    secants = [Secant.between(old.here, here), state.concave_step]
    doubt = eps(error.dtype) ** 0.5 * record.steepest
    doubtful = secants[0].dips(doubt) | secants[1].dips(doubt)

    def examine() -> tuple[Array, Array]:
        drift, concave = evidence.sample_around(task.f, problem, here, secants, record.steepest)
        if task.black_box == "newton":
            concave |= lazily(
                suspect & state.live,
                lambda: evidence.bends_down(task.f, problem, old.here.x, drift, record.steepest),
                suspect,
            )
        ray, endless = evidence.ray_along(task.f, problem, here, step)
        # Far along a slope, the gradient's rounding grows until it would hide that slope.
        fall = -((old.here.gradient + stacked.force(problem, point.multipliers)) * step).sum()
        gain = jnp.maximum(jnp.abs(here.x) - jnp.abs(old.here.x), 0)
        lost = outward & ((drift * gain).sum() > jnp.abs(fall) / 8)
        stationary = (jnp.abs(residual) <= allowed + drift * (limits.tol / tol)).all()
        verdicts = {
            Status.NONCONVEX: concave,
            Status.UNBOUNDED: outward & feasible & endless,
            Status.INACCURATE: lost,
            Status.OPTIMAL: ready & stationary,
        }
        return jnp.select(list(verdicts.values()), list(verdicts), OPEN).astype(jnp.int32), ray

    needed = state.live & (ready | outward | doubtful | suspect)
    status, ray = lazily(needed, examine, (state.status, state.ray))
    status = jnp.where((status == OPEN) & (record.stalls > _MOST_STALLS), Status.INACCURATE, status)
    return state._replace(record=record, status=status, ray=ray)


def descend(
    task: Task, problem: Problem, limits: Limits, here: Sample, guess: Point, status: Array
) -> State:
    """Go on from a usable point and a set, if `status` is open."""

    def step(old: State) -> State:
        def advance(state: State) -> State:
            return _judge(task, problem, limits, old, *_by_model(task, problem, limits, state))

        if task.black_box == "newton":
            state = advance(old)
        else:
            moved, blocked = _on_its_space(task, problem, old)
            state = lazily(
                ~blocked | (size(moved.concave_step.move) > 0), lambda: advance(moved), moved
            )
        changed = ((state.point.active != old.point.active) & ~equality).any()
        live = (state.status == OPEN) & (old.steps + 1 < limits.max_steps)
        return state._replace(steps=old.steps + 1, changes=old.changes + changed, live=live)

    equality = stacked.is_equality(Layout.of(problem, -1), guess.active)
    count, length = jnp.zeros_like(status), jnp.maximum(size(here.x), size(problem.q))
    endless = jnp.full_like(here.value, jnp.inf)
    first = State(
        here=here,
        point=guess,
        radius=128 * jnp.maximum(size(here.x), 1),
        curvature=size(here.gradient) / jnp.maximum(size(here.x), 1),
        relaxed=count > 0,
        record=Record(size(here.gradient), length, endless, endless, count),
        status=status,
        steps=count,
        changes=count,
        ray=jnp.zeros_like(here.x),
        concave_step=Secant(jnp.zeros_like(here.x), jnp.zeros_like(here.x)),
        live=(status == OPEN) & (limits.max_steps > 0),
    )
    last = lax.while_loop(lambda state: state.live, step, first)
    return last._replace(status=jnp.where(last.status == OPEN, Status.MAX_STEPS, last.status))
