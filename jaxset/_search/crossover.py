"""From a point of a `balanced` tile, and a guess at its set, to the exact answer.

A step solves on the set, and goes towards that answer until a row is in the way: one that would be
crossed, or whose multiplier would leave its range. That row changes sides. All the residuals shrink
together, as in a parametric active-set method, so the steps do not cycle as plain swaps can. If the
guess was right, the first step is the last.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._affine import weighted
from jaxset._affine.damping import Damping
from jaxset._affine.weighted import Matrices
from jaxset._batch import lanes
from jaxset._problem.form import Point, Problem
from jaxset._problem.tolerances import eps, near_underflow
from jaxset._search.refinement import Aim, Refinement, refined

_LEAST_STEP = 0.01  # even at a degenerate point the residuals shrink by this share
_BOLD_STEP = 1e-3  # an answer that is blocked sooner than this is no guide to the set


class Iterate(NamedTuple):
    point: Point
    height: Array  # of each row. It is kept within the range of the row's side, which Cx is not
    damping: Damping
    barred: Array  # 1 more than the row that last changed sides alone, and may not go straight back
    is_rigid: Array  # whether no row is to yield, since yielding has stalled a step


class Verdict(NamedTuple):
    is_done: Array
    runs_away: Array  # no row stops a drift
    wrong: Array  # how many rows were


def _ranges(problem: Problem, sides: Array) -> tuple[Array, Array]:
    """Of each held row's multiplier, and of each other row's height."""
    low, high, cap = problem.low, problem.high, jnp.inf if problem.cap is None else problem.cap
    least, most = (jnp.where((low == high) | (sides == s), s * cap, 0) for s in (-1, 1))
    if problem.cap is not None:
        low, high = (
            jnp.where(sides == 2, high, jnp.where(sides == -2, -jnp.inf, low)),
            jnp.where(sides == -2, low, jnp.where(sides == 2, jnp.inf, high)),
        )
    held = jnp.abs(sides) == 1
    return jnp.where(held, least, low), jnp.where(held, most, high)


def _placed(problem: Problem, now: Iterate) -> Iterate:
    """With each multiplier or height reflected into its range, so that few lie on an end of it."""
    (x, multipliers, sides), held = now.point, now.point.held
    value, (least, most) = jnp.where(held, multipliers, now.height), _ranges(problem, sides)
    inside, room = jnp.clip(value, least, most), (most - least) / 2
    inside += jnp.clip(inside - value, -room, room)
    if problem.layout.bounds:
        x = jnp.where(held[-len(x) :], problem.ends(sides)[-len(x) :], x)
    point = Point(x, jnp.where(held, inside, problem.paid(sides)), sides)
    return now._replace(point=point, height=jnp.where(held, problem.ends(sides), inside))


def _weights(problem: Problem, now: Iterate, is_bold: Array) -> Array:
    """Rows with large terms yield a little more, so that they take up the rounding of the rest."""
    held, m, dtype = now.point.held, problem.layout.general, now.height.dtype
    if not m:
        return jnp.where(held, jnp.inf, 0).astype(dtype)
    terms = jnp.where(held, problem.terms(now.point.x) + jnp.abs(now.height), 0)
    share = terms / lanes.largest(terms[:m])
    give = jnp.where(
        (lanes.positions(terms) < m) & ~is_bold & ~now.is_rigid & (share > 0), share, 0
    )
    return jnp.where(held, now.damping.stiffness / (eps(dtype) ** 0.25 * give), 0)


def _extrapolated(problem: Problem, old: Point, found: Refinement, drifts: Array) -> Point:
    """Where the drift would lead, within a distance at which x still has some digits."""
    (x, y, sides), (dx, dy), dtype = found.point, found.step, old.x.dtype
    more = jnp.where(drifts, jnp.minimum(found.size / found.change, eps(dtype) ** -0.5), 0)
    reach = eps(dtype) ** -0.4 * jnp.maximum(lanes.largest(old.x), 1)
    more = jnp.minimum(more, reach / lanes.largest(dx))
    dy -= problem.on_bounds(problem.force(dy) + problem.curved(dx))
    return Point(x + more * dx, y + more * jnp.where(old.held, dy, 0), sides)


def step(
    problem: Problem,
    matrices: Matrices,
    now: Iterate,
    aim: Aim,
    is_bold: Array,
    is_rough: Array,
    live: Array,
) -> tuple[Iterate, Verdict]:
    """A bold step swaps every wrong row at once, as does any step to a certificate or a ray."""
    now = _placed(problem, now)
    old, held, stiffness = now.point, now.point.held, now.damping.stiffness
    refine = functools.partial(refined, stiffness, old, aim, is_rough, live)
    weights = _weights(problem, now, is_bold)
    found = weighted.factored(problem, matrices, weights, now.damping, refine)
    drifts = ~found.is_met & (found.change < found.size / 2)
    x, y, sides = _extrapolated(problem, old, found, drifts)

    height = problem.times(x)
    before, after = jnp.where(held, old.multipliers, now.height), jnp.where(held, y, height)
    inside = jnp.clip(after, *_ranges(problem, sides))
    over = after - inside
    # A multiplier may be wrong by so little that no variable's balance would miss it.
    unseen = 0.25 / problem.terms(1 / jnp.maximum(found.allowed[0], near_underflow(x.dtype)))
    wrong = jnp.abs(over) > jnp.where(held, unseen, found.allowed[1] / 2)
    wrong &= jnp.where(held, aim.multipliers, aim.x)

    growths = [lanes.largest(new) / lanes.largest(a) for new, a in ((x, old.x), (y, old[1]))]
    growth = jnp.fmax(jnp.fmax(*growths), 1)
    place = lanes.positions(over)
    free = wrong & (place + 1 != now.barred)
    shares = jnp.maximum((inside - before) / (after - before), _LEAST_STEP / growth)
    shares = jnp.where(free, shares, 1)
    t = lanes.least(shares)
    t = jnp.where((is_bold & ~drifts & (t > _BOLD_STEP)) | ~aim.both | (t > 1), 1, t)
    first = lanes.best(jnp.where(free & (shares <= t), jnp.abs(over), 0))
    swaps = free & ((t == 1) | (place == first))
    toward = jnp.sign(over)
    following = jnp.where(held & (problem.low == problem.high), 2 * toward, sides + toward)

    def between(a: Array, b: Array) -> Array:
        return jnp.where(t == 1, b, a + t * (b - a))

    x, y, height = between(old.x, x), between(old.multipliers, y), between(now.height, height)
    # A swapped row's error becomes its first multiplier, or its first slack.
    over = jnp.where((t == 1) & aim.both, over, 0)
    y = jnp.where(swaps & ~held, problem.paid(sides) + over * stiffness, y)
    height = jnp.where(swaps & held, now.height + over / stiffness, height)

    dx, dy = map(lanes.largest, found.step)
    is_slow = ~found.is_met & (~drifts | (t > 0.5)) & aim.both
    damping = now.damping.adapted(jnp.where(is_slow, dy / (dx * stiffness), 1))
    barred: Any = jnp.where(t < 1, first + 1, 0).astype(now.barred.dtype)
    count = lanes.total(wrong.astype(jnp.int32))
    is_rigid = now.is_rigid ^ (~found.is_met & (count == 0) & ~is_bold)
    new = Iterate(
        Point(x, y, jnp.where(swaps, following, sides)), height, damping, barred, is_rigid
    )
    failed = now._replace(damping=now.damping.after_failure())
    verdict = Verdict(found.is_met & (count == 0), drifts & (t == 1) & (growth > 16), count)
    return lanes.choose(found.size < jnp.inf, new, failed), verdict
