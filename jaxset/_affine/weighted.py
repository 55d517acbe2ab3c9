"""The black box for any convex quadratic, in which each row has a weight.

    (P + rho) x + C'y = top
    C x - (D + delta) y = bottom

A row's compliance D is 0 if it is held, infinite if it is absent, and between those on the central
path. The small rho and delta let the system be solved whatever the ranks of P and C, and make each
solve a proximal step, so that refinement takes them out again.

This file and `damping` read the matrices' entries. The rest of the order needs only products.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import gram, sparse, triangular
from jaxset._affine.damping import Damping, Fit
from jaxset._batch import lanes
from jaxset._batch.lanes import in_front
from jaxset._problem.form import Diagonal, Problem
from jaxset._problem.plan import has_few_full_rows, is_sparse
from jaxset._problem.tolerances import eps
from jaxset._problem.units import in_units, variable_units
from jaxset._sparse import entries
from jaxset._sparse.entries import Entries, Matrix

# From the right side's two parts to x and y. Those made here leave out the rows of the bounds.
Solve = Callable[[Array, Array], tuple[Array, Array]]
Result = TypeVar("Result")


class Matrices(NamedTuple):
    """Scaled by powers of two, so that the rows' lengths and P's largest entry are about 1."""

    definite: Array  # whether P is convex
    P: Any
    C: tuple[Matrix, ...]
    norm: Array
    units: Array  # of the variables
    by_row: Array  # what each row was then multiplied by
    size: Array  # what P was then divided by, or 0
    is_diagonal: Array
    diagonal: Diagonal | None  # P's, if it has other entries
    is_single: Array  # the rows that have one entry
    sides: Any  # `gram.Rows` for the rows and the variables, or else the `sparse.placed` system


def _is_convex(P: Array, is_diagonal: Array) -> Array:
    identity, norm = jnp.eye(len(P), dtype=bool), lanes.largest(lanes.total(jnp.abs(P), 1))
    shift = (len(P) + 2) * eps(P.dtype) * norm

    def has_a_factor() -> Array:
        shifted = jnp.where(identity[..., None], P + shift, P)
        return (norm == 0) | (triangular.factor(in_front(shifted))[:, -1, -1] > 0)

    return lanes.if_any(~is_diagonal, has_a_factor, lanes.every(lanes.diagonal_of(P) >= -shift))


def _plainest(problem: Problem) -> Problem:
    """A sparse P may be diagonal. Then a few rows that are fairly full are quicker dense."""
    P, n, m = problem.P, len(problem.q), problem.layout.general
    if isinstance(P, Entries) and len(P.pattern) == n:
        problem = problem._replace(P=Diagonal(P.values))
    if problem.has_a_matrix or not is_sparse(problem):
        return problem
    (C,) = problem.C
    if not has_few_full_rows(m, n, len(C.pattern)):
        return problem
    return problem._replace(C=(lanes.behind(entries.dense(C.values.T, C.pattern)),))


def prepare(problem: Problem) -> Matrices:
    """From a `measured` tile. A projection keeps the caller's units, which define its distance."""
    problem, units, yes = _plainest(problem), jnp.ones_like(problem.q[:, :1]), jnp.ones(1, bool)
    if problem.P is not None:
        units = variable_units(problem.curvature, problem.C)
        problem = in_units(problem._replace(low=units[0], high=units[0]), units).measured()
    (m, bounds), P = (problem.layout.general, problem.layout.bounds), problem.P
    scale = lanes.power_of_two(problem.weight)
    C = tuple(entries.each(jnp.multiply, block, scale[:m]) for block in problem.C)
    by_row = lanes.concatenate([scale[:m], 1 / units[:bounds]])
    is_single = lanes.concatenate([*map(entries.counts, C), jnp.ones_like(units[:bounds])]) == 1
    size = lanes.power_of_two(lanes.largest(problem.curvature))
    convex, is_diagonal, diagonal = yes, yes, None
    P = jax.tree.map(lambda a: a / jnp.where(size > 0, size, 1), P)
    if isinstance(P, Diagonal):
        convex = lanes.every(
            P.entries >= -(min(len(units), 64) + 2) * eps(size.dtype) * lanes.largest(P.entries)
        )
    if is_matrix := isinstance(P, Array):
        is_diagonal = lanes.every(jnp.eye(len(P), dtype=bool)[..., None] | ~(jnp.abs(P) > 0))
        convex, diagonal = _is_convex(P, is_diagonal), Diagonal(lanes.diagonal_of(P))
    if is_sparse(problem):
        convex = sparse.is_convex(P) if isinstance(P, Entries) else convex
        sides: Any = sparse.placed(problem._replace(P=P, C=C))
    else:
        by_rows, by_variables = 0 < m < len(units), m >= len(units) or (m and is_matrix)
        sides = (
            gram.rows_of(C[0]) if by_rows else None,
            gram.rows_of(C[0].swapaxes(0, 1)) if by_variables else None,
        )
    scalings = problem.norm * scale, units, by_row, size
    return Matrices(convex, P, C, *scalings, is_diagonal, diagonal, is_single, sides)


def balanced(problem: Problem, matrices: Matrices, length: Array, force: Array) -> Problem:
    """The tile with these matrices, in a unit of length and a unit of force.

    Unless P is zero, the second must be the first times `matrices.size`.
    """
    most = jnp.finfo(problem.q.dtype).max
    # The end of a zero row is not a length.
    by_row = jnp.where(problem.norm > 0, matrices.by_row / length, 1)

    def scaled(a: Array, factor: Array) -> Array:
        return jnp.where(jnp.isfinite(a), jnp.clip(a * factor, -most, most), a)

    return problem._replace(
        q=problem.q * matrices.units / force,
        P=matrices.P,
        C=matrices.C,
        low=scaled(problem.low, by_row),
        high=scaled(problem.high, by_row),
        cap=None if problem.cap is None else scaled(problem.cap / matrices.by_row, 1 / force),
        norm=matrices.norm,
    )


def _inverse(S: Array, diagonal: Array, lift: Array) -> triangular.Divide:
    """Of S with more on its diagonal. It gives NaN if that is not definite."""
    identity, lift = jnp.eye(len(S), dtype=bool)[..., None], 1 + lift * eps(S.dtype)
    # So far above the rest that it fixes its variable or leaves out its row, and yet finite.
    diagonal = jnp.minimum(diagonal, float(jnp.finfo(S.dtype).max) ** 0.75)
    return triangular.inverse_of(jnp.where(identity, S * lift + diagonal[None], S))[0]


def _by_rows(problem: Problem, matrices: Matrices, extra: Array, D: Array, lift: Array) -> Solve:
    """For a `Diagonal`, with fewer rows than variables."""
    inverse, rows = 1 / (problem.curvature + extra), problem.rows(0, len(D))
    if not len(D):
        return lambda top, bottom: (inverse * top, bottom)
    divided = _inverse(gram.product(matrices.sides[0], inverse), D, lift)

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        y = jnp.where(D < jnp.inf, divided(rows.times(inverse * top) - bottom), 0)
        return inverse * (top - rows.force(y)), y

    return solve


def _by_variables(
    problem: Problem, matrices: Matrices, extra: Array, D: Array, lift: Array
) -> Solve:
    rows, m = problem.rows(0, len(D)), len(D)
    S: Any = gram.product(matrices.sides[1], 1 / D) if m else 0
    if isinstance(problem.P, Array):
        divided = _inverse(S + problem.P, extra, lift)
    else:
        divided = _inverse(S, problem.curvature + extra, lift)

    def solve(top: Array, bottom: Array) -> tuple[Array, Array]:
        x = divided(top + rows.force(bottom / D) if m else top)
        x = jnp.where(extra < jnp.inf, x, 0)
        return x, (rows.times(x) - bottom) / D if m else bottom

    return solve


def factored(
    problem: Problem,
    matrices: Matrices,
    weights: Array,
    damping: Damping,
    use: Callable[[Problem, Solve], Result],
    fit: Fit | None = None,
) -> Result:
    """Factor a `balanced` tile for these weights, which are 1 / D for each row, and use the factor.

    A bound's weight only adds to the diagonal. If P proves to be diagonal, as a linear program's
    is, the smaller side is factored, and `use` gets the problem with a `Diagonal`.
    """
    n, m, (rho, delta) = len(problem.q), problem.layout.general, damping.terms()
    if fit is not None and problem.layout.count:
        singles = jnp.where(matrices.is_single & (weights < jnp.inf), weights, 0)
        rho, delta = fit(problem, singles, (rho, delta))
    own = weights[m:] if problem.layout.bounds else jnp.zeros_like(problem.q)

    def by(side: Callable[..., Solve], problem: Problem) -> Result:
        # A diagonal P does the work of rho as far as it goes, which lets delta be as small as eps.
        extra = own + (rho if problem.has_a_matrix else jnp.maximum(rho - problem.curvature, 0))
        return use(problem, side(problem, matrices, extra, 1 / weights[:m] + delta, damping.lift))

    def whole(problem: Problem, matrices: Matrices, extra: Array, D: Array, _: Array) -> Solve:
        return sparse.solver(problem, matrices.sides, extra, D, (rho, delta))

    if is_sparse(problem):
        return by(whole, problem)
    if not isinstance(problem.P, Array):
        return by(_by_rows if m < n else _by_variables, problem)
    if m >= n or matrices.diagonal is None:
        return by(_by_variables, problem)
    return lax.cond(
        lanes.some(~matrices.is_diagonal),
        lambda: by(_by_variables, problem),
        lambda: by(_by_rows, problem._replace(P=matrices.diagonal)),
    )
