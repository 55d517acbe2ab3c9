"""The black box for any convex quadratic, in which each row has a weight.

    (P + rho) x + C'y = top
    C x - (D + delta) y = bottom

A row's compliance D is 0 if it is held, infinite if it is absent, and between those on the central
path. The small rho and delta let the system be solved whatever the ranks of P and C, and make each
solve a proximal step, so that refinement takes them out again.

This file alone reads the matrices' entries for the interior order. The rest needs only products.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import cholesky
from jaxset._batch import lanes
from jaxset._batch.lanes import in_front
from jaxset._problem.form import Problem
from jaxset._problem.tolerances import eps
from jaxset._problem.units import in_units, variable_units

# From the right side's two parts to x and y. It leaves out the rows of the bounds.
Solve = Callable[[Array, Array], tuple[Array, Array]]


class Matrices(NamedTuple):
    """Scaled by powers of two, so that the rows' lengths and P's largest entry are about 1."""

    definite: Array  # whether P is convex
    P: Any
    C: tuple[Array, ...]
    norm: Array
    units: Array  # of the variables
    by_row: Array  # what each row was then multiplied by
    size: Array  # what P was then divided by, or 0
    is_diagonal: Array
    is_single: Array  # the rows that have one entry


class Damping(NamedTuple):
    stiffness: Array  # the size of the steps in y over that of the steps in x
    lift: Array  # what is factored has its diagonal raised by this many roundings

    @staticmethod
    def first(stiffness: Array) -> "Damping":
        return Damping(stiffness, jnp.full_like(stiffness, 4))

    def after_failure(self) -> "Damping":
        return self._replace(lift=8 * self.lift)

    def adapted(self, factor: Array) -> "Damping":
        factor = jnp.where(factor > 0, jnp.clip(factor, 1 / 16, 16), 1)
        return self._replace(stiffness=self.stiffness * factor)


def softness(dtype: Any) -> float:
    """rho over the stiffness, and delta times it. Their product must outweigh rounding."""
    return eps(dtype) ** 0.5


def _is_convex(P: Array, is_diagonal: Array) -> Array:
    identity, norm = jnp.eye(len(P), dtype=bool), lanes.largest(lanes.total(jnp.abs(P), 1))
    shift = (len(P) + 2) * eps(P.dtype) * norm

    def has_a_factor() -> Array:
        shifted = jnp.where(identity[..., None], P + shift, P)
        return (norm == 0) | (cholesky.factor(in_front(shifted))[:, -1, -1] > 0)

    return lanes.if_any(~is_diagonal, has_a_factor, lanes.every(lanes.diagonal_of(P) >= -shift))


def prepare(problem: Problem) -> Matrices:
    """From a `measured` tile. A projection keeps the caller's units, which define its distance."""
    units, yes = jnp.ones_like(problem.q[:, :1]), jnp.ones(1, bool)
    if problem.P is not None:
        units = variable_units(problem.curvature, problem.C)
        problem = in_units(problem._replace(low=units[0], high=units[0]), units).measured()
    (m, bounds), P = (problem.layout.general, problem.layout.bounds), problem.P
    scale = lanes.power_of_two(problem.weight)
    C = tuple(block * scale[:m, None] for block in problem.C)
    by_row = lanes.concatenate([scale[:m], 1 / units[:bounds]])
    counts = [lanes.total((block != 0).astype(block.dtype), 1) for block in C]
    is_single = lanes.concatenate([*counts, jnp.ones_like(units[:bounds])]) == 1
    size = lanes.power_of_two(lanes.largest(problem.curvature))
    convex, is_diagonal = yes, yes
    P = jax.tree.map(lambda a: a / jnp.where(size > 0, size, 1), P)
    if isinstance(P, Array):
        is_diagonal = lanes.every(jnp.eye(len(P), dtype=bool)[..., None] | ~(jnp.abs(P) > 0))
        convex = _is_convex(P, is_diagonal)
    return Matrices(convex, P, C, problem.norm * scale, units, by_row, size, is_diagonal, is_single)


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


def _gram(rows: Array, weights: Array) -> Array:
    """The rows' inner products under weights on their entries. The lanes come and go in front."""
    weighted = rows * weights[:, None]
    return lanes.matmul(weighted, rows[0].T if len(rows) == 1 else rows.mT)


def _factor(S: Array, diagonal: Array, lift: Array) -> Array:
    identity, lift = jnp.eye(S.shape[-1], dtype=bool)[None], 1 + lift * eps(S.dtype)
    # So far above the rest that it fixes its variable or leaves out its row, and yet finite.
    diagonal = jnp.minimum(diagonal, float(jnp.finfo(S.dtype).max) ** 0.75)
    return cholesky.factor(jnp.where(identity, S * lift[:, None, None] + diagonal.T[:, None], S))


def _divided(L: Array, v: Array) -> Array:
    return cholesky.divide(L, cholesky.divide(L, v.T[:, None]), transposed=True)[:, 0].T


def solver(problem: Problem, matrices: Matrices, weights: Array, damping: Damping) -> Solve:
    """Factor a `balanced` tile for these weights, which are 1 / D for each row.

    A bound's weight only adds to the diagonal. If P is diagonal, the smaller side is factored.
    """
    n, m, dtype = len(problem.q), problem.layout.general, weights.dtype
    rho, delta = softness(dtype) * damping.stiffness, softness(dtype) / damping.stiffness
    extra = rho + (weights[m:] if problem.layout.bounds else jnp.zeros_like(problem.q))
    inverse, compliance = 1 / (problem.curvature + extra), 1 / weights[:m] + delta
    rows, is_matrix = problem.rows(0, m), isinstance(problem.P, Array)

    def factor_rows() -> Array:
        return _factor(_gram(in_front(problem.C[0]), inverse.T), compliance, damping.lift)

    def by_rows(L: Array, top: Array, bottom: Array) -> tuple[Array, Array]:
        y = jnp.where(weights[:m] > 0, _divided(L, rows.times(inverse * top) - bottom), 0)
        return inverse * (top - rows.force(y)), y

    def factor_variables() -> Array:
        S = _gram(in_front(problem.C[0]).mT, 1 / compliance.T) if m else 0
        if is_matrix:
            return _factor(S + in_front(problem.P), extra, damping.lift)
        return _factor(jnp.asarray(S), problem.curvature + extra, damping.lift)

    def by_variables(L: Array, top: Array, bottom: Array) -> tuple[Array, Array]:
        x = _divided(L, top + rows.force(bottom / compliance) if m else top)
        x = jnp.where(inverse > 0, x, 0)
        return x, (rows.times(x) - bottom) / compliance if m else bottom

    if not is_matrix and not m:
        return lambda top, bottom: (inverse * top, bottom)
    if not 0 < m < n:
        return jax.tree_util.Partial(by_variables, factor_variables())
    if not is_matrix:
        return jax.tree_util.Partial(by_rows, factor_rows())
    is_quick, width = ~lanes.some(~matrices.is_diagonal), weights.shape[-1]
    L, K = lax.cond(
        is_quick,
        lambda: (factor_rows(), jnp.zeros((width, n, n), dtype)),
        lambda: (jnp.zeros((width, m, m), dtype), factor_variables()),
    )
    return lambda *right: lax.cond(
        is_quick, lambda: by_rows(L, *right), lambda: by_variables(K, *right)
    )
