"""Solve the linearised optimality conditions at a known active set.

    P x + C'y = top
    C x - D y = bottom      D diagonal and non-negative; zero without smoothing

The table of the held rows gives a basis in which they are coordinates. Their D, which may be zero
or tiny, then only scales that basis and is never divided by. Where the system is singular the
answer is a symmetric generalised inverse's: rows that depend on others get y = 0, and x does not
move along flat directions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._affine import table as tables
from jaxset._affine.metric import diagonal_of, eliminate
from jaxset._batch import lanes
from jaxset._batch.staging import one_of, staged
from jaxset._batch.tiles import map_tiles
from jaxset._batch.tuning import platform
from jaxset._problem.data import Problem
from jaxset._problem.rows import stack
from jaxset._problem.tolerances import eps


class System(NamedTuple):
    """Masks and vectors run over the stacked rows. Rows that are not `used` get y = 0."""

    problem: Problem
    used: Array
    held: Array  # the used rows that are tight, or nearly so
    D: Array | None  # without it, every used row is held
    top: Array
    bottom: Array


def _solve_tile(system: System) -> tuple[Array, Array]:
    problem, used, held, D, top, bottom = system
    rows, P = stack(problem), problem.P
    top = lanes.widen(top, max(leaf.shape[-1] for leaf in jax.tree.leaves(system)))
    table = tables.load(tables.empty(top, None), None, rows.unit, held, len(top) + rows.layout.eq)
    count, bottom = len(used), bottom * rows.weight
    x = lanes.vecmat(tables.gather(table, bottom), table.slots)

    basis_scale = table.free.astype(top.dtype)
    if D is not None:
        D = D * rows.weight * rows.weight
        basis_scale += jnp.sqrt(tables.gather(table, D))
        loose = used & (D > 0) & (tables.scatter(table, jnp.ones_like(top), count) == 0)
        stiffness = jnp.where(loose, 1 / D, 0)
    basis = table.slots * basis_scale[:, None]

    def imbalance(x: Array) -> tuple[Array, Array | float]:
        """What the held rows have to balance at x, and the other rows' multipliers."""
        left = top - (x if P is None else lanes.matvec(P, x))
        if D is None:
            return left, 0.0
        y = jnp.where(loose, stiffness * (lanes.matvec(rows.unit, x) - bottom), 0)
        return left - lanes.vecmat(y, rows.unit), y

    weights = lanes.matvec(basis, imbalance(x)[0])
    if P is not None or D is not None:
        n = len(top)
        reduced = lanes.times_transposed(
            basis, basis if P is None else lanes.times_transposed(basis, P)
        )
        terms = lanes.matvec(basis**2, jnp.ones_like(top) if P is None else diagonal_of(P))
        if D is not None:
            along = lanes.times_transposed(basis, rows.unit * jnp.sqrt(stiffness)[:, None])
            reduced += lanes.times_transposed(along, along)
            terms = jnp.maximum(terms, diagonal_of(reduced))
        reduced += jnp.where(jnp.eye(n, dtype=bool)[:, :, None] & ~table.free[None], 1, 0)
        W = eliminate(reduced, 4 * (n + 4) * eps(top.dtype) * jnp.abs(terms), jnp.inf).W
        weights = lanes.vecmat(lanes.matvec(W, weights), W)
    x += lanes.vecmat(weights, basis)
    left, y = imbalance(x)
    return x, (y + tables.scatter(table, lanes.matvec(table.slots, left), count)) * rows.weight


def _in_tiles(system: System, rank: int) -> tuple[Array, Array]:
    width = platform().table_width(system.top.shape[-1], system.bottom.shape[-1])
    return map_tiles(_solve_tile, system, rank, width)


def solve(system: System) -> tuple[Array, Array]:
    rank = system.top.ndim - 1
    return staged(_in_tiles, system, rank, one_of((system.top, system.bottom), rank))
