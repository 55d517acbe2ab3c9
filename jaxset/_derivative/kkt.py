"""Solve the linearised optimality conditions at a known active set.

    P x + C'y = top
    C x - D y = bottom      D diagonal and non-negative; zero without smoothing

The table of the held rows gives a basis in which they are coordinates. Their D, which may be zero
or tiny, then only scales that basis and is never divided by. Where the system is singular the
answer is a symmetric generalised inverse's: rows that depend on others get y = 0, and x does not
move along flat directions.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import table as tables
from jaxset._affine.metric import eliminate
from jaxset._batch import lanes
from jaxset._batch.lanes import diagonal_of
from jaxset._batch.staging import one_of, staged
from jaxset._batch.tiles import batch_size, map_tiles, update_where
from jaxset._batch.tuning import platform
from jaxset._derivative import definite
from jaxset._problem import stacked
from jaxset._problem.crossovers import block_pays
from jaxset._problem.data import Problem, with_a_row
from jaxset._problem.rows import Layout, general_rows, stack
from jaxset._problem.tolerances import eps
from jaxset._problem.units import in_units, row_factors, variable_units


class System(NamedTuple):
    """Masks and vectors run over the stacked rows. Rows that are not `used` get y = 0."""

    problem: Problem
    used: Array
    held: Array  # the used rows that are tight, or nearly so
    D: Array | None  # without it, every used row is held
    top: Array
    bottom: Array


def _by_table(system: System) -> tuple[Array, Array]:
    problem, used, held, D, top, bottom = system
    rows, P = stack(problem), problem.P
    top = lanes.widen(top, lanes.width_of(system))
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


def _units(problem: Problem) -> Array:
    """Units in which the curved variables are equally stiff, and the flat ones suit the rows."""
    assert problem.P is not None
    diagonal, C = diagonal_of(problem.P), general_rows(problem)
    units = jnp.ones_like(lanes.widen(diagonal, lanes.width_of((diagonal, C))))
    if C is not None:
        units = lax.cond(
            lanes.some(diagonal <= 0), lambda: variable_units(diagonal, C), lambda: units
        )
    stiffness = jnp.where(diagonal > 0, jnp.sqrt(diagonal) * units, jnp.inf)
    softest = jnp.maximum(lanes.least(stiffness) / stiffness, jnp.finfo(units.dtype).tiny ** 0.4)
    return jnp.where(diagonal > 0, units * softest, units)


def _solve_tile(system: System) -> tuple[Array, Array]:
    problem = system.problem
    if problem.P is None:
        return _by_table(system)
    units = _units(problem)
    by_row = row_factors(Layout.of(problem, 0), units)
    D = None if system.D is None else system.D * by_row * by_row
    scaled = in_units(problem, units), system.used, system.held, D
    x, y = _by_table(System(*scaled, system.top * units, system.bottom * by_row))
    # Where rounding has made nonsense of a singular system, nothing moves.
    finite = lanes.every(jnp.isfinite(x)) & lanes.every(jnp.isfinite(y))
    return jnp.where(finite, x * units, 0), jnp.where(finite, y * by_row, 0)


def _in_tiles(system: System, rank: int) -> tuple[Array, Array]:
    problem, batch = system.problem, batch_size(system, rank)
    sizes = system.top.shape[-1], system.bottom.shape[-1]
    if system.D is not None or not block_pays(problem, rank, batch):
        return map_tiles(_solve_tile, system, rank, platform().table_width(*sizes))
    x, y, solved = definite.solve(problem, system.held, system.top, system.bottom, rank)
    width = platform().straggler_width(*sizes, batch)
    return update_where(lambda tile: _solve_tile(tile[0]), system, ~solved, (x, y), width)


def _with_exact_bounds(system: System, rank: int) -> tuple[Array, Array]:
    """A held bound takes its variable's force by itself, so a huge one disturbs nothing else."""
    layout = Layout.of(system.problem, -1)
    if system.D is not None or not layout.lb + layout.ub:
        return _in_tiles(system, rank)
    held, ends = (stacked.split(layout, a) for a in (system.held, system.bottom))
    upper = held.ub if layout.ub else jnp.zeros_like(held.lb)
    lower = held.lb & ~upper if layout.lb else jnp.zeros_like(upper)
    x, y = _in_tiles(system._replace(top=jnp.where(lower | upper, 0, system.top)), rank)
    blocks = stacked.split(layout, y)
    if layout.lb:
        x = jnp.where(lower, -ends.lb, x)
        blocks = blocks._replace(lb=blocks.lb - jnp.where(lower, system.top, 0))
    if layout.ub:
        x = jnp.where(upper, ends.ub, x)
        blocks = blocks._replace(ub=blocks.ub + jnp.where(upper, system.top, 0))
    return x, stacked.join(blocks)


def solve(system: System) -> tuple[Array, Array]:
    rank = system.top.ndim - 1
    if not system.bottom.shape[-1]:
        idle, zero = (jnp.zeros((1,) * (rank + 1), dtype) for dtype in (bool, system.top.dtype))
        padded = System(with_a_row(system.problem), idle, idle, None, system.top, zero)
        return solve(padded)[0], system.bottom
    return staged(_with_exact_bounds, system, rank, one_of((system.top, system.bottom), rank))
