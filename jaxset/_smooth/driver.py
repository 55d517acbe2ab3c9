"""The greedy search for any objective, on one problem.

Each step minimises a quadratic model over the whole region, which chooses the next set, and then
searches along the line to that point. With the Hessian in the model this is Newton's method.
Without it the model is a multiple of the identity, and a black box first minimises over the current
set's affine space. Either way the model's multipliers go to the final check.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import line
from jaxset._affine.descent import minimiser
from jaxset._affine.line import Evaluate, Line, Sample, Secant
from jaxset._affine.space import space_at
from jaxset._batch.algebra import apply, size
from jaxset._batch.lanes import alone
from jaxset._batch.staging import one_of, shaped, staged
from jaxset._batch.tiles import lazily
from jaxset._problem import check, masks
from jaxset._problem.form import Point, Problem
from jaxset._problem.objective import hessian, hessian_diagonal
from jaxset._problem.outcome import Job, Method
from jaxset._problem.plan import is_long
from jaxset._problem.tolerances import default_tol, eps
from jaxset._problem.units import in_units, row_factors
from jaxset._quadratic import pipeline
from jaxset._quadratic.step import Step, solve_step, step_of
from jaxset._smooth import edges
from jaxset._smooth.state import Record, State, arrived, on_bounds, row_force, with_force_on_bounds
from jaxset._smooth.task import Task
from jaxset._smooth.verdict import judge
from jaxset._solution import OPEN, Status


def evaluator(task: Task, problem: Problem) -> Evaluate:
    def evaluate(x: Array) -> Sample:
        x = problem.clip(x)
        value, gradient = task.f(x)
        return Sample(x, value + problem.penalties(x), gradient)

    return evaluate


def _approach(
    problem: Problem, x: Array, direction: Array, sides: Array
) -> tuple[Array, Array, Array]:
    """The side of the bound that each row would cross, how fast it nears that, and the gap."""
    rise = problem.C_times(direction)
    paying = jnp.abs(sides) == 2
    side = jnp.where(paying, jnp.sign(sides), jnp.where(rise < 0, -1, 1)).astype(x.dtype)
    outward = jnp.where(paying, -side, side)
    return side, outward * rise, outward * (problem.bounds_towards(side) - problem.C_times(x))


def _room(
    problem: Problem, x: Array, point: Point, d: Array, record: Record
) -> tuple[Array, Array]:
    """How far x can go along d before it crosses each row, and on which side."""
    side, rise, gap = _approach(problem, x, d, point.sides)
    allowed = record.excess(problem, x).allowed
    noise = default_tol(x.dtype) / 8 * problem.norm * size(d)
    tight = point.held & (gap <= allowed) & (rise <= allowed + noise)
    return jnp.where((rise > noise) & ~tight, jnp.maximum(gap, 0) / rise, jnp.inf), side


def _on_its_space(task: Task, problem: Problem, state: State) -> tuple[State, Array]:
    """Go towards the black box's minimiser for the set. A row in the way joins the set."""
    here, point, length = state.here, state.point, size(state.record.farthest)
    soft_force = (
        0.0 if problem.cap is None else problem.C_transpose_times(problem.paid(point.sides))
    )

    def with_soft_rows(x: Array) -> Sample:
        value, gradient = task.f(x)
        return Sample(x, value + (soft_force * (x - here.x)).sum(), gradient + soft_force)

    def within(x: Array) -> Array:
        beyond = problem.violation(problem.C_times(x))
        beyond = jnp.where(point.paying, -_approach(problem, x, x, point.sides)[2], beyond)
        inside = (beyond - default_tol(x.dtype) * problem.scales(x) <= 0) | point.held
        return state.live & inside.all() & (size(x - here.x) < 8 * jnp.maximum(length, 1))

    space = space_at(problem, point.sides)
    end, concave_step, _ = minimiser(
        task.black_box, task.own, with_soft_rows, space, here.x, within
    )
    end = jnp.where(state.live & jnp.isfinite(end).all(), end, here.x)
    d = end - here.x
    room, side = _room(problem, here.x, point, d, state.record)
    room = jnp.where(point.held | problem.is_equality, jnp.inf, room)
    longest = room.min(initial=1)
    path = Line(end, d, here.gradient + problem.C_transpose_times(point.multipliers), longest)
    taken = line.search(evaluator(task, problem), here, path)
    blocked = (longest < 1) & (taken.t == longest) & (path.fall > 0)
    joins = blocked & (jnp.arange(len(room)) == jnp.argmin(room))
    point = point._replace(sides=jnp.where(joins, side, point.sides))
    return state._replace(here=taken.sample, point=point, concave_step=concave_step), blocked


def _diagonal(H: Array) -> Array:
    return H if H.ndim == 1 else jnp.diagonal(H)


def _terms(H: Array, x: Array) -> Array:
    """|H| |x|, for a Hessian or its diagonal."""
    return jnp.abs(H * x) if H.ndim == 1 else apply(jnp.abs(H), jnp.abs(x))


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
    diagonal = jnp.abs(_diagonal(H))
    most = jnp.where(diagonal > 0, jnp.maximum(own, diagonal / 16), jnp.inf)
    at_edge = arrived(state, residual + state.here.gradient - g)
    return jnp.minimum(damping, most) + edges.damping(state.edges, residual, at_edge)


def _as_a_projection(job: Job, guess: Point, damping: Array) -> Step:
    """Solve a model with a diagonal Hessian, in the units that make that the identity."""
    model = job.problem
    units = lax.rsqrt(jnp.abs(model.P) + damping)
    by_row = row_factors(model.layout, units[:, None])[:, 0]
    problem = alone(in_units, model._replace(P=None), units)
    start = guess._replace(multipliers=guess.multipliers / by_row)
    most = jnp.full_like(job.max_steps, 2**30)
    found = step_of(pipeline.search(Job(problem, job.tol, most, Method("auto"), start)))
    x, multipliers, sides = found.point
    point = Point(model.onto_bounds(x * units, sides), multipliers * by_row, sides)
    return found._replace(point=point, suspect=~(model.P >= 0).all())


def _damped(job: Job, guess: Point, damping: Array, margin: Array) -> Step:
    """Solve a model, whose P is the Hessian or `None`. Each row may keep an excess of `margin`."""

    def solve(problem: Problem, start: Point) -> Step:
        inner = Job(problem, job.tol, jnp.full_like(job.max_steps, 2**30), Method("auto"))
        if is_long(problem, inner.method):
            return step_of(pipeline.search(inner))
        like = Step(one_of(start, 0), shaped(bool), shaped(bool), shaped(jnp.int32))
        return staged(solve_step, (inner._replace(start=start), margin), 0, like)

    if (model := job.problem).P is not None and model.P.ndim == 1:
        return _as_a_projection(job, guess, damping)
    if model.P is not None:
        diagonal, identity = jnp.diagonal(model.P), jnp.eye(len(damping), dtype=bool)
        P = jnp.where(identity, (jnp.abs(diagonal) + damping)[None], model.P)
        found = solve(model._replace(P=P), guess)
        return found._replace(suspect=found.suspect | ~(diagonal >= 0).all())
    # Without a Hessian the damping is the same for all, and the step is a projection.
    unit = damping[0]
    q, cap, weights = jax.tree.map(lambda a: a / unit, (model.q, model.cap, guess.multipliers))
    found = solve(model._replace(q=q, cap=cap), guess._replace(multipliers=weights))
    point = found.point
    multipliers = jnp.where(point.paying, model.paid(point.sides), point.multipliers * unit)
    return found._replace(point=point._replace(multipliers=multipliers))


def _by_quadratic(job: Job, state: State, H: Array | None) -> tuple[Point, Array, Array, Array]:
    """The model's step, whether it is solved, whether H is suspect, and the damping."""
    problem, here, point, near_edge = job.problem, state.here, state.point, state.edges.gap > 0
    at_edge = jnp.sign(on_bounds(problem, jnp.where(near_edge, -state.edges.side, 0)))

    def end(side: int) -> Array:
        """In the step's own terms a row's rounding is large, and must not look like a conflict."""
        excess, allowed, *_ = state.record.excess(problem, here.x, jnp.full_like(at_edge, side))
        tight = (jnp.abs(excess) <= allowed) & (allowed < jnp.inf)
        return jnp.where(tight & state.relaxed & (at_edge != side), 0, -side * excess)

    force = row_force(problem, point)
    limited = near_edge | jnp.isfinite(jnp.where(here.gradient > 0, *problem.variable_bounds()))
    bent = 0 if H is None else size(_terms(H, here.x))
    g = alone(masks.capped, here.gradient, limited, jnp.maximum(size(force), bent))
    # A bound at an edge is never reached, and one that holds a mask has the true cost in it.
    at_mask = on_bounds(problem, here.gradient - g) * point.sides > 0
    multipliers = jnp.where(at_mask, problem.on_bounds(-g - force), point.multipliers)
    kept = (jnp.where(at_edge * point.sides > 0, 0, a) for a in (multipliers, point.sides))
    guess = Point(jnp.zeros_like(g), *kept)
    damping = _damping(state, g, g + problem.C_transpose_times(guess.multipliers), H)
    damping = jnp.where(damping > jnp.finfo(g.dtype).tiny, damping, 1)

    low = end(-1) if problem.layout.has_lower_bounds else problem.low
    quadratic = problem._replace(q=g, P=H, low=low, high=end(1), norm=None)
    margin = state.record.excess(problem, here.x, point.sides).allowed / 8
    point, solved, suspect, _ = _damped(job._replace(problem=quadratic), guess, damping, margin)
    point = with_force_on_bounds(quadratic, point, here.gradient - g, margin)
    return point, solved, suspect, damping


def _by_model(task: Task, job: Job, state: State) -> tuple[State, Array, Array]:
    """Take the model's step. Also gives the Hessian's terms, and whether it is suspect."""
    problem, here, H = job.problem, state.here, None
    if task.black_box == "newton":
        H = (hessian_diagonal if task.is_diagonal else hessian)(task.f, here.x)
        push = -(here.gradient + row_force(problem, state.point))
        find = functools.partial(edges.find, task.f, problem, here.x, push)
        state = state._replace(edges=lazily(state.met_edge & state.live, find, state.edges))
    point, solved, suspect, damping = _by_quadratic(job, state, H)
    d = jnp.where(state.live & solved & jnp.isfinite(point.x).all(), point.x, 0)
    noise = jnp.where(state.met_edge, 0, default_tol(d.dtype) * jnp.abs(d))
    end = check.without_noise(here.x + d, 0, noise)
    end = jnp.where(d != 0, problem.onto_bounds(end, point.sides), end)
    residual = here.gradient + problem.C_transpose_times(point.multipliers)
    # Neither values nor slopes can judge a step onto the active rows that is as short as rounding.
    short = (jnp.abs(d) <= 4 * eps(d.dtype) * state.record.farthest).all()
    excess = state.record.excess(problem, here.x, point.sides)
    forced = short & ~alone(check.is_complementary, point, excess)
    forced |= ~alone(check.is_feasible, problem, state.record.excess(problem, here.x))
    longest = jnp.maximum(_room(problem, here.x, point, d, state.record)[0].min(), 1)
    # Slopes are too coarse to show what a longer step does to the coordinates near an edge.
    longest = jnp.where((state.edges.gap > 0).any(), 1, longest)
    taken = line.search(evaluator(task, problem), here, Line(end, d, residual, longest, forced))

    # A search that did not converge may have run its multipliers up to any size.
    point = jax.tree.map(lambda a: jnp.where(solved, a, jnp.zeros_like(a)), point)
    curvature = taken.bend / (taken.t * (d * d).sum())
    radius = line.next_radius(state.radius, taken, taken.t * size(d))
    state = state._replace(
        here=taken.sample,
        point=point,
        radius=jnp.where(size(d) > default_tol(d.dtype) * size(here.x), radius, state.radius),
        curvature=jnp.where(curvature > 0, curvature, state.curvature / 16),
        relaxed=state.relaxed | ~solved | taken.at_edge,
        met_edge=state.met_edge | taken.at_edge,
    )
    x = jnp.abs(taken.sample.x)
    return state, damping * x if H is None else _terms(H, x), suspect


def descend(task: Task, job: Job, here: Sample, guess: Point, status: Array) -> State:
    """Go on from a usable point and a set, if `status` is open. The problem's q is x0."""
    problem = job.problem

    def step(old: State) -> State:
        def advance(state: State) -> State:
            return judge(task, job, old, *_by_model(task, job, state))

        if task.black_box == "newton":
            state = advance(old)
        else:
            moved, blocked = _on_its_space(task, problem, old)
            needed = ~blocked | (size(moved.concave_step.move) > 0)
            state = lazily(needed, lambda: advance(moved), moved)
        changed = ((state.point.sides != old.point.sides) & ~problem.is_equality).any()
        live = (state.status == OPEN) & (old.steps + 1 < job.max_steps)
        return state._replace(steps=old.steps + 1, changes=old.changes + changed, live=live)

    count, length = jnp.zeros_like(status), jnp.maximum(jnp.abs(here.x), jnp.abs(problem.q))
    endless, zeros = jnp.full_like(here.value, jnp.inf), jnp.zeros_like(here.x)
    first = State(
        here=here,
        point=guess,
        radius=128 * jnp.maximum(size(here.x), 1),
        curvature=size(here.gradient) / jnp.maximum(size(here.x), 1),
        relaxed=(count > 0) | task.is_diagonal,  # its QPs take no margin
        met_edge=count > 0,
        edges=edges.Edges(zeros, zeros, count > 0),
        record=Record(jnp.abs(here.gradient), length, here.value, endless, endless, count),
        status=status,
        steps=count,
        changes=count,
        ray=zeros,
        concave_step=Secant(zeros, zeros),
        live=(status == OPEN) & (job.max_steps > 0),
    )
    last = lax.while_loop(lambda state: state.live, step, first)
    return last._replace(status=jnp.where(last.status == OPEN, Status.MAX_STEPS, last.status))
