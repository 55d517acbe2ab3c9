"""Solve the linearised conditions with the block order's black boxes, where P is definite."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import cholesky, shared
from jaxset._batch import lanes
from jaxset._batch.tiles import batch_size, first_of, map_tiles
from jaxset._batch.tuning import platform
from jaxset._problem.crossovers import shares_matrices
from jaxset._problem.data import Problem
from jaxset._problem.ranges import Ranges, ranges_of
from jaxset._problem.rows import Layout
from jaxset._problem.tolerances import default_tol

_MOST_SOLVES = 4
Tile = tuple[Problem, Array, Array, Array]  # with the held rows, and the right side's two parts
Solve = Callable[[Array, Array, Array], tuple[Array, Array]]


def _refined(
    tile: Tile, ranges: Ranges, solve: Solve, definite: Array
) -> tuple[Array, Array, Array]:
    """Solve until the residual is small beside the first one's terms, in units that suit P."""
    State = tuple[Array, Array, Array, Array, Array, Array]
    problem, held, top, bottom = tile
    width, P = lanes.width_of(tile), problem.P
    lower, upper = ranges.from_rows(held, False)
    below, above = ranges.from_rows(bottom, 0)
    lower, held = lower & ~upper, lower | upper
    top, gap = lanes.widen((top, jnp.where(upper, above, jnp.where(lower, -below, 0))), width)
    unit = jnp.ones_like(top[:, :1]) if P is None else lax.rsqrt(lanes.diagonal_of(P))
    sizes = ranges._replace(C=None if ranges.C is None else jnp.abs(ranges.C))
    reach, tol = sizes.times(unit), 4 * default_tol(top.dtype)

    def step(state: State) -> State:
        x, y, force, left, live, count = state
        dx, dy = solve(held, -force, left)
        x, y = lanes.choose(live, (x + dx, y + dy), (x, y))
        push = ranges.force(y)
        force = top - (x if P is None else lanes.matvec(P, x)) - push
        left = jnp.where(held, gap - ranges.times(x), 0)
        size = lanes.largest((jnp.abs(top) + jnp.abs(push)) * unit + jnp.abs(x) / unit)
        small = lanes.every(jnp.abs(force) * unit <= tol * size)
        small &= lanes.every(jnp.abs(left) <= tol * size * reach) & (size < jnp.inf)
        return x, y, force, left, live & ~small, count + 1

    live = lanes.widen(definite, width)
    first = jnp.zeros_like(top), jnp.zeros_like(gap), top, gap, live, jnp.int32(0)
    x, y, _, _, live, _ = lax.while_loop(
        lambda state: lanes.some(state[4]) & (state[5] < _MOST_SOLVES), step, first
    )
    return x, ranges.to_rows(jnp.where(lower, -y, 0), jnp.where(upper, y, 0), y), definite & ~live


def _by_cholesky(tile: Tile) -> tuple[Array, Array, Array]:
    P, ranges = tile[0].P, ranges_of(tile[0])
    factors = cholesky.prepare(P, ranges)
    return _refined(
        tile, ranges, lambda *right: cholesky.solve(P, ranges, factors, *right), factors.definite
    )


def solve(
    problem: Problem, held: Array, top: Array, bottom: Array, rank: int
) -> tuple[Array, Array, Array]:
    """As `kkt.solve` without smoothing, and whether each problem was solved."""
    n, layout, inputs = top.shape[-1], Layout.of(problem, -1), (problem, held, top, bottom)
    batch = batch_size(inputs, rank)
    if not shares_matrices(problem, rank, batch):
        return map_tiles(
            _by_cholesky, inputs, rank, platform().factor_width(n, layout.ineq + layout.eq)
        )
    one = first_of(problem, rank)
    factors = shared.prepare(one.P, ranges_of(one), n)

    def by_products(tile: Tile) -> tuple[Array, Array, Array]:
        ranges = ranges_of(tile[0])

        def solve(held: Array, gradient: Array, gap: Array) -> tuple[Array, Array]:
            start, reduction = jnp.zeros_like(gap), default_tol(gap.dtype) / 2
            return shared.solve(ranges, factors, held, gradient, gap, start, reduction)

        return _refined(tile, ranges, solve, factors.definite[None])

    return map_tiles(
        by_products, inputs, rank, platform().product_width(n + len(factors.root), batch)
    )
