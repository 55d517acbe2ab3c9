"""The simplex method with bounded variables, on a dense tableau in float32.

The rows' activities start basic, and x on its bounds. Dual steps, under costs that suit that start,
reach a feasible vertex. Primal steps then reach the best. Refinement with the last tableau gives
that vertex and its multipliers in the caller's dtype. Nothing here proves a region empty or an
objective unbounded, or breaks a cycle: the check refuses such an end, and the fallback takes it.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes
from jaxset._kkt import refinement, tableau
from jaxset._kkt.tableau import Tableau
from jaxset._problem import check
from jaxset._problem.check import Residual
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import Candidate, Job, after
from jaxset._problem.precision import cast
from jaxset._problem.tolerances import LEAST_PIVOT, LOOSE, PIVOTING_TOL, REFINEMENT_AIM, default_tol

_PERTURBATION = 2.0**-12  # of the dual steps' costs, so that ties do not make them stall
_MOST_STEPS = 4  # for each row and variable. A search this long is cycling
_MOST_SOLVES = 5  # each gains about five digits


class Prepared(NamedTuple):
    definite: Array  # a linear objective is always convex


def prepare(problem: Problem) -> Prepared:
    return Prepared(jnp.ones(1, bool))


class Variables(NamedTuple):
    """Each is a row's activity or an entry of x. Stacked, they change places in one kernel."""

    value: Array
    low: Array
    high: Array
    name: Array  # its place among the rows of A and G, and then x

    def can_move(self, direction: Array) -> Array:
        return jnp.where(direction > 0, self.value < self.high, self.value > self.low)


class State(NamedTuple):
    T: Tableau
    basic: Array  # stacked `Variables`
    nonbasic: Array
    costs: Array  # the reduced costs of the nonbasic variables
    chosen: Array  # the row or the column of the next step, or -1
    steps: Array


def _at(variables: Array, value: Array) -> Array:
    """Stacked variables with other values."""
    return jnp.where(lanes.positions(variables) == 0, value[None], variables)


def _moved(
    state: State, T: Array, row: Array, column: Array, r: Array, k: Array, to: Array
) -> State:
    """Move nonbasic k until basic r is at `to`, and exchange them. With r of -1, k goes there."""
    leaving = tableau.column_of(state.basic, r)
    entering = tableau.column_of(state.nonbasic, k)
    t = jnp.where(r < 0, to - entering[0], (to - leaving[0]) / lanes.take(row, k))
    t = lanes.unfused(jnp.where(k < 0, 0, t))
    basic = jnp.where(
        (lanes.positions(column) == r) & (k >= 0),
        _at(entering, entering[0] + t)[:, None],
        _at(state.basic, state.basic[0] + t * column),
    )
    stays = _at(jnp.where(r < 0, entering, leaving), to)
    nonbasic = jnp.where(lanes.positions(row) == k, stays[:, None], state.nonbasic)
    new = tableau.exchanged(T, row, column, r, k)
    costs = state.costs - lanes.unfused(lanes.take(state.costs, k)) * new.w
    return State(new, basic, nonbasic, costs, state.chosen, state.steps + (k >= 0))


def _most_violated(state: State) -> Array:
    value, low, high, _ = state.basic
    return lanes.best(jnp.maximum(low - value, value - high) - PIVOTING_TOL * (1 + jnp.abs(value)))


def _dual_step(most: Array, state: State) -> State:
    """Put the most violated variable on its bound. The first cost to reach zero enters."""
    T = state.T.matrix()
    r = state.chosen
    row = lanes.unfused(lanes.take(T, r))
    value, low, high, _ = tableau.column_of(state.basic, r)
    to = jnp.clip(value, low, high)
    helps = Variables(*state.nonbasic).can_move(jnp.where(to > value, row, -row))
    helps &= (jnp.abs(row) > LEAST_PIVOT) & (r >= 0)
    k = lanes.best(jnp.where(helps, jnp.abs(row) / (jnp.abs(state.costs) + PIVOTING_TOL), 0))
    new = _moved(state, T, row, tableau.column_of(T, k), r, k, to)
    return new._replace(chosen=jnp.where((k >= 0) & (new.steps < most), _most_violated(new), -1))


def _steepest(state: State) -> Array:
    gains = Variables(*state.nonbasic).can_move(-state.costs)
    return lanes.best(jnp.where(gains, jnp.abs(state.costs), 0) - PIVOTING_TOL)


def _primal_step(most: Array, state: State) -> State:
    """Move the variable with the steepest cost, until it or a basic one reaches a bound."""
    T = state.T.matrix()
    k = state.chosen
    column = tableau.column_of(T, k)
    entering = Variables(*tableau.column_of(state.nonbasic, k))
    rises = lanes.take(state.costs, k) < 0
    own = jnp.where(rises, entering.high, entering.low)
    rate = jnp.where(rises, column, -column)
    value, low, high, _ = state.basic
    gaps = jnp.maximum(jnp.where(rate > 0, high - value, value - low), 0)
    urgency = jnp.where(jnp.abs(rate) > LEAST_PIVOT, jnp.abs(rate) / (gaps + PIVOTING_TOL), 0)
    r = lanes.best(jnp.where(urgency * jnp.abs(own - entering.value) > 1, urgency, 0))
    to = jnp.where(r < 0, own, lanes.take(jnp.where(rate > 0, high, low), r))
    k = jnp.where(jnp.isfinite(to), k, -1)
    new = _moved(state, T, lanes.unfused(lanes.take(T, r)), column, r, k, to)
    return new._replace(chosen=jnp.where((k >= 0) & (new.steps < most), _steepest(new), -1))


def _names(variables: Array) -> Array:
    return Variables(*variables).name.astype(jnp.int32)


def _reduced(state: State, form: Array) -> Array:
    """A linear form of x, in the nonbasic variables."""
    form = jnp.pad(form, ((len(state.T.column), 0), (0, 0)))
    of_basic, own = (lanes.take(form, _names(a)) for a in (state.basic, state.nonbasic))
    return own + lanes.vecmat(of_basic, state.T.matrix().astype(form.dtype))


def _pivoted(first: State, q: Array, most: Array) -> State:
    """Take dual steps, and then primal ones under the true costs q, but no more than `most`."""

    def is_busy(state: State) -> Array:
        return state.chosen >= 0

    state = first._replace(chosen=jnp.where(most > 0, _most_violated(first), -1))
    state = lanes.repeat(is_busy, functools.partial(_dual_step, most), state)
    state = state._replace(costs=_reduced(state, q))
    state = state._replace(chosen=jnp.where(state.steps < most, _steepest(state), -1))
    return lanes.repeat(is_busy, functools.partial(_primal_step, most), state)


class _Units(NamedTuple):
    """Powers of two that bring the tableau's numbers near 1."""

    by_row: Array  # what each row of A and G, and each entry of x, is multiplied by
    cost: Array


def _start(problem: Problem) -> Array:
    """Each variable on the bound that its cost favours, or else the other, unless that is loose."""
    distance = check.distance(problem)
    near = LOOSE * jnp.where(distance > 0, distance, 1)
    low, high = problem.variable_bounds()
    x = problem.clip(jnp.zeros_like(problem.q))
    for bound in (jnp.where(problem.q < 0, low, high), jnp.where(problem.q < 0, high, low)):
        x = jnp.where(jnp.abs(bound) <= near, bound, x)
    return x


def _first(problem: Problem) -> tuple[State, _Units]:
    """The tableau at the start, with costs whose signs make that a minimiser without the rows."""
    m = problem.layout.general
    x = _start(problem)
    by_row = lanes.power_of_two(problem.weight)
    sizes = jnp.abs(lanes.concatenate([problem.low * by_row, problem.high * by_row]))
    length = jnp.maximum(check.distance(problem), lanes.largest(x))
    length = jnp.where(length > 0, length, lanes.least(jnp.where(sizes > 0, sizes, jnp.inf)))
    length, cost = (
        jnp.where((a > 0) & (a < jnp.inf), lanes.power_of_two(a), 1)
        for a in (length, lanes.largest(problem.q))
    )
    parts = problem.C_times(x), problem.low, problem.high
    scaled = cast([a * (by_row / length) for a in parts], jnp.float32)
    names = jnp.arange(problem.layout.count, dtype=jnp.float32)[:, None]
    every = jnp.stack(jnp.broadcast_arrays(*scaled, names))
    is_on_bound = (x == problem.low[m:]) | (x == problem.high[m:])
    costs = jnp.abs(problem.q / cost) + _PERTURBATION * lanes.scattered(x)
    costs = jnp.where(x == problem.low[m:], costs, -costs) * is_on_bound
    T = problem.C[0] * by_row[:m, None]
    zero = jnp.zeros_like(length, jnp.int32)
    first = State(
        *cast((Tableau.of(T), every[:, :m], every[:, m:], costs), jnp.float32), zero, zero
    )
    return first, _Units(by_row, cost)


def _refined(problem: Problem, last: State, units: _Units, live: Array) -> Point:
    """The vertex of the last basis, and its multipliers. x is NaN if that is no vertex."""
    m = problem.layout.general
    value, low, high, _ = last.nonbasic
    name = _names(last.nonbasic)
    places = lanes.inverse_permutation(jnp.concatenate([_names(last.basic), name]))
    tol = default_tol(problem.q.dtype)

    def by_name(of_basic: Array, of_nonbasic: Array) -> Array:
        return lanes.take(jnp.concatenate([of_basic, of_nonbasic]), places)

    none = jnp.zeros_like(last.basic[0], problem.q.dtype)
    sides = jnp.where(value == low, -1, jnp.where(value == high, 1, jnp.nan))
    sides = by_name(none, sides.astype(none.dtype))

    def solve(top: Array, bottom: Array) -> refinement.Pair:
        moves = lanes.take(bottom * units.by_row, name)
        x = by_name(lanes.matvec(last.T.matrix().astype(none.dtype), moves), moves)[m:]
        return x, by_name(none, _reduced(last, top)) * units.by_row

    def residuals(x: Array, y: Array) -> tuple[Residual, Residual]:
        top = -problem.q - problem.C_transpose_times(y)
        bottom = jnp.where(sides != 0, problem.bounds_towards(sides) - problem.C_times(x), 0)
        size = lanes.largest(x) * problem.norm
        return Residual(top, tol * units.cost / 4, top), Residual(bottom, tol * size / 4, bottom)

    start = jnp.where(sides[m:] != 0, problem.bounds_towards(sides)[m:], 0), jnp.zeros_like(sides)
    right = [a.value for a in residuals(*start)]
    x, y = refinement.refined(residuals, solve, start, (right[0], right[1]), live, _MOST_SOLVES).z
    x = check.without_noise(x, 0, REFINEMENT_AIM * tol * lanes.largest(x))
    y = check.without_noise(y, 0, REFINEMENT_AIM * tol * units.cost * units.by_row)
    return Point(jnp.where(lanes.largest(sides) <= 1, x, jnp.nan), y, jnp.nan_to_num(sides))


def _with_tight_bounds(problem: Problem, point: Point) -> Point:
    """Also hold the bounds on which basic variables lie, since a mask must be seen to be held."""
    x = point.x
    low, high = problem.variable_bounds()
    near = default_tol(x.dtype) / 2 * lanes.largest(x)
    sides = jnp.where(x - low <= near, -1, jnp.where(high - x <= near, 1, 0)).astype(x.dtype)
    return point._replace(sides=jnp.where(point.sides == 0, problem.on_bounds(sides), point.sides))


def propose(job: Job, _: Candidate, live: Array) -> Candidate:
    """Pivot once through, for the only candidate."""
    problem = job.problem.with_bounds()
    first, units = _first(problem)
    most = jnp.where(live, jnp.minimum(job.max_steps, _MOST_STEPS * problem.layout.count), 0)
    q = (problem.q / units.cost).astype(jnp.float32)
    last = _pivoted(lanes.widen(first, q.shape[-1]), q, most)
    x, multipliers, sides = _with_tight_bounds(problem, _refined(problem, last, units, live))
    count = job.problem.layout.count
    point = Point(x, multipliers[:count], sides[:count])
    # One basis of a degenerate vertex magnifies what its rows miss by, and in float32 the next
    # vertex may be only a few roundings away.
    return Candidate(point, after(last.steps), share=1 / 4 if x.dtype.itemsize == 8 else 1 / 32)
