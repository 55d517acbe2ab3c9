"""Choose a unit for each variable in which the problem is evenly scaled.

The units are powers of two, so changing to them is exact. They come from the matrices alone, which
therefore stay shared by the problems that shared them.
"""

import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes
from jaxset._problem.form import Diagonal, Layout, Point, Problem
from jaxset._problem.outcome import Outcome
from jaxset._sparse import entries
from jaxset._sparse.entries import Matrix, each

_EVEN = 4  # units within this many powers of two of each other are left alone
_MISLEADING = 12  # a model's own small entries, such as powers of a time step, can suggest so many


def _geometric(sizes: Matrix) -> Array:
    """The logarithms of the units that bring all the non-zero entries nearest to 1.

    This is Curtis and Reid's scaling (1972), which undoes any choice of units. Entries that are
    nearly zero mislead it, so it is used only if it explains half the entries' spread.
    """
    count = each(lambda a: (a > 0).astype(a.dtype), sizes)
    in_row, in_column = (jnp.maximum(entries.totals(count, axis), 1) for axis in (1, 0))
    means = entries.totals(each(lambda a: jnp.log2(jnp.where(a > 0, a, 1)), sizes), 1) / in_row
    logs = each(lambda a, mean: jnp.where(a > 0, jnp.log2(a) - mean, 0), sizes, means)
    pull = entries.totals(logs, 0)

    def sweep(units: Array) -> Array:
        return (entries.vecmat(entries.matvec(count, units) / in_row, count) - pull) / in_column

    units = lanes.counted(10, sweep, 0 * pull)
    # At the least squares' minimum, this is the part of their sum that the units account for.
    explains = -2.02 * lanes.dot(units, pull) > lanes.total(
        entries.totals(each(jnp.square, logs), 1)
    )
    return jnp.where(explains, units, 0)


def _dominant(sizes: Matrix, units: Array) -> Array:
    """The logarithms of units, near these, that give each column the largest entry of a row."""
    scaled = each(jnp.multiply, sizes, columns=jnp.exp2(units))
    longest = entries.largest(scaled, 1)
    longest = entries.largest(each(jnp.divide, scaled, jnp.where(longest > 0, longest, 1)), 0)
    return units - jnp.log2(jnp.where(longest > 0, longest, 1))


def _spread(logs: Array, among: Array) -> Array:
    far = 2.0**12  # beyond any logarithm
    above, below = (lanes.largest(jnp.where(among, far + a, 0)) for a in (logs, -logs))
    return jnp.maximum(above + below - 2 * far, 0)


def variable_units(curvature: Array | None, C: tuple[Matrix, ...]) -> Array:
    """Units of at most 1, given the diagonal of P and the rows. The diagonal counts as one row."""
    root = None if curvature is None else jnp.sqrt(jnp.maximum(curvature, 0))[None]
    rows = entries.stacked(C if root is None else (root, *C))
    sizes = each(lambda a: jnp.where(jnp.abs(a) < jnp.inf, jnp.abs(a), 0), rows)
    # A row with one entry is as even in one unit as in another.
    sizes = each(lambda a, count: jnp.where(count > 1, a, 0), sizes, entries.counts(sizes))
    present = entries.largest(sizes, 0) > 0
    units = _geometric(sizes)
    if root is not None:  # if P curves every variable, it shows whether the caller's were better
        logs, curved = jnp.log2(root[0]), root[0] > 0
        is_worse = _spread(logs + units, curved) > _spread(logs, curved) + 1
        is_worse &= lanes.every(curved)
        units = jnp.where(is_worse & (_spread(units, present) <= _MISLEADING), 0, units)
    units = _dominant(sizes, units)
    mean = lanes.total(units) / jnp.maximum(lanes.total(present.astype(units.dtype)), 1)
    span = jnp.finfo(units.dtype).maxexp // 6
    units = jnp.where(present, jnp.clip(jnp.round(units - mean), -span, span), 0)
    below = lanes.largest(units + span) - span - units
    below = jnp.where(lanes.largest(below) > _EVEN, below, 0)
    powers = jnp.array([0.5**k for k in range(2 * span + 1)], below.dtype)  # exp2 is not exact
    return powers[below.astype(jnp.int32)]


def row_factors(layout: Layout, units: Array) -> Array:
    """What `in_units` multiplies each row by. Only the rows of the bounds change."""
    general = jnp.ones((layout.general, 1), units.dtype)
    return lanes.concatenate([general, 1 / units[: layout.bounds]])


def in_units(problem: Problem, units: Array) -> Problem:
    """A tile in the variables x / units."""
    by_row = row_factors(problem.layout, units)
    P = problem.P
    if isinstance(P, Diagonal):
        P = Diagonal(P.entries * units * units)
    elif P is not None:
        P = each(lambda a, row, column: a * column * row, P, units, units)
    return problem._replace(
        q=problem.q * units,
        P=P,
        C=tuple(each(jnp.multiply, block, columns=units) for block in problem.C),
        low=problem.low * by_row,
        high=problem.high * by_row,
    )


def out_of_units(outcome: Outcome, layout: Layout, units: Array) -> Outcome:
    """The reverse, for what a search has found."""
    x, multipliers, sides = outcome.point
    by_row = row_factors(layout, units)
    point = Point(x * units, multipliers * by_row, sides)
    certificate = outcome.certificate * by_row
    return outcome._replace(point=point, certificate=certificate, ray=outcome.ray * units)
