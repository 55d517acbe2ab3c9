"""The affine space of a set of one problem's rows, without anything n-by-n."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch.algebra import norm
from jaxset._batch.lanes import matmul
from jaxset._problem.form import Problem
from jaxset._problem.tolerances import dependence


class Space(NamedTuple):
    """Held bounds fix their coordinates. The held rows of G and A fill k slots."""

    free: Array
    corner: Array  # the fixed coordinates
    rows: Array  # (k, n)
    sides: Array
    picks: Any  # each slot's place among the rows
    basis: Array  # orthonormal, over the free coordinates; zero for a row that depends on others
    mix: Array  # basis = mix @ rows, over the free coordinates

    @property
    def kept(self) -> Array:
        return jnp.diagonal(self.mix) != 0

    @property
    def codimension(self) -> Array:
        return self.kept.sum() + (~self.free).sum()

    def tangent(self, v: Array) -> Array:
        """The part of a vector that lies along the space."""
        v = jnp.where(self.free, v, 0)
        return v - matmul(matmul(self.basis, v), self.basis)

    def nearest(self, x: Array) -> Array:
        x = jnp.where(self.free, x, self.corner)
        for _ in range(2):
            x -= matmul(matmul(self.mix, matmul(self.rows, x) - self.sides), self.basis)
        return x

    def equations(self) -> tuple[Array, Array, Array]:
        """A, b and a mask over n slots. The marked rows are independent and have length 1."""
        n = len(self.free)
        A = jnp.concatenate([self.rows, jnp.eye(n, dtype=self.rows.dtype)])
        b = jnp.concatenate([self.sides, self.corner])
        (index,) = jnp.nonzero(jnp.concatenate([self.kept, ~self.free]), size=n, fill_value=-1)
        weight = jnp.where(index >= 0, 1 / norm(A[index]), 0)
        return A[index] * weight[:, None], b[index] * weight, index >= 0


def space_of(problem: Problem, held: Array, bounds: Array) -> Space:
    """The space on which the `held` rows are at these bounds."""
    layout, n = problem.layout, len(problem.q)
    free, corner = jnp.ones_like(problem.q, bool), jnp.zeros_like(problem.q)
    if layout.bounds:
        free = ~held[layout.general :]
        corner = jnp.where(free, 0, bounds[layout.general :])
    general = jnp.concatenate([jnp.zeros((0, n), bounds.dtype), *problem.C])
    k = min(layout.ineq, n) + layout.eq
    (picks,) = jnp.nonzero(held[: layout.general], size=k, fill_value=len(held))
    rows, bounds = (a.at[picks].get(mode="fill", fill_value=0) for a in (general, bounds))
    least = dependence(rows.dtype) * norm(rows)

    def add(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Orthonormalise the next row, unless it adds nothing."""
        basis, mix = state
        remainder = jnp.where(free, rows[i], 0)
        weights = (jnp.arange(k) == i).astype(rows.dtype)
        for _ in range(2):  # the second pass restores orthogonality lost to rounding
            overlaps = matmul(basis, remainder)
            remainder -= matmul(overlaps, basis)
            weights -= matmul(overlaps, mix)
        length = norm(remainder)
        scale = jnp.where(length > least[i], 1 / length, 0)
        return basis.at[i].set(remainder * scale), mix.at[i].set(weights * scale)

    empty = jnp.zeros_like(rows), jnp.zeros_like(rows, shape=(k, k))
    basis, mix = lax.fori_loop(0, k, add, empty) if k else empty
    return Space(free, corner, rows, bounds, picks, basis, mix)


def space_at(problem: Problem, sides: Array) -> Space:
    """The space of a set and of the equalities."""
    return space_of(problem, (jnp.abs(sides) == 1) | problem.is_equality, problem.row_bounds(sides))
