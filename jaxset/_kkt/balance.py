"""A problem's matrices in balanced units and in float64, as the regularised solver takes them.

Every factor is a power of two, so the check says the same in these units as in the caller's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes
from jaxset._kkt import gram, sparse, triangular
from jaxset._problem.form import Diagonal, Problem
from jaxset._problem.plan import has_few_full_rows, is_sparse
from jaxset._problem.precision import widened
from jaxset._problem.tolerances import eps
from jaxset._problem.units import in_units, variable_units
from jaxset._sparse import entries
from jaxset._sparse.entries import Entries, Matrix

_LEAST_TESTED = 33  # variables, from which a dense P that proves diagonal repays a second program


class Matrices(NamedTuple):
    """Scaled so that the rows' lengths and P's largest entry are about 1."""

    definite: Array  # whether P is convex, to within the rounding of the data
    P: Any
    C: tuple[Matrix, ...]
    norm: Array
    units: Array  # of the variables
    by_row: Array  # what each row was then multiplied by
    size: Array  # what P was then divided by, or 0
    row_sums: Array  # of |P|, which bound what its rounding can do to each variable's curvature
    is_diagonal: Array | None  # whether a large dense P has only zeros off its diagonal
    diagonal: Diagonal | None  # of such a P
    is_single: Array  # the rows that have one entry
    sides: Any  # `gram.Rows` for the rows and the variables, or else the `sparse.placed` system

    @property
    def cost_unit(self) -> Array:
        """The unit of the costs that goes with a unit of length of 1."""
        return jnp.where(self.size > 0, self.size, 1)


def _is_convex(problem: Problem, norm: Array, is_diagonal: Array | None) -> Array:
    """Whether P has a Cholesky factor once n roundings of its norm are on its diagonal."""
    P = problem.P
    n = len(problem.q)
    rounding = eps(problem.data_dtype) * norm
    if isinstance(P, Entries):
        return sparse.is_convex(P, rounding)
    if not problem.has_a_matrix:
        return lanes.every(problem.P_diagonal >= -(min(n, 64) + 2) * rounding)
    shift = (n + 2) * rounding

    def has_a_factor() -> Array:
        shifted = jnp.where(jnp.eye(n, dtype=bool)[..., None], P + shift, P)
        return (norm == 0) | (triangular.factor(lanes.in_front(shifted))[:, -1, -1] > 0)

    if is_diagonal is None:
        return has_a_factor()
    return lanes.if_any(~is_diagonal, has_a_factor, lanes.every(problem.P_diagonal >= -shift))


def _plainest(problem: Problem) -> Problem:
    """A sparse P may be diagonal. Then a few rows that are fairly full are quicker dense."""
    P = problem.P
    if isinstance(P, Entries) and len(P.pattern) == len(problem.q):
        problem = problem._replace(P=Diagonal(P.values))
    if problem.has_a_matrix or not is_sparse(problem):
        return problem
    (C,) = problem.C
    if not has_few_full_rows(problem.layout.general, len(problem.q), len(C.pattern)):
        return problem
    return problem._replace(C=(lanes.behind(entries.dense(C.values.T, C.pattern)),))


def _sides(problem: Problem) -> Any:
    """The part of a factorisation that no weight changes."""
    if is_sparse(problem):
        return sparse.placed(problem)
    n, m = len(problem.q), problem.layout.general
    by_variables = m >= n or (m and problem.has_a_matrix)
    return (
        gram.rows_of(problem.C[0]) if 0 < m < n else None,
        gram.rows_of(problem.C[0].swapaxes(0, 1)) if by_variables else None,
    )


def matrices_of(problem: Problem) -> Matrices:
    """Balance a `measured` tile. A projection keeps the units that define its distance."""
    problem = _plainest(widened(problem))
    n = len(problem.q)
    m = problem.layout.general
    units = ones = jnp.ones_like(problem.q[:, :1])
    if problem.P is not None:
        units = variable_units(problem.P_diagonal, problem.C)
        problem = in_units(problem._replace(low=units[0], high=units[0]), units).measured()
    scale = lanes.power_of_two(problem.weight)
    size = lanes.power_of_two(lanes.largest(problem.P_diagonal))
    P = jax.tree.map(lambda a: a / jnp.where(size > 0, size, 1), problem.P)
    C = tuple(entries.each(jnp.multiply, block, scale[:m]) for block in problem.C)
    problem = problem._replace(P=P, C=C)
    is_diagonal = diagonal = None
    if isinstance(P, Array) and n >= _LEAST_TESTED:
        is_diagonal = lanes.every(jnp.eye(n, dtype=bool)[..., None] | ~(jnp.abs(P) > 0))
        diagonal = Diagonal(problem.P_diagonal)
    row_sums = problem.P_terms(ones)
    return Matrices(
        definite=_is_convex(problem, lanes.largest(row_sums), is_diagonal),
        P=P,
        C=C,
        norm=problem.norm * scale,
        units=units,
        by_row=lanes.concatenate([scale[:m], 1 / units[: problem.layout.bounds]]),
        size=size,
        row_sums=row_sums,
        is_diagonal=is_diagonal,
        diagonal=diagonal,
        is_single=lanes.concatenate([*map(entries.counts, C), ones[: problem.layout.bounds]]) == 1,
        sides=_sides(problem),
    )


def balanced(problem: Problem, matrices: Matrices, length: Array, cost: Array) -> Problem:
    """A `widened` tile with these matrices, in a unit of length and a unit of the costs.

    Unless P is zero, the second must be the first times `matrices.size`.
    """
    most = jnp.finfo(problem.q.dtype).max
    # The bound of a zero row is not a length.
    by_row = jnp.where(problem.norm > 0, matrices.by_row / length, 1)

    def scaled(a: Array, factor: Array) -> Array:
        return jnp.where(jnp.isfinite(a), jnp.clip(a * factor, -most, most), a)

    return problem._replace(
        q=problem.q * matrices.units / cost,
        P=matrices.P,
        C=matrices.C,
        low=scaled(problem.low, by_row),
        high=scaled(problem.high, by_row),
        cap=None if problem.cap is None else scaled(problem.cap / matrices.by_row, 1 / cost),
        norm=matrices.norm,
    )
