"""Solvers for the linearised conditions, which any held rows and any P may be given to.

Where the system is singular, a direct one's answer is a symmetric generalised inverse's: rows that
depend on others get y = 0, and x does not move along flat directions.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._affine import damping, weighted
from jaxset._affine import table as tables
from jaxset._affine.metric import eliminate
from jaxset._affine.space import space_of
from jaxset._affine.weighted import Matrices, Result, Solve
from jaxset._batch import lanes
from jaxset._batch.algebra import size
from jaxset._batch.lanes import diagonal_of, matmul
from jaxset._problem.form import Diagonal, Problem
from jaxset._problem.objective import Objective
from jaxset._problem.tolerances import eps
from jaxset._problem.units import in_units, row_factors, variable_units


def _table(problem: Problem, held: Array, D: Array | None) -> Solve:
    """The table of the held rows gives a basis in which they are coordinates.

    Their D, which may be zero or tiny, then only scales that basis and is never divided by.
    """
    rows, weight, P, n = problem.unit_rows(), problem.weight, problem.P, len(problem.q)
    most = n + problem.layout.eq
    if D is not None:  # hold the rows that are stiffer than P is across them, short of overflow
        D, most = D * weight * weight, len(rows)
        across = 1.0 if P is None else lanes.matvec(rows * rows, diagonal_of(P))
        least = jnp.minimum(lanes.least(jnp.where(D > 0, D, jnp.inf)), 1)
        is_in_range = D <= least * jnp.finfo(D.dtype).max ** 0.75
        held = jnp.where(D > 0, (D * across <= 1) & is_in_range, held)
    # The stiffest go first. A row that depended on softer ones would drown them in its rounding.
    table = tables.load(tables.empty(problem.q, None), None, rows, held, most, D)
    scale, stiffness, W = table.free.astype(rows.dtype), None, None
    if D is not None:
        scale += jnp.sqrt(tables.gather(table, D))
        loose = (D > 0) & (tables.scatter(table, jnp.ones_like(scale), len(rows)) == 0)
        stiffness = jnp.where(loose, 1 / D, 0)
    basis = table.slots * scale[:, None]
    if P is not None or D is not None:
        curved = basis if P is None else lanes.times_transposed(basis, P)
        reduced = lanes.times_transposed(basis, curved)
        terms = lanes.matvec(basis**2, jnp.ones_like(scale) if P is None else diagonal_of(P))
        if stiffness is not None:
            along = lanes.times_transposed(basis, rows * jnp.sqrt(stiffness)[:, None])
            reduced += lanes.times_transposed(along, along)
            terms = jnp.maximum(terms, diagonal_of(reduced))
        reduced += jnp.where(jnp.eye(n, dtype=bool)[:, :, None] & ~table.free[None], 1, 0)
        W = eliminate(reduced, 4 * (n + 4) * eps(rows.dtype) * jnp.abs(terms), jnp.inf).W

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        def imbalance(x: Array) -> tuple[Array, Array | float]:
            """What the held rows have to balance at x, and the other rows' multipliers."""
            if stiffness is None:
                return top - problem.curved(x), 0.0
            y = stiffness * (lanes.matvec(rows, x) - bottom * weight)
            return top - problem.curved(x) - lanes.vecmat(y, rows), y

        x = lanes.vecmat(tables.gather(table, bottom * weight), table.slots)
        weights = lanes.matvec(basis, imbalance(x)[0])
        weights = weights if W is None else lanes.vecmat(lanes.matvec(W, weights), W)
        x += lanes.vecmat(weights, basis)
        left, y = imbalance(x)
        return x, (y + tables.scatter(table, lanes.matvec(table.slots, left), len(rows))) * weight

    return solve


def _units(problem: Problem, diagonal: Array) -> Array:
    """Units in which the curved variables are equally stiff, and the flat ones suit the rows."""
    units = jnp.ones_like(lanes.widen(diagonal, lanes.width_of((diagonal, problem.C))))
    if problem.C:
        units = lanes.if_any(diagonal <= 0, lambda: variable_units(diagonal, problem.C), units)
    stiffness = jnp.where(diagonal > 0, jnp.sqrt(diagonal) * units, jnp.inf)
    softest = jnp.maximum(lanes.least(stiffness) / stiffness, jnp.finfo(units.dtype).tiny ** 0.4)
    return jnp.where(diagonal > 0, units * softest, units)


def by_table(problem: Problem, held: Array, D: Array | None) -> Solve:
    """For a tile."""
    if problem.P is None:
        return _table(problem, held, D)
    if isinstance(problem.P, Diagonal):
        identity = jnp.eye(len(problem.q), dtype=bool)[..., None]
        problem = problem._replace(P=jnp.where(identity, problem.curvature[None], 0))
    units = _units(problem, problem.curvature)
    by_row = row_factors(problem.layout, units)
    D = None if D is None else D * by_row * by_row
    in_them = _table(in_units(problem, units).measured(), held, D)

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        x, y = in_them(top * units, bottom * by_row)
        return x * units, y * by_row

    return solve


def by_weights(
    given: Problem,
    matrices: Matrices,
    held: Array,
    D: Array | None,
    use: Callable[[Solve], Result],
    fit: damping.Fit,
    stiffer: Array | float = 1.0,
) -> Result:
    """For a tile. Each solve is a proximal step, so it needs refinement. `fit` is for smoothing."""
    force, m = jnp.where(matrices.size > 0, matrices.size, 1), given.layout.general
    problem = weighted.balanced(given, matrices, jnp.ones_like(force), force)
    weights, stiffness = jnp.where(held, jnp.inf, 0).astype(force.dtype), jnp.ones_like(force)
    if D is not None:
        finite = jnp.where(D > 0, 1 / (D * matrices.by_row * matrices.by_row * force), 0)
        weights, diagonal = jnp.where(D > 0, finite, weights), problem.force_terms(finite)
        diagonal += problem.curvature
        logs = lanes.total(jnp.log(jnp.where(diagonal > 0, diagonal, 1)))
        stiffness = jnp.exp(logs / jnp.maximum(lanes.total(jnp.sign(diagonal)), 1))
    weights = lanes.widen(weights, given.q.shape[-1])
    first = damping.Damping.first(lanes.widen(stiffness * stiffer, given.q.shape[-1]))
    rows = problem.rows(0, m)

    def balanced(problem: Problem, solve: Solve, top: Array, bottom: Array) -> tuple[Array, Array]:
        if not problem.layout.bounds:
            return solve(top, bottom)
        # A stiff bound sets its variable and takes the force that is left. A soft one is a spring.
        is_stiff = weights[m:] > stiffness
        start, spring = jnp.where(is_stiff, bottom[m:], 0), jnp.where(is_stiff, 0, weights[m:])
        pull = top - problem.curved(start) + spring * bottom[m:]
        x, y = solve(pull, bottom[:m] - rows.times(start) if m else bottom[:0])
        x += start
        left = top - problem.curved(x) - (rows.force(y) if m else 0)
        return x, lanes.concatenate([y, jnp.where(is_stiff, left, spring * (x - bottom[m:]))])

    def with_factor(problem: Problem, solve: Solve) -> Result:
        def as_given(top: Array, bottom: Array) -> tuple[Array, Array]:
            x, y = balanced(problem, solve, top * matrices.units / force, bottom * matrices.by_row)
            return x * matrices.units, y * matrices.by_row * force

        return use(as_given)

    return weighted.factored(
        problem, matrices, weights, first, with_factor, None if D is None else fit
    )


def by_products(
    inputs: tuple[Problem, Array, Array, Array, Objective | None, Array],
) -> tuple[Array, Array]:
    """For one problem, with nothing n-by-n and no smoothing. Without `f` it is a projection."""
    problem, held, top, bottom, f, x = inputs
    space = space_of(problem, held, bottom)
    curve = (lambda v: v) if f is None else jax.linearize(lambda x: f(x)[1], x)[1]
    dx = space.nearest(jnp.zeros_like(x))
    force = space.tangent(space.tangent(top - curve(dx)))
    if f is not None:
        unit = jnp.where(size(force) > 0, size(force), 1)
        stiffness, tol = size(curve(force / unit)), 16 * eps(force.dtype)

        def bend(v: Array) -> Array:
            """Giving the normal directions some curvature keeps rounding from growing there."""
            return space.tangent(curve(space.tangent(v))) + stiffness * (v - space.tangent(v))

        with jax.default_matmul_precision("highest"):
            force = unit * space.tangent(jax.scipy.sparse.linalg.cg(bend, force / unit, tol=tol)[0])
    left = top - curve(dx + force)
    weights = matmul(matmul(space.basis, left), space.mix)
    general = jnp.zeros_like(bottom).at[space.picks].set(weights, mode="drop")
    bounds = problem.on_bounds(left - matmul(weights, space.rows))
    return dx + force, general + jnp.where(held, bounds, 0)
