"""Run rounds of the greedy order on one tile, until every problem has a status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine.setup import Setup
from jaxset._batch import lanes
from jaxset._batch.tuning import platform
from jaxset._problem import conditions, masks
from jaxset._problem.conditions import Point
from jaxset._problem.data import Limits, Problem
from jaxset._problem.rows import Rows, stack
from jaxset._problem.tolerances import default_tol
from jaxset._problem.units import in_units, row_factors
from jaxset._quadratic import diagnosis
from jaxset._quadratic import round as round_
from jaxset._quadratic.round import Residuals, Search, State, Tile
from jaxset._quadratic.singular import could_hide_a_slope
from jaxset._search import greedy
from jaxset._search.greedy import Iterate, Targets
from jaxset._solution import OPEN, Status

_HEADROOM = 2.0**-24  # sums of costs near the largest number would overflow


class Start(NamedTuple):
    """A set to begin from, as masks over the rows."""

    active: Array
    saturated: Array | None = None


class Outcome(NamedTuple):
    point: Point
    status: Array
    steps: Array
    certificate: Array
    ray: Array


class _Loop(NamedTuple):
    state: State
    caps: masks.Caps


def _first(tile: Tile, start: Start | None, length: Array | float) -> _Loop:
    (problem, _, setup, rows), x = tile, jnp.zeros_like(tile.problem.q)
    nothing = jnp.zeros_like(x[:1] + rows.h)
    usable = jnp.isfinite(rows.h)
    active = nothing != 0 if start is None else start.active & usable
    multipliers, saturated = nothing, None
    if rows.penalty is not None:
        saturated = nothing != 0
        if start is not None and start.saturated is not None:
            saturated = start.saturated & jnp.isfinite(rows.penalty) & usable
        multipliers = jnp.where(saturated, rows.penalty, nothing)
    point = lanes.widen(Point(x, multipliers, active, saturated), x.shape[-1])
    closed = diagnosis.close_by_data(problem, setup.metric, rows, *diagnosis.begin(point, length))
    ordinary = masks.ordinary_force(rows, 1.0 if setup.metric is None else setup.metric.size)
    caps = masks.Caps(ordinary + x[0], problem.q, jnp.full_like(x, -1, lanes.index_dtype(x)))
    return _Loop(State(point, *closed), caps)


def _capped(tile: Tile, caps: masks.Caps) -> Tile:
    return tile._replace(problem=tile.problem._replace(q=caps.q))


def _judge(given: Tile, limits: Array, loop: _Loop) -> tuple[_Loop, Residuals]:
    """Give a status to the problems that have earned one. `limits` is `masks.limits`."""
    (point, progress, history), (true, (tol, max_steps), (metric, _, _), rows) = loop.state, given
    excess = conditions.primal(rows, point.x, tol)
    excess = diagnosis.with_leeway(excess, history.yielding, tol, rows, point.x, history.unit)
    caps = masks.apply(true.q, limits, loop.caps.ordinary, excess)
    problem = _capped(given, caps).problem
    gradient = conditions.gradient_of(problem, point.x)
    # Where the objective exerts no force at all, neither need the rows.
    idle = lanes.every(gradient.terms == 0)
    if point.saturated is not None:
        idle &= lanes.every(~point.saturated)
    point = point._replace(multipliers=jnp.where(idle, 0, point.multipliers))
    balance = conditions.dual(rows, gradient, point, tol)
    optimal = conditions.is_complementary(rows, point, excess) & conditions.is_stationary(balance)
    # Even a capped cost is large, and a second round takes its rounding out.
    optimal &= (progress.rounds > ~lanes.every(caps.q == true.q)) & ~history.has_ray
    if metric is not None:
        optimal &= progress.no_flat_slope | ~could_hide_a_slope(
            problem, metric, point.x, default_tol(point.x.dtype)
        )

    # A cap was too low if its variable leaves its limit, at the answer or along a ray.
    left = (caps.q != true.q) & jnp.where(history.has_ray, history.ray != 0, caps.rows < 0)
    too_low = ~lanes.every(~left) & (optimal | history.has_ray) & (progress.status == OPEN)
    caps = masks.raised(caps, true.q, left & too_low, gently=progress.rounds < 10)
    history = history._replace(has_ray=history.has_ray & ~too_low)

    progress = diagnosis.close(progress, optimal & ~too_low, Status.OPTIMAL)
    unbounded = history.has_ray & conditions.is_feasible(rows, excess)
    progress = diagnosis.close(progress, unbounded, Status.UNBOUNDED)
    point, progress, history = diagnosis.examine_blocker(
        given.limits, rows, point, excess, progress, history
    )
    cut_short = (progress.rounds > 0) & ~progress.converged & (progress.blocker < 0)
    progress = diagnosis.close(
        progress, cut_short & (progress.steps >= max_steps), Status.MAX_STEPS
    )
    residuals = excess, gradient, balance
    progress, history = diagnosis.close_stalled(problem, rows, point, residuals, progress, history)
    history = history._replace(
        least_error=jnp.where(too_low, jnp.inf, history.least_error),
        least_value=jnp.where(too_low, jnp.inf, history.least_value),
    )
    return _Loop(State(point, progress, history), caps), residuals


def _is_open(loop: _Loop) -> Array:
    return lanes.some(loop.state.progress.status == OPEN)


def _nested_loops(given: Tile, first: _Loop) -> _Loop:
    """A loop of rounds, each with a loop of steps."""
    limits = masks.limits(given.rows, given.problem.q)

    def one_round(loop: _Loop) -> _Loop:
        loop, residuals = _judge(given, limits, loop)
        tile = _capped(given, loop.caps)

        def search() -> State:
            state, search = round_.begin(tile, loop.state, residuals)
            return round_.end(tile, state, greedy.search(tile.rows, tile.setup.metric, *search))

        return loop._replace(state=lax.cond(_is_open(loop), search, lambda: loop.state))

    return lax.while_loop(_is_open, one_round, first)


def _single_loop(given: Tile, first: _Loop) -> _Loop:
    """The same in one loop, for an accelerator. Each trip begins a round or takes some steps."""
    rows, metric, limits = given.rows, given.setup.metric, masks.limits(given.rows, given.problem.q)
    Carry = tuple[_Loop, Search, Array]

    def begin(loop: _Loop, residuals: Residuals) -> tuple[_Loop, Search]:
        state, search = round_.begin(_capped(given, loop.caps), loop.state, residuals)
        return loop._replace(state=state), search._replace(iterate=greedy.choose_row(rows, *search))

    def between_rounds(loop: _Loop, search: Search, begun: Array) -> Carry:
        ended = round_.end(_capped(given, loop.caps), loop.state, search.iterate)
        loop = loop._replace(state=lanes.choose(begun, ended, loop.state))
        loop, residuals = _judge(given, limits, loop)
        loop, search = lax.cond(
            _is_open(loop), lambda: begin(loop, residuals), lambda: (loop, search)
        )
        return loop, search, jnp.ones_like(begun)

    def advance(loop: _Loop, search: Search, begun: Array) -> Carry:
        iterate = greedy.advance(rows, metric, search.targets, search.iterate)
        return loop, search._replace(iterate=iterate), begun

    def trip(carry: Carry) -> Carry:
        running = lanes.some(greedy.is_running(carry[1].targets, carry[1].iterate))
        return lax.cond(running, advance, between_rounds, *carry)

    shapes = jax.eval_shape(lambda: begin(*_judge(given, limits, first))[1])
    idle = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    return lax.while_loop(lambda c: _is_open(c[0]), trip, (first, idle, jnp.array(False)))[0]


def _with_headroom(problem: Problem) -> tuple[Problem, Array]:
    """The problem in a unit of length that leaves room above its largest cost, and that unit."""
    huge = lanes.largest(problem.q) > _HEADROOM * float(jnp.finfo(problem.q.dtype).max)
    unit = jnp.where(huge, _HEADROOM, 1).astype(problem.q.dtype)
    lengths = {k: getattr(problem, k) for k in ("q", "h", "b", "lb", "ub", "penalty")}
    scaled = problem._replace(**jax.tree.map(lambda a: a * unit, lengths))
    for name, side in (("G", "h"), ("A", "b")):  # the side of a zero row is not a length
        if (C := getattr(problem, name)) is not None:
            kept = jnp.where(lanes.largest(C, 1) == 0, lengths[side], getattr(scaled, side))
            scaled = scaled._replace(h=kept) if side == "h" else scaled._replace(b=kept)
    return scaled, unit


def solve_tile(problem: Problem, limits: Limits, setup: Setup, start: Start | None) -> Outcome:
    """Solve a tile that has some rows, and whose `q` has a lane for each problem."""
    units = jnp.ones_like(problem.q[:, :1]) if setup.units is None else setup.units
    problem, length = _with_headroom(problem if setup.units is None else in_units(problem, units))
    tile = Tile(problem, limits, setup, stack(problem))
    run = _nested_loops if platform().is_cpu else _single_loop
    (point, progress, history), caps = run(tile, _first(tile, start, length))
    point, layout = masks.undo(caps, problem.q, tile.rows, point), tile.rows.layout

    by_row = row_factors(layout, units)
    most = jnp.finfo(units.dtype).max
    overflows = lanes.largest(point.multipliers * by_row) / 1.001 > most * length
    status = jnp.where(
        overflows & (progress.status == Status.OPTIMAL), Status.INACCURATE, progress.status
    )
    multipliers = jnp.clip(point.multipliers * by_row / length, -most, most)
    point = point._replace(x=point.x * units / length, multipliers=multipliers)
    certificate, ray = (
        jnp.where(status == kind, a / lanes.largest(a), 0)
        for kind, a in (
            (Status.INFEASIBLE, history.certificate * by_row),
            (Status.UNBOUNDED, history.ray * units),
        )
    )
    return Outcome(point, status, progress.steps, certificate, ray)


def first_search(problem: Problem, limits: Limits, setup: Setup) -> tuple[Rows, Targets, Iterate]:
    """The greedy order before its first step, for a caller who takes the steps one by one."""
    tile = Tile(problem, limits, setup, stack(problem))
    no_limits = jnp.zeros_like(tile.rows.unit, bool)
    loop, residuals = _judge(tile, no_limits, _first(tile, None, 1.0))
    search = round_.begin(tile, loop.state, residuals)[1]
    return tile.rows, search.targets, greedy.choose_row(tile.rows, *search)
