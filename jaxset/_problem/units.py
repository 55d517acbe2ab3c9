"""Choose a unit for each variable in which the problem is evenly scaled.

The units are powers of two, so changing to them is exact. They come from the matrices alone, which
therefore stay shared by the problems that shared them.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._problem.form import Layout, Point, Problem
from jaxset._problem.outcome import Outcome

_EVEN = 4  # units within this many powers of two of each other are left alone


def _geometric(sizes: Array, start: Array) -> Array:
    """The logarithms of the units that bring all the non-zero entries nearest to 1.

    This is Curtis and Reid's scaling (1972), which undoes any choice of units. Entries that are
    nearly zero mislead it, so it is used only where it accounts for most of the entries' spread.
    """
    used = sizes > 0
    logs, count = jnp.log2(jnp.where(used, sizes, 1)), used.astype(sizes.dtype)
    in_row, in_column = (jnp.maximum(lanes.total(count, axis), 1) for axis in (1, 0))

    def sweep(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        units, first, _ = state
        scaled = (logs + units[None]) * count
        left = (scaled - (lanes.total(scaled, 1) / in_row)[:, None]) * count
        spread = lanes.total(lanes.total(left * left, 1))
        return units - lanes.total(left, 0) / in_column, jnp.where(i == 0, spread, first), spread

    units, first, last = lax.fori_loop(
        jnp.int32(0), jnp.int32(10), sweep, (start, start[0], start[0])
    )
    return jnp.where(last < first / 2, units, start)


def variable_units(curvature: Array | None, C: tuple[Array, ...]) -> Array:
    """Units of at most 1, given the diagonal of P and the rows. The diagonal counts as one row."""
    root = None if curvature is None else jnp.sqrt(jnp.maximum(curvature, 0))[None]
    sizes = jnp.abs(lanes.concatenate([root, *C]))
    sizes = jnp.where(sizes < jnp.inf, sizes, 0)
    # A row with one entry is as even in one unit as in another.
    sizes = jnp.where(lanes.total((sizes > 0).astype(sizes.dtype), 1)[:, None] > 1, sizes, 0)
    present = lanes.largest(sizes, 0) > 0
    # Then give each column an entry that is the largest of its row.
    units = _geometric(sizes, jnp.zeros_like(sizes[0]))
    scaled = sizes * jnp.exp2(units)[None]
    longest = lanes.largest(scaled, 1)
    longest = lanes.largest(scaled / jnp.where(longest > 0, longest, 1)[:, None], 0)
    units -= jnp.log2(jnp.where(longest > 0, longest, 1))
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
    return problem._replace(
        q=problem.q * units,
        P=None if problem.P is None else problem.P * units[None] * units[:, None],
        C=tuple(block * units[None] for block in problem.C),
        low=problem.low * by_row,
        high=problem.high * by_row,
    )


def out_of_units(outcome: Outcome, layout: Layout, units: Array) -> Outcome:
    """The reverse, for what a search has found."""
    (x, multipliers, sides), by_row = outcome.point, row_factors(layout, units)
    point, certificate = Point(x * units, multipliers * by_row, sides), outcome.certificate * by_row
    return outcome._replace(point=point, certificate=certificate, ray=outcome.ray * units)
