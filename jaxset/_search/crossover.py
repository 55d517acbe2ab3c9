"""From a point of a `balanced` tile, and a guess at its set, to the exact answer.

A step solves on the set, and goes towards that answer until a row is in the way: one that would be
crossed, or whose multiplier would leave its range. That row changes sides. All the residuals shrink
together, as in a parametric active-set method (Best, 1996), so the steps do not cycle as plain
swaps can. If the guess was right, the first step is the last.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes
from jaxset._kkt import refinement, regularised
from jaxset._kkt.balance import Matrices
from jaxset._kkt.refinement import Pair, Refined
from jaxset._kkt.regularised import Regularisation
from jaxset._problem import check
from jaxset._problem.check import Residual
from jaxset._problem.form import Point, Problem
from jaxset._problem.tolerances import LENIENT_AIM, REFINEMENT_AIM, default_tol, underflow_floor

_MOST_SOLVES = 10  # on one set
_LEAST_STEP = 0.01  # even at a degenerate point the residuals shrink by this share
_SOON = 1e-3  # an answer that is blocked sooner than this is no guide to the set
_DIVERGING = 16  # a step that makes the point so many times as large, with no row in its way


class Goal(NamedTuple):
    """What is sought in each lane. A certificate has no x, and a ray no multipliers."""

    x: Array
    multipliers: Array
    floor: Array  # what each row may miss by, beyond its own tolerance
    ignores_floor: Array  # whether a miss within that is left alone, since it would move y
    finds_ties: bool  # whether to test if an LP's set leaves x free to move

    @property
    def is_an_answer(self) -> Array:
        return self.x & self.multipliers


class Iterate(NamedTuple):
    point: Point
    activity: Array  # of each row. It is kept within the range of the row's side, which Cx is not
    regularisation: Regularisation
    last_swapped: Array  # the row that last changed sides alone, and may not go straight back

    @staticmethod
    def at(point: Point, activity: Array, regularisation: Regularisation) -> "Iterate":
        none = jnp.full_like(point.x[0], -1, jnp.int32)
        return Iterate(point, activity, regularisation, none)


class Verdict(NamedTuple):
    is_done: Array  # the point solves its set and no row is wrong, or else it diverges
    wrong: Array  # how many rows were
    is_near: Array  # no row is wrong, and the point solves its set in norm if not entry by entry
    has_ties: Array | None


def _within_ranges(problem: Problem, now: Iterate) -> Iterate:
    """Reflect each multiplier or activity into its range, so that few lie on a limit of it."""
    (x, multipliers, sides), held = now.point, now.point.held
    least, most = problem.ranges(sides)
    value = jnp.where(held, multipliers, now.activity)
    inside = jnp.clip(value, least, most)
    room = (most - least) / 2
    inside += jnp.clip(inside - value, -room, room)
    bounds = problem.row_bounds(sides)
    if problem.layout.bounds:
        x = jnp.where(held[-len(x) :], bounds[-len(x) :], x)
    point = Point(x, jnp.where(held, inside, problem.paid(sides)), sides)
    return now._replace(point=point, activity=jnp.where(held, bounds, inside))


def _has_ties(solve: refinement.Solve, now: Iterate, general: int) -> Array:
    """Whether only the regularisation resists scattered costs, which then move x by 1 / rho."""
    x, y, _ = now.point
    costs = lanes.widen(lanes.scattered(x) - 1.5, x.shape[-1])
    move = lanes.largest(solve(costs, jnp.zeros_like(y[:general]))[0])
    return move * now.regularisation.primal_weight > 1


def _solved_on_set(
    problem: Problem, matrices: Matrices, now: Iterate, goal: Goal, live: Array
) -> tuple[Refined, Array | None]:
    """Refine x and the multipliers of A and G, and test for ties. Held bounds fix their x."""
    (x, y, sides), held, m = now.point, now.point.held, problem.layout.general
    is_fixed = held[m:] if problem.layout.bounds else False
    rows, start = problem.rows(0, m), x
    tol = default_tol(problem.data_dtype)
    least = underflow_floor(x.dtype)
    weights = jnp.where(held, jnp.inf, 0).astype(x.dtype)
    solve = regularised.reduced(problem, matrices, weights, now.regularisation)

    def sought(top: Array, bottom: Array) -> Pair:
        dx, dy = solve(top, bottom)
        return jnp.where(goal.x, dx, 0), jnp.where(goal.multipliers, dy, 0)

    def residuals(x: Array, general: Array) -> tuple[Residual, Residual]:
        x = jnp.where(is_fixed, start, x)
        general = jnp.where(held[:m], general, y[:m])
        padded = jnp.pad(general, ((0, problem.layout.bounds), (0, 0)))
        dual = check.stationarity(problem, check.gradient_of(problem, x), padded, tol)
        primal = check.primal(rows, x, tol, sides[:m]) if m else Residual(*[general] * 4)
        ignored = jnp.where(goal.ignores_floor, goal.floor[:m] / 2, 0)
        primal = primal._replace(rounding=primal.rounding + ignored)
        top = jnp.where(is_fixed, 0, -dual.value)
        bottom = jnp.where(held[:m], -primal.value * primal.facing, 0)
        return dual.widened(least)._replace(value=top), primal.widened(least)._replace(value=bottom)

    dual, primal = residuals(x, y[:m])
    right = dual.significant, primal.significant
    proximal = regularised.proximal(problem, now.regularisation)
    found = refinement.refined(residuals, sought, (x, y[:m]), right, live, _MOST_SOLVES, proximal)
    x, general = found.z
    found = found._replace(z=(jnp.where(is_fixed, start, x), jnp.where(held[:m], general, y[:m])))
    return found, _has_ties(solve, now, m) if goal.finds_ties else None


def _target(problem: Problem, old: Point, found: Refined, goal: Goal, drifts: Array) -> Point:
    """The answer on the set. If the steps repeat, it is where they lead, while x keeps digits."""
    x, y = found.z
    dx, dy = found.steps.last
    strength = regularised.strength(problem)
    more = jnp.where(drifts, jnp.minimum(found.steps.size / found.steps.change, 1 / strength), 0)
    reach = strength**-0.8 * jnp.maximum(lanes.largest(old.x), 1)
    more = jnp.minimum(more, reach / lanes.largest(dx))
    x = x + more * dx
    y = jnp.pad(y + more * dy, ((0, problem.layout.bounds), (0, 0)))
    if problem.layout.bounds:
        left = problem.P_times(x) + problem.q + problem.C_transpose_times(y)
        y -= jnp.where(old.held & goal.multipliers, problem.on_bounds(left), 0)
    return Point(x, y, old.sides)


class _Move(NamedTuple):
    """What the ratio test finds on the way to a target."""

    t: Array  # the share of the way to go
    activity: Array  # at the target
    over: Array  # how far each row's multiplier or activity is out of its range at the target
    swaps: Array  # the rows that change sides
    first: Array  # the row that stops the move short, or -1
    wrong: Array  # how many rows are out of range by enough for the check to see
    growth: Array  # of the point's size, at the target


def _is_wrong(problem: Problem, target: Point, over: Array, found: Refined, goal: Goal) -> Array:
    of_bounds = 2 * default_tol(problem.data_dtype) * jnp.abs(target.x[: problem.layout.bounds])
    allowed = lanes.concatenate([found.steps.allowed[1], of_bounds])
    # Wider arithmetic can tell a wrong row from the data's rounding, and x is the better for it.
    share = REFINEMENT_AIM if problem.data_dtype == over.dtype else REFINEMENT_AIM / 8
    in_activity = share * allowed + goal.floor / 2 + underflow_floor(over.dtype)
    in_multiplier = 2 * share / problem.C_terms(1 / found.steps.allowed[0])
    is_wrong = jnp.abs(over) > jnp.where(target.held, in_multiplier, in_activity)
    return is_wrong & jnp.where(target.held, goal.multipliers, goal.x)


def _ratio_test(
    problem: Problem, now: Iterate, target: Point, found: Refined, goal: Goal, swaps_all: Array
) -> _Move:
    """Stop at the first wrong row. A certificate or a ray goes the whole way, and swaps all."""
    old = now.point
    before = jnp.where(old.held, old.multipliers, now.activity)
    activity = problem.C_times(target.x)
    after = jnp.where(old.held, target.multipliers, activity)
    inside = jnp.clip(after, *problem.ranges(old.sides))
    over = after - inside
    place = lanes.positions(after)
    is_wrong = _is_wrong(problem, target, over, found, goal)
    blocks = is_wrong & (place != now.last_swapped)
    of_x = lanes.largest(target.x) / lanes.largest(old.x)
    of_y = lanes.largest(target.multipliers) / lanes.largest(old.multipliers)
    growth = jnp.fmax(jnp.fmax(of_x, of_y), 1)
    shares = jnp.maximum((inside - before) / (after - before), _LEAST_STEP / growth)
    t = jnp.minimum(lanes.least(jnp.where(blocks, shares, 1)), 1)
    t = jnp.where((swaps_all & (t > _SOON)) | ~goal.is_an_answer, 1, t)
    first = lanes.best(jnp.where(blocks & (shares <= t), jnp.abs(over), 0))
    swaps = blocks & ((t == 1) | (place == first))
    first = jnp.where(t < 1, first, -1).astype(jnp.int32)
    return _Move(t, activity, over, swaps, first, lanes.total(is_wrong.astype(jnp.int32)), growth)


def _moved(problem: Problem, now: Iterate, target: Point, move: _Move, goal: Goal) -> Iterate:
    """Make the move. What a swapped row is over by becomes its first multiplier or slack."""
    old, held, weight = now.point, now.point.held, now.regularisation.primal_weight

    def between(a: Array, b: Array) -> Array:
        return jnp.where(move.t == 1, b, a + move.t * (b - a))

    over = jnp.where((move.t == 1) & goal.is_an_answer, move.over, 0)
    y = between(old.multipliers, target.multipliers)
    y = jnp.where(move.swaps & ~held, problem.paid(old.sides) + over * weight, y)
    activity = between(now.activity, move.activity)
    activity = jnp.where(move.swaps & held, now.activity + over / weight, activity)
    sides = problem.next_sides(old.sides, jnp.sign(move.over))
    point = Point(between(old.x, target.x), y, jnp.where(move.swaps, sides, old.sides))
    return Iterate(point, activity, now.regularisation, move.first)


def _is_solved(found: Refined, floor: Array) -> Pair:
    """Whether the set's equations hold entry by entry, and whether they hold in norm."""
    top, bottom = found.right
    for_top = LENIENT_AIM * found.steps.allowed[0]
    for_bottom = LENIENT_AIM * found.steps.allowed[1] + (1 - REFINEMENT_AIM) * floor[: len(bottom)]
    in_norm = lanes.largest(top) <= lanes.largest(for_top)
    in_norm &= lanes.largest(bottom) <= lanes.largest(for_bottom)
    return lanes.largest_of(top / for_top, bottom / for_bottom) <= 1, in_norm


def step(
    problem: Problem, matrices: Matrices, now: Iterate, goal: Goal, swaps_all: Array, live: Array
) -> tuple[Iterate, Verdict]:
    """Solve on the set, and swap the first wrong row on the way there, or else all of them."""
    now = _within_ranges(problem, now)
    found, has_ties = regularised.with_plainest_P(
        problem, matrices, lambda plain: _solved_on_set(plain, matrices, now, goal, live)
    )
    is_solved, is_near = _is_solved(found, goal.floor)
    is_solved &= ~refinement.is_converging(found, regularised.proximal(problem, now.regularisation))
    drifts = ~is_solved & (found.steps.change < found.steps.size / 2)
    target = _target(problem, now.point, found, goal, drifts)
    move = _ratio_test(problem, now, target, found, goal, swaps_all & ~drifts)
    new = _moved(problem, now, target, move, goal)

    # Slow steps call for less regularisation on the side that is still moving.
    dx, dy = (lanes.largest(a) for a in found.steps.last)
    is_slow = ~is_solved & (~drifts | (move.t > 0.5)) & goal.is_an_answer
    imbalance = jnp.where(is_slow, dy / (dx * now.regularisation.primal_weight), 1)
    new = new._replace(regularisation=now.regularisation.adapted(imbalance))

    has_factor = found.steps.size < jnp.inf
    failed = now._replace(regularisation=now.regularisation.after_failure())
    diverges = drifts & (move.t == 1) & (move.growth > _DIVERGING)
    is_done = has_factor & ((is_solved & (move.wrong == 0)) | diverges)
    verdict = Verdict(is_done, move.wrong, is_near & (move.wrong == 0), has_ties)
    return lanes.choose(has_factor, new, failed), verdict
