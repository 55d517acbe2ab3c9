"""The central path of a `balanced` tile, by Mehrotra's predictor and corrector.

Each finite end of a row has a *pair*: a slack and a dual, whose product on the path is the same for
all. The end of a soft row has a second pair: its overshoot, and the penalty that is left unpaid.
The path never arrives, but which of a pair falls faster shows the set.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import weighted
from jaxset._affine.damping import Damping, Fit
from jaxset._affine.weighted import Matrices, Result, Solve
from jaxset._batch import lanes
from jaxset._batch.staging import shaped
from jaxset._problem.form import Layout, Point, Problem
from jaxset._problem.tolerances import eps

_CLEAR = 0.5  # a pair shows its side when one of the two shrinks by this factor more than the other
_LONG, _SHORT = 0.8, 0.1  # steps, as shares of Newton's
_MOST_LONG, _MOST_SHORT = 8, 4  # in a row. A degenerate pair never shows its side
_DIVERGING = 1e3  # a stiffness that changes so much suggests an empty region, or a ray


class Iterate(NamedTuple):
    x: Array
    free: Array  # the equalities' multipliers, among the rows of A and G
    slacks: Array  # by pair
    duals: Array  # 0 for a pair that is absent
    trend: Array  # by pair: above 1 if its slack is vanishing, and below if its dual is
    damping: Damping

    @property
    def gap(self) -> Array:
        return lanes.dot(self.slacks, self.duals)


def _blocks(layout: Layout) -> list[tuple[range, int]]:
    """The rows and the side of each block of ends. Without any, the first row has an absent one."""
    rows, bounds = range(layout.eq, layout.general), range(layout.general, layout.count)
    kinds = dict(h=(rows, 1), h_lower=(rows, -1), lb=(bounds, -1), ub=(bounds, 1))
    blocks = [block for end, block in kinds.items() if end in layout.ends and block[0]]
    return blocks or [(range(1), 1)]


def iterate_like(problem: Problem) -> Iterate:
    dtype, ends = problem.q.dtype, sum(len(rows) for rows, _ in _blocks(problem.layout))
    pairs, one = shaped(dtype, ends if problem.cap is None else 2 * ends), shaped(dtype)
    x, free = shaped(dtype, len(problem.q)), shaped(dtype, problem.layout.general)
    return Iterate(x, free, pairs, pairs, shaped(jnp.float32, *pairs.shape), Damping(one, one))


def by_end(layout: Layout, at_high: Array, at_low: Array) -> Array:
    """Each end's entry of one of two arrays over the rows."""
    parts = [(at_high if side > 0 else at_low)[a.start : a.stop] for a, side in _blocks(layout)]
    return lanes.unfused(lanes.concatenate([*parts]))


def by_row(layout: Layout, values: Array, low_sign: int) -> Array:
    """The sum over each row's ends, with this sign on the low one."""
    sums: dict[range, Array] = {}
    for rows, side in _blocks(layout):
        part, values = values[: len(rows)] * (1 if side > 0 else low_sign), values[len(rows) :]
        sums[rows] = sums[rows] + part if rows in sums else part
    gaps = (min(a.start for a in sums), layout.count - max(a.stop for a in sums)), (0, 0)
    return lanes.unfused(jnp.pad(lanes.concatenate([*sums.values()]), gaps))


def by_side(layout: Layout, values: Array) -> Array:
    """The rows' entries at their high ends, stacked on those at their low ends."""
    is_high = by_end(layout, *(jnp.full((layout.count, 1), a) for a in (True, False)))
    return jnp.stack([by_row(layout, jnp.where(a, values, 0), 1) for a in (is_high, ~is_high)])


def halves(problem: Problem, pairs: Array) -> tuple[Array, Any]:
    """The entries of the ends' own pairs, and of the soft ones' second pairs."""
    if problem.cap is None:
        return pairs, 0.0
    return pairs[: len(pairs) // 2], pairs[len(pairs) // 2 :]


def room(problem: Problem, height: Array) -> Array:
    return by_end(problem.layout, problem.high - height, height - problem.low)


def caps(problem: Problem) -> Array | float:
    return jnp.inf if problem.cap is None else problem.cap


def _multipliers(problem: Problem, now: Iterate) -> Array:
    free = jnp.pad(now.free, ((0, problem.layout.bounds), (0, 0)))
    return free + by_row(problem.layout, halves(problem, now.duals)[0], -1)


def first(problem: Problem) -> Iterate:
    """A point near the origin, with no slack below 1, at which all the products are equal."""
    layout, x = problem.layout, problem.clip(jnp.zeros_like(problem.q))
    gaps, force = room(problem, problem.times(x)), jnp.maximum(lanes.largest(problem.q), 1)
    cap = jnp.where(problem.is_equality, 0, caps(problem))
    cap, far = by_end(layout, cap, cap), eps(x.dtype) ** -2
    present = (cap > 0) & (gaps < far)
    if problem.cap is not None:  # the penalties that are paid may be far above the costs
        most = lanes.largest(jnp.where(present & (cap < far * force), cap, 0))
        force = jnp.maximum(force, jnp.sqrt(force) * jnp.sqrt(most))
    duals = jnp.where(present, jnp.minimum(force / jnp.maximum(gaps, 1), cap / 2), 0)
    if problem.cap is not None:
        duals = jnp.concatenate([duals, jnp.where(present & (cap < far * force), cap - duals, 0)])
    slacks = jnp.where(duals > 0, force / duals, 1)
    free = jnp.zeros((layout.general, x.shape[-1]), x.dtype)
    return Iterate(x, free, slacks, duals, jnp.ones_like(duals, jnp.float32), Damping.first(force))


class Direction(NamedTuple):
    x: Array
    free: Array
    slacks: Array  # as shares of themselves
    duals: Array

    def longest(self) -> tuple[Array, Array]:
        """The steps at which the first slack and the first dual vanish."""
        primal, dual = (1 / lanes.largest(jnp.minimum(a, 0)) for a in (self.slacks, self.duals))
        return primal, dual


Newton = Callable[[Array], Direction]  # from the share by which each pair's product should grow


def linearised(
    problem: Problem,
    matrices: Matrices,
    now: Iterate,
    use: Callable[[Newton], Result],
    fit: Fit | None = None,
) -> Result:
    layout, m, present = problem.layout, problem.layout.general, now.duals > 0
    slack, over = halves(problem, now.slacks * present)
    dual, unpaid = halves(problem, now.duals)
    height, fixed = problem.times(now.x), problem.is_equality
    gap = jnp.where(dual > 0, slack - over - room(problem, height), 0)
    span = slack if problem.cap is None else slack + dual * jnp.where(unpaid > 0, over / unpaid, 0)
    reach = jnp.where(dual > 0, 1 / span, 0)
    weights = jnp.where(fixed, jnp.inf, by_row(layout, dual * reach, 1))
    top = -(problem.curved(now.x) + problem.q + problem.force(_multipliers(problem, now)))
    compliance = jnp.where(weights[:m] > 0, 1 / weights[:m], 0)

    def direction(solve: Solve, growth: Array) -> Direction:
        of_slack, of_over = halves(problem, growth)
        wanted = gap + slack * of_slack - over * of_over
        pull = by_row(layout, dual * reach * wanted, -1)
        bottom = jnp.where(fixed[:m], (problem.high - height)[:m], -pull[:m] * compliance)
        dx, dy = solve(top - pull[m:] if layout.bounds else top, bottom)
        # Taken from dy and not from dx, a tight row's rise is as accurate as its slack needs.
        rise = lanes.concatenate([bottom + compliance * dy, dx[: layout.bounds]])
        duals = reach * (by_end(layout, rise, -rise) + wanted)
        if problem.cap is not None:
            duals = jnp.concatenate([duals, jnp.where(unpaid > 0, -duals * dual / unpaid, 0)])
        free = jnp.where(fixed[:m], dy, 0)
        return Direction(dx, free, jnp.where(present, growth - duals, 0), duals)

    def with_factor(_: Problem, solve: Solve) -> Result:
        return use(functools.partial(direction, solve))

    return weighted.factored(problem, matrices, weights, now.damping, with_factor, fit)


def moved(now: Iterate, d: Direction, primal: Array, dual: Array) -> Iterate:
    """Step so far in x and in the multipliers. After a failed factorisation, damp the next more."""
    dx, dy = lanes.largest(d.x), lanes.largest_of(d.free, d.duals * now.duals)
    new = now._replace(
        x=now.x + primal * d.x,
        free=now.free + dual * d.free,
        slacks=now.slacks * (1 + primal * d.slacks),
        duals=now.duals * (1 + dual * d.duals),
        damping=now.damping.adapted(jnp.sqrt(dy / (dx * now.damping.stiffness))),
    )
    return lanes.choose(dx + dy < jnp.inf, new, now._replace(damping=now.damping.after_failure()))


class Progress(NamedTuple):
    doubt: Array  # how far the least clear pair is from showing its side
    length: Array  # of the step
    product: Array  # the mean that the predictor foresaw


def step(problem: Problem, matrices: Matrices, now: Iterate) -> tuple[Iterate, Progress]:
    products = now.slacks * now.duals
    gap, count = lanes.total(products), lanes.total((products > 0).astype(products.dtype))
    State = tuple[Array, Direction, tuple[Array, Array], Array]

    def aim(direction: Newton, state: State) -> State:
        d = direction(state[0])
        primal, dual = (jnp.minimum(a, 1) for a in d.longest())
        left = lanes.total(products * (1 + primal * d.slacks) * (1 + dual * d.duals)) / gap
        target = jnp.minimum(left, 1) ** 3 * gap / count
        # The second-order term of a step that is blocked at once would mislead.
        bend = d.slacks * d.duals * jnp.minimum(10 * jnp.minimum(primal, dual), 1)
        return jnp.where(products > 0, target / products - 1 - bend, 0), d, d.longest(), left

    def corrected(direction: Newton) -> State:
        none = Direction(now.x, now.free, products, products)
        first = -jnp.ones_like(products), none, (gap, gap), gap
        return lanes.counted(2, functools.partial(aim, direction), first)

    _, d, longest, left = linearised(problem, matrices, now, corrected)
    share = jnp.where(count > 0, jnp.clip(1 - left, 0.99, 0.9995), 1)
    primal, dual = (jnp.minimum(share * a, 1) for a in longest)
    new = moved(now, d, primal, dual)
    # Single precision is enough here, and its quotients and roots take a fraction of the time.
    of_dual, of_slack = (
        (1 + jnp.where(new.damping.lift > now.damping.lift, 0, a)).astype(jnp.float32)
        for a in (dual * d.duals, primal * d.slacks)
    )
    trend = lanes.unfused(jnp.where(products > 0, jnp.clip(of_dual / of_slack, 1e-8, 1e8), 0))
    doubt = lanes.largest(jnp.minimum(trend, 1 / trend))
    # Earlier steps carry a trend through a poor one. Two roots are far quicker than a power of 3/4.
    root = jnp.sqrt(now.trend)
    new = new._replace(trend=trend * root * jnp.sqrt(root))
    return new, Progress(doubt, jnp.minimum(primal, dual), left * gap / count)


class Run(NamedTuple):
    now: Iterate
    going: Array
    steps: Array
    long: Array  # steps in a row
    short: Array
    has_ended: Array  # whether the products are down to rounding
    left: Array  # the share of the first residuals that the steps have left


def followed(
    problem: Problem, matrices: Matrices, start: Iterate, most: Array, is_patient: Any = False
) -> Run:
    """Take at most so many steps, until the set is clear or the path is in trouble.

    Short steps are no trouble to a patient run, since they bring it back towards the centre.
    """

    def one(run: Run) -> Run:
        new, (doubt, length, product) = step(problem, matrices, run.now)
        long = jnp.where(length > _LONG, run.long + 1, 0)
        short = jnp.where(length > _SHORT, 0, run.short + 1)
        is_clear = ((doubt < _CLEAR) & (long > 0)) | (long >= _MOST_LONG)
        drift = new.damping.stiffness / start.damping.stiffness
        is_stuck = ((short >= _MOST_SHORT) & ~jnp.asarray(is_patient)) | (
            jnp.maximum(drift, 1 / drift) > _DIVERGING
        )
        force = lanes.largest_of(halves(problem, new.duals)[0], problem.q)
        size = lanes.largest(new.x) * force
        has_ended = (product < eps(size.dtype) ** 1.25 * size) & (length > 3 * _SHORT)
        going = ~is_clear & ~is_stuck & ~has_ended & (run.steps + 1 < most)
        new_run = Run(new, going, run.steps + 1, long, short, has_ended, run.left * (1 - length))
        return lanes.choose(run.going, new_run, run)

    zero = jnp.zeros_like(most)
    run = Run(start, most > 0, zero, zero, zero, zero > 0, jnp.ones_like(start.x[0]))
    return lax.while_loop(lambda run: lanes.some(run.going), one, run)


def point_of(problem: Problem, now: Iterate) -> Point:
    """The iterate, with the set that it shows."""
    (tight, unpaid), y = halves(problem, now.trend), _multipliers(problem, now)
    level = jnp.where((unpaid > 0) & (unpaid < 1), 2, tight > 1).astype(y.dtype)
    if problem.cap is not None:  # the pairs of a slight penalty are the last to show anything
        (slack, over), cap = halves(problem, now.slacks), sum(halves(problem, now.duals))
        is_slight = (unpaid > 0) & ((slack + over) * now.damping.stiffness > cap)
        level = jnp.where(is_slight, 2 * (over > slack), level)
    sides = by_row(problem.layout, level, -1)
    both = (sides == 0) & ((by_row(problem.layout, level, 1) > 0) | problem.is_equality)
    if problem.layout.bounds:  # a fixed variable's multiplier is whatever force is left
        left = problem.curved(now.x) + problem.q + problem.force(y)
        y = jnp.where(problem.is_equality, y - problem.on_bounds(left), y)
    return Point(now.x, y, jnp.where(both, jnp.where(y < 0, -1, 1), sides))
