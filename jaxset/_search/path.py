"""The central path of a `balanced` tile, by Mehrotra's predictor and corrector (1992).

Each finite bound of a row has a *pair*: a slack and a dual, whose product on the path is the same
for all. The bound of a soft row has a second pair: its violation, and the penalty that is left
unpaid. The path never arrives, but which of a pair falls faster shows the set (Tapia's indicator).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._kkt import regularised
from jaxset._kkt.balance import Matrices
from jaxset._kkt.regularised import Regularisation
from jaxset._problem.form import Layout, Point, Problem
from jaxset._problem.tolerances import eps

_CLEAR = 0.5  # a pair shows its side when one of the two shrinks by this factor more than the other
_LONG, _SHORT = 0.8, 0.1  # steps, as shares of Newton's
_MOST_LONG = 8  # in a row. A degenerate pair never shows its side
_DIVERGING = 1e3  # a primal weight that changes so much suggests an empty region, or a ray


class Iterate(NamedTuple):
    x: Array
    free: Array  # the equalities' multipliers, among the rows of A and G
    slacks: Array  # by pair
    duals: Array  # 0 for a pair that is absent
    indicator: Array  # by pair: above 1 if its slack is vanishing, and below if its dual is
    regularisation: Regularisation

    @property
    def gap(self) -> Array:
        return lanes.dot(self.slacks, self.duals)


def _blocks(layout: Layout) -> list[tuple[range, int]]:
    """The rows and the side of each block of bounds. With none, the first row has an absent one."""
    return layout.blocks() or [(range(1), 1)]


def by_bound(layout: Layout, at_high: Array, at_low: Array) -> Array:
    """Each bound's entry of one of two arrays over the rows."""
    parts = [(at_high if side > 0 else at_low)[a.start : a.stop] for a, side in _blocks(layout)]
    return lanes.unfused(lanes.concatenate([*parts]))


def by_row(layout: Layout, values: Array, low_sign: int) -> Array:
    """The sum over each row's bounds, with this sign on the low one."""
    sums: dict[range, Array] = {}
    for rows, side in _blocks(layout):
        part = values[: len(rows)] * (1 if side > 0 else low_sign)
        values = values[len(rows) :]
        sums[rows] = sums[rows] + part if rows in sums else part
    gaps = (min(a.start for a in sums), layout.count - max(a.stop for a in sums)), (0, 0)
    return lanes.unfused(jnp.pad(lanes.concatenate([*sums.values()]), gaps))


def by_side(layout: Layout, values: Array) -> Array:
    """The rows' entries at their high bounds, stacked on those at their low bounds."""
    is_high = by_bound(layout, *(jnp.full((layout.count, 1), a) for a in (True, False)))
    return jnp.stack([by_row(layout, jnp.where(a, values, 0), 1) for a in (is_high, ~is_high)])


def halves(problem: Problem, pairs: Array) -> tuple[Array, Any]:
    """The entries of the bounds' own pairs, and of the soft ones' second pairs."""
    if problem.cap is None:
        return pairs, 0.0
    return pairs[: len(pairs) // 2], pairs[len(pairs) // 2 :]


def slacks_at(problem: Problem, activity: Array) -> Array:
    """How far each bound is from its row's activity."""
    return by_bound(problem.layout, problem.high - activity, activity - problem.low)


def _multipliers(problem: Problem, now: Iterate) -> Array:
    free = jnp.pad(now.free, ((0, problem.layout.bounds), (0, 0)))
    return free + by_row(problem.layout, halves(problem, now.duals)[0], -1)


def near(problem: Problem, x: Array, y: Array, product: Array, primal_weight: Array) -> Iterate:
    """An iterate near x and the multipliers y, at which every pair has this product."""
    layout = problem.layout
    length = jnp.sqrt(product / primal_weight)
    far = eps(x.dtype) ** -2  # a bound or a penalty this far beyond the scale stands for infinity
    slack = slacks_at(problem, problem.C_times(x))
    cap = jnp.where(problem.is_equality, 0, jnp.inf if problem.cap is None else problem.cap)
    cap = by_bound(layout, cap, cap)
    price = by_bound(layout, y, -y)
    least = jnp.minimum(product / jnp.maximum(slack, length), cap / 2)
    least_unpaid = jnp.minimum(product / jnp.maximum(-slack, length), cap / 2)
    present = (cap > 0) & (slack < far * length) & (product > 0)
    duals = jnp.where(present, jnp.clip(price, least, cap - least_unpaid), 0)
    if problem.cap is not None:
        unpaid = jnp.clip(cap - price, least_unpaid, cap - least)
        is_soft = present & (cap < far * primal_weight * length)
        duals = jnp.concatenate([duals, jnp.where(is_soft, unpaid, 0)])
    slacks = jnp.where(duals > 0, product / duals, 1)
    free = jnp.where(problem.is_equality, y, 0)[: layout.general]
    indicator = jnp.ones_like(duals, jnp.float32)
    return Iterate(x, free, slacks, duals, indicator, Regularisation.first(problem, primal_weight))


def first(problem: Problem) -> Iterate:
    """An iterate near the origin, with no slack below 1."""
    x = problem.clip(jnp.zeros_like(problem.q))
    cost = jnp.maximum(lanes.largest(problem.q), 1)
    if problem.cap is not None:  # the penalties that are paid may be far above the costs
        most = lanes.largest(jnp.where(problem.cap * eps(x.dtype) ** 2 < cost, problem.cap, 0))
        cost = jnp.maximum(cost, jnp.sqrt(cost) * jnp.sqrt(most))
    none = jnp.zeros_like(x, shape=(problem.layout.count, len(cost)))
    return near(problem, x, none, cost, cost)


class Direction(NamedTuple):
    x: Array
    free: Array
    slacks: Array  # as shares of themselves
    duals: Array

    def longest(self) -> tuple[Array, Array]:
        """The steps at which the first slack and the first dual vanish."""
        primal, dual = (1 / lanes.largest(jnp.minimum(a, 0)) for a in (self.slacks, self.duals))
        return primal, dual


def _newton(
    problem: Problem, matrices: Matrices, now: Iterate, is_barrier: bool
) -> Callable[[Array], Direction]:
    """Factor the Newton system. The result takes the share by which each product should grow."""
    layout = problem.layout
    m = problem.layout.general
    present = now.duals > 0
    slack, over = halves(problem, now.slacks * present)
    dual, unpaid = halves(problem, now.duals)
    activity = problem.C_times(now.x)
    fixed = problem.is_equality
    gap = jnp.where(dual > 0, slack - over - slacks_at(problem, activity), 0)
    span = slack if problem.cap is None else slack + dual * jnp.where(unpaid > 0, over / unpaid, 0)
    inverse = jnp.where(dual > 0, 1 / span, 0)
    weights = jnp.where(fixed, jnp.inf, by_row(layout, dual * inverse, 1))
    D = jnp.where(weights[:m] > 0, 1 / weights[:m], 0)
    y = _multipliers(problem, now)
    top = -(problem.P_times(now.x) + problem.q + problem.C_transpose_times(y))
    missing = (problem.high - activity)[:m]
    if problem.data_dtype != missing.dtype and not is_barrier:
        # Dependent equalities disagree by the data's rounding, which would drive their multipliers.
        # A barrier's own point must meet them, since a thin region magnifies what they miss by.
        noise = eps(problem.data_dtype) * jnp.abs(problem.high[:m])
        missing = jnp.where(jnp.abs(missing) <= noise, 0, missing)
    solve = regularised.reduced(problem, matrices, weights, now.regularisation, is_barrier)

    def direction(growth: Array) -> Direction:
        of_slack, of_over = halves(problem, growth)
        wanted = gap + slack * of_slack - over * of_over
        pull = by_row(layout, dual * inverse * wanted, -1)
        bottom = jnp.where(fixed[:m], missing, -pull[:m] * D)
        dx, dy = solve(top - pull[m:] if layout.bounds else top, bottom)
        # Taken from dy and not from dx, a tight row's rise is as accurate as its slack needs.
        rise = lanes.concatenate([bottom + D * dy, dx[: layout.bounds]])
        duals = inverse * (by_bound(layout, rise, -rise) + wanted)
        if problem.cap is not None:
            duals = jnp.concatenate([duals, jnp.where(unpaid > 0, -duals * dual / unpaid, 0)])
        free = jnp.where(fixed[:m], dy, 0)
        return Direction(dx, free, jnp.where(present, growth - duals, 0), duals)

    return direction


class _Aim(NamedTuple):
    growth: Array  # of each product, for the next solve
    direction: Direction
    longest: tuple[Array, Array]
    left: Array  # the share of the gap that the direction leaves
    mean: Array  # of the products before it


def _predicted_and_corrected(
    problem: Problem, matrices: Matrices, now: Iterate, floor: Array | None
) -> _Aim:
    """Two solves with one factor. The first aims at the floor, and sets the second's target.

    A positive floor is the point itself that is wanted, so the first solve is enough.
    """
    products = now.slacks * now.duals
    newton = _newton(problem, matrices, now, floor is not None)
    gap = lanes.total(products)
    count = lanes.total((products > 0).astype(products.dtype))

    def aim(last: _Aim) -> _Aim:
        d = newton(last.growth)
        primal, dual = (jnp.minimum(a, 1) for a in d.longest())
        left = lanes.total(products * (1 + primal * d.slacks) * (1 + dual * d.duals)) / gap
        target = jnp.minimum(left, 1) ** 3 * last.mean
        # The second-order term of a step that is blocked at once would mislead.
        bend = d.slacks * d.duals * jnp.minimum(10 * jnp.minimum(primal, dual), 1)
        return _Aim(
            jnp.where(products > 0, target / products - 1 - bend, 0),
            d,
            d.longest(),
            left,
            last.mean,
        )

    growth = -jnp.ones_like(products)
    if floor is not None:
        growth = jnp.where(products > 0, floor / products - 1, 0)
    blank = Direction(now.x, now.free, products, products)
    return lanes.counted(
        2 if floor is None else 1, aim, _Aim(growth, blank, (gap, gap), gap, gap / count)
    )


class Progress(NamedTuple):
    direction: Direction
    length: Array  # of the step, as a share of that
    doubt: Array  # how far the least clear pair is from showing its side
    product: Array  # the mean that the whole direction leads to


def step(
    problem: Problem, matrices: Matrices, now: Iterate, floor: Array | None = None
) -> tuple[Iterate, Progress]:
    """One step along the path, or towards its point at which each product is the `floor`."""
    _, d, longest, left, mean = regularised.with_plainest_P(
        problem, matrices, lambda plain: _predicted_and_corrected(plain, matrices, now, floor)
    )
    present = now.duals > 0
    share = jnp.where(mean > 0, jnp.clip(1 - left, 0.99, 0.9995), 1)  # of the way to a boundary
    primal, dual = (jnp.minimum(share * a, 1) for a in longest)
    dx = lanes.largest(d.x)
    dy = lanes.largest_of(d.free, d.duals * now.duals)
    # Single precision is enough here, and its quotients and roots take a fraction of the time.
    of_dual, of_slack = ((1 + a).astype(jnp.float32) for a in (dual * d.duals, primal * d.slacks))
    indicator = lanes.unfused(jnp.where(present, jnp.clip(of_dual / of_slack, 1e-8, 1e8), 0))
    # Earlier steps carry the indicator through a poor one. Two roots are quicker than a power.
    root = jnp.sqrt(now.indicator)
    imbalance = dy / (dx * now.regularisation.primal_weight)
    new = Iterate(
        x=now.x + primal * d.x,
        free=now.free + dual * d.free,
        slacks=now.slacks * (1 + primal * d.slacks),
        duals=now.duals * (1 + dual * d.duals),
        indicator=indicator * root * jnp.sqrt(root),
        regularisation=now.regularisation.adapted(jnp.sqrt(imbalance)),
    )
    failed = now._replace(regularisation=now.regularisation.after_failure())
    doubt = lanes.largest(jnp.minimum(indicator, 1 / indicator))
    progress = Progress(d, jnp.minimum(primal, dual), doubt, left * mean)
    return lanes.choose(dx + dy < jnp.inf, new, failed), progress


class Run(NamedTuple):
    now: Iterate
    going: Array
    steps: Array
    long: Array  # steps in a row
    short: Array
    has_ended: Array  # whether the products are down to rounding
    left: Array  # the share of the first residuals that the steps have left


def followed(
    problem: Problem, matrices: Matrices, start: Iterate, most: Array, most_short: Array
) -> Run:
    """Take at most so many steps, until the set is clear or the path is in trouble."""
    least = start.regularisation.strength**2.5  # a little below the noise in the products

    def one(run: Run) -> Run:
        new, (_, length, doubt, product) = step(problem, matrices, run.now)
        long = jnp.where(length > _LONG, run.long + 1, 0)
        short = jnp.where(length > _SHORT, 0, run.short + 1)
        is_clear = ((doubt < _CLEAR) & (long > 0)) | (long >= _MOST_LONG)
        drift = new.regularisation.primal_weight / start.regularisation.primal_weight
        is_stuck = (short >= most_short) | (jnp.maximum(drift, 1 / drift) > _DIVERGING)
        cost = lanes.largest_of(halves(problem, new.duals)[0], problem.q)
        has_ended = (product < least * lanes.largest(new.x) * cost) & (length > 3 * _SHORT)
        going = ~is_clear & ~is_stuck & ~has_ended & (run.steps + 1 < most)
        new_run = Run(new, going, run.steps + 1, long, short, has_ended, run.left * (1 - length))
        return lanes.choose(run.going, new_run, run)

    zero = jnp.zeros_like(most)
    run = Run(start, most > 0, zero, zero, zero, zero > 0, jnp.ones_like(start.x[0]))
    return lax.while_loop(lambda run: lanes.some(run.going), one, run)


def point_of(problem: Problem, now: Iterate) -> Point:
    """The iterate, with the set that it shows."""
    tight, unpaid = halves(problem, now.indicator)
    y = _multipliers(problem, now)
    level = jnp.where((unpaid > 0) & (unpaid < 1), 2, tight > 1).astype(y.dtype)
    if problem.cap is not None:  # the pairs of a slight penalty are the last to show anything
        slack, over = halves(problem, now.slacks)
        cap = sum(halves(problem, now.duals))
        is_slight = (unpaid > 0) & ((slack + over) * now.regularisation.primal_weight > cap)
        level = jnp.where(is_slight, 2 * (over > slack), level)
    sides = by_row(problem.layout, level, -1)
    both = (sides == 0) & ((by_row(problem.layout, level, 1) > 0) | problem.is_equality)
    if problem.layout.bounds:  # a fixed variable's multiplier is whatever gradient is left
        left = problem.P_times(now.x) + problem.q + problem.C_transpose_times(y)
        y = jnp.where(problem.is_equality, y - problem.on_bounds(left), y)
    return Point(now.x, y, jnp.where(both, jnp.where(y < 0, -1, 1), sides))
