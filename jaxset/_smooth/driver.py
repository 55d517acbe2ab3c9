"""The greedy order for any objective, on one problem.

Each step minimises a quadratic model over the whole region, which chooses the next set, and then
searches along the line to that point. With the Hessian in the model this is Newton's method.
Without it the model is a multiple of the identity, and a black box first minimises over the current
set's affine space. Either way the model's multipliers go to the final check.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import line
from jaxset._affine.descent import minimiser
from jaxset._affine.line import Evaluate, Line, Sample, Secant, size
from jaxset._affine.space import space_of
from jaxset._batch.tiles import lazily
from jaxset._problem import conditions, masks, stacked
from jaxset._problem.conditions import Point
from jaxset._problem.data import Limits, Problem
from jaxset._problem.objective import hessian
from jaxset._problem.rows import Layout
from jaxset._problem.tolerances import default_tol, eps
from jaxset._smooth import edges as edges_
from jaxset._smooth import evidence
from jaxset._smooth.model import Model, propose
from jaxset._smooth.state import Record, State, arrived, excess_at, on_bounds, row_force
from jaxset._smooth.task import Task
from jaxset._smooth.verdict import judge
from jaxset._solution import OPEN, Active, Status


def evaluator(task: Task, problem: Problem) -> Evaluate:
    def evaluate(x: Array) -> Sample:
        x = stacked.clip(problem, x)
        value, gradient = task.f(x)
        none = jnp.zeros((), bool)
        return Sample(
            x, value + stacked.penalty_paid(problem, x, Active(none, none, none)), gradient
        )

    return evaluate


def _room(problem: Problem, x: Array, point: Point, d: Array, record: Record) -> Array:
    """How far x can go along d before it crosses each row."""
    excess, allowed, _ = excess_at(problem, x, record)
    rise = stacked.breach(problem, stacked.rise(problem, d), point.saturated)
    noise = default_tol(x.dtype) / 8 * stacked.norms(problem) * size(d)
    gap = jnp.maximum(-stacked.breach(problem, excess, point.saturated), 0)
    tight = point.active & (gap <= allowed) & (rise <= allowed + noise)
    return jnp.where((rise > noise) & ~tight, gap / rise, jnp.inf)


def _on_its_space(task: Task, problem: Problem, state: State) -> tuple[State, Array]:
    """Go towards the black box's minimiser for the set. A row in the way joins the set."""
    here, point, length = state.here, state.point, size(state.record.farthest)
    soft_force: Array | float = 0.0
    if point.saturated is not None:
        soft_force = stacked.force(problem, jnp.where(point.saturated, point.multipliers, 0))

    def with_soft_rows(x: Array) -> Sample:
        value, gradient = task.f(x)
        return Sample(x, value + (soft_force * (x - here.x)).sum(), gradient + soft_force)

    def within(x: Array) -> Array:
        excess, allowed = (
            stacked.excess(problem, x),
            default_tol(x.dtype) * stacked.row_scales(problem, x),
        )
        inside = (stacked.breach(problem, excess, point.saturated) - allowed <= 0) | point.active
        return state.live & inside.all() & (size(x - here.x) < 8 * jnp.maximum(length, 1))

    held = point.active | stacked.is_equality(Layout.of(problem, -1), point.active)
    space = space_of(problem, held)
    end, concave_step, _ = minimiser(
        task.black_box, task.own, with_soft_rows, space, here.x, within
    )
    end = jnp.where(state.live & jnp.isfinite(end).all(), end, here.x)
    d = end - here.x
    room = jnp.where(held, jnp.inf, _room(problem, here.x, point, d, state.record))
    longest = room.min(initial=1)
    path = Line(end, d, here.gradient + stacked.force(problem, point.multipliers), longest)
    taken = line.search(evaluator(task, problem), here, path)
    blocked = (longest < 1) & (taken.t == longest) & (path.fall > 0)
    joins = blocked & (jnp.arange(len(room)) == jnp.argmin(room))
    saturated = None if point.saturated is None else point.saturated & ~joins
    point = point._replace(active=point.active | joins, saturated=saturated)
    return state._replace(here=taken.sample, point=point, concave_step=concave_step), blocked


def _damping(state: State, g: Array, residual: Array, H: Array | None) -> Array:
    """Damping that vanishes with the residual keeps Newton's rate, and bounds a flat step."""
    rounding = eps(g.dtype)
    push = jnp.maximum(size(residual), rounding * size(g))
    if H is None:
        damping = jnp.maximum(push, rounding**0.5 * size(g)) / state.radius
        return jnp.broadcast_to(jnp.maximum(damping, state.curvature), g.shape)
    damping, own = (
        jnp.maximum(a, rounding**0.5 * jnp.abs(g)) / state.radius for a in (push, jnp.abs(residual))
    )
    # The residual of a variable in a small unit must not hold back one in a large unit.
    diagonal = jnp.abs(jnp.diagonal(H))
    damping = jnp.where(
        diagonal > 0, jnp.minimum(damping, jnp.maximum(own, diagonal / 16)), damping
    )
    return damping + edges_.damping(
        state.edges, residual, arrived(state, residual + state.here.gradient - g)
    )


def _model(problem: Problem, limits: Limits, state: State, H: Array | None) -> Model:
    here, point = state.here, state.point
    excess, allowed, _ = excess_at(problem, here.x, state.record)
    # In the step's own terms a row's rounding is large, and must not make it look infeasible.
    near_edge = state.edges.gap > 0
    at_edge = on_bounds(problem, jnp.where(near_edge, -state.edges.side, 0)) > 0
    tight = state.relaxed & ~at_edge & (jnp.abs(excess) <= allowed) & (allowed < jnp.inf)
    excess = jnp.where(tight, 0, excess)
    slack = stacked.split(Layout.of(problem, -1), -excess)
    sides = dict(h=slack.ineq, b=slack.eq, lb=-slack.lb, ub=slack.ub)
    sides = {name: side for name, side in sides.items() if getattr(problem, name) is not None}

    force = row_force(problem, point)
    limited = masks.limited_by_bounds(problem, here.gradient) | near_edge
    ordinary = jnp.maximum(
        size(force), 0 if H is None else size(stacked.apply(jnp.abs(H), jnp.abs(here.x)))
    )
    g = masks.capped(here.gradient[:, None], limited[:, None], ordinary[None])[:, 0]
    # A bound at an edge is never reached, and one that holds a mask has the true cost in it.
    at_mask = on_bounds(problem, here.gradient - g) > 0
    point = point._replace(
        x=jnp.zeros_like(here.x),
        multipliers=jnp.where(
            at_edge,
            0,
            jnp.where(at_mask & point.active, on_bounds(problem, g + force), point.multipliers),
        ),
        active=point.active & ~at_edge,
    )
    damping = _damping(state, g, g + stacked.force(problem, point.multipliers), H)
    return Model(
        problem._replace(q=g, P=H, **sides),
        jnp.where(damping > jnp.finfo(g.dtype).tiny, damping, 1),
        jnp.where(allowed < jnp.inf, allowed / 8, 0),
        point,
        limits._replace(max_steps=jnp.full_like(limits.max_steps, 2**30)),
    )


def _with_true_costs(model: Model, gradient: Array, point: Point) -> Point:
    """Give what the caps took off to the bounds that the masked variables end on."""
    on_it = point.active | (stacked.excess(model.problem, point.x) >= -model.margin)
    extra = jnp.where(on_it, on_bounds(model.problem, gradient - model.problem.q), 0)
    return point._replace(multipliers=point.multipliers + extra, active=point.active | (extra > 0))


def _by_model(
    task: Task, problem: Problem, limits: Limits, state: State
) -> tuple[State, Array, Array]:
    """Take the model's step. Also gives the Hessian's terms, and whether it is suspect."""
    here, H = state.here, None
    if task.black_box == "newton":
        H, push = hessian(task.f, here.x), -(here.gradient + row_force(problem, state.point))
        found = lazily(
            state.met_edge & state.live,
            lambda: edges_.find(task.f, problem, here.x, push),
            state.edges,
        )
        state = state._replace(edges=found)
    model = _model(problem, limits, state, H)
    point, solved, suspect = propose(model)
    point = _with_true_costs(model, here.gradient, point)
    d = jnp.where(state.live & solved & jnp.isfinite(point.x).all(), point.x, 0)
    end = jnp.where(
        state.met_edge,
        here.x + d,
        conditions.without_noise(here.x + d, 0, default_tol(d.dtype) * jnp.abs(d)),
    )
    tight = stacked.split(Layout.of(problem, -1), point.active)
    for bound, where in ((problem.lb, tight.lb), (problem.ub, tight.ub)):
        end = end if bound is None else jnp.where(where & (d != 0), bound, end)
    residual = here.gradient + stacked.force(problem, point.multipliers)
    excess = excess_at(problem, here.x, state.record)
    # Neither values nor slopes can judge a step onto the active rows that is as short as rounding.
    short = (jnp.abs(d) <= 4 * eps(d.dtype) * state.record.farthest).all()
    forced = short & ~evidence.is_complementary(problem, point, excess)
    forced |= ~evidence.is_feasible(problem, excess)
    longest = jnp.maximum(_room(problem, here.x, point, d, state.record).min(initial=jnp.inf), 1)
    # Slopes are too coarse to show what a longer step does to the coordinates near an edge.
    longest = jnp.where((state.edges.gap > 0).any(), 1, longest)
    taken = line.search(evaluator(task, problem), here, Line(end, d, residual, longest, forced))

    # A search that did not converge may have run its multipliers up to any size.
    point = jax.tree.map(lambda a: jnp.where(solved, a, jnp.zeros_like(a)), point)
    curvature, radius = (
        taken.bend / (taken.t * (d * d).sum()),
        line.next_radius(state.radius, taken, taken.t * size(d)),
    )
    state = state._replace(
        here=taken.sample,
        point=point,
        radius=jnp.where(size(d) > default_tol(d.dtype) * size(here.x), radius, state.radius),
        curvature=jnp.where(curvature > 0, curvature, state.curvature / 16),
        relaxed=state.relaxed | ~solved | taken.at_edge,
        met_edge=state.met_edge | taken.at_edge,
    )
    x = jnp.abs(taken.sample.x)
    return state, model.damping * x if H is None else stacked.apply(jnp.abs(H), x), suspect


def descend(
    task: Task, problem: Problem, limits: Limits, here: Sample, guess: Point, status: Array
) -> State:
    """Go on from a usable point and a set, if `status` is open."""

    def step(old: State) -> State:
        def advance(state: State) -> State:
            return judge(task, problem, limits, old, *_by_model(task, problem, limits, state))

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
    count, length = jnp.zeros_like(status), jnp.maximum(jnp.abs(here.x), jnp.abs(problem.q))
    endless = jnp.full_like(here.value, jnp.inf)
    first = State(
        here=here,
        point=guess,
        radius=128 * jnp.maximum(size(here.x), 1),
        curvature=size(here.gradient) / jnp.maximum(size(here.x), 1),
        relaxed=count > 0,
        met_edge=count > 0,
        edges=edges_.no_edges(here.x),
        record=Record(jnp.abs(here.gradient), length, here.value, endless, endless, count),
        status=status,
        steps=count,
        changes=count,
        ray=jnp.zeros_like(here.x),
        concave_step=Secant(jnp.zeros_like(here.x), jnp.zeros_like(here.x)),
        live=(status == OPEN) & (limits.max_steps > 0),
    )
    last = lax.while_loop(lambda state: state.live, step, first)
    return last._replace(status=jnp.where(last.status == OPEN, Status.MAX_STEPS, last.status))
