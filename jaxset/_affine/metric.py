"""The change of variables x = W'u that turns a quadratic objective into a squared distance.

W'W is the inverse of P / |P| + E. The diagonal E is zero unless P is singular; then a minimisation
in this metric is one proximal step, and the steps converge to a minimiser with no E left in it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._batch.lanes import diagonal_of
from jaxset._problem.tolerances import eps, least_curvature


class Metric(NamedTuple):
    W: Array
    stretch: Array  # the norm of each column of W
    size: Array  # |P|, its largest absolute row sum
    singular: Array
    convex: Array


class Elimination(NamedTuple):
    """W (S + E) W' = I, where E is zero except on the diagonal at the `flat` pivots."""

    W: Array
    flat: Array


def eliminate(S: Array, least: Array, lift: Array | float) -> Elimination:
    """Invert the Cholesky factor of S, taking the largest pivot first.

    A pivot not above its entry of `least` is flat, and is replaced by `lift` plus its magnitude.
    The work array holds rows of W in the finished columns and the Schur complement in the others.
    """
    n = S.shape[0]

    def pivot(state: tuple[Array, ...]) -> tuple[Array, ...]:
        work, diagonal, done, flat = state
        order = jnp.where(done, 0, jnp.where(diagonal > 0, diagonal, 0) + jnp.finfo(S.dtype).tiny)
        index = lanes.best(order)
        here = lanes.positions(diagonal) == index
        row = lanes.take(work, index)
        value = lanes.total(jnp.where(here, row, 0))
        small = ~(value > lanes.total(jnp.where(here, least, 0)))
        value = jnp.where(small, jnp.abs(value) + lift, value)
        done = done | here
        factors = jnp.where(done, 0, row / value)
        row = jnp.where(here, 1, row)
        finished = jnp.where(done, row * lax.rsqrt(value), 0)
        updated = jnp.where(here[None], 0, work) - factors[:, None] * row[None]
        work = jnp.where(here[:, None], finished[None], updated)
        return work, diagonal - factors * row, done, flat | (here & small)

    diagonal = diagonal_of(S)
    nothing = jnp.zeros_like(diagonal, bool)
    first: tuple[Array, ...] = S, diagonal, nothing, nothing
    W, _, _, flat = lanes.counted(n, pivot, first)
    return Elimination(W, flat)


def is_rounding(axes: Array, diagonal: Array) -> Array:
    """Which rows, each scaled to curvature 1, could owe all that curvature to rounding."""
    terms = lanes.matvec(axes**2, jnp.abs(diagonal))
    return 4 * (len(axes) + 4) * eps(axes.dtype) * terms > 1


def _lift(size: Array) -> Array:
    """The non-zero entries of E."""
    return jnp.where(size > 0, eps(size.dtype) ** 0.5, 1).astype(size.dtype)


def proximal_force(metric: Metric, x: Array) -> Array:
    """The force that E exerts on the rounding of x, however often the proximal step is taken."""
    return jnp.where(metric.singular, 16 * eps(x.dtype) * _lift(metric.size) * lanes.largest(x), 0)


def factor(P: Array) -> Metric:
    n, dtype = P.shape[0], P.dtype
    size = lanes.largest(lanes.total(jnp.abs(P), 1))
    scaled = P / jnp.where(size > 0, size, 1)
    diagonal = diagonal_of(scaled)
    least = jnp.maximum(16 * (n + 4) * eps(dtype) * diagonal, least_curvature(dtype))
    W, flat = eliminate(scaled, least, _lift(size))
    singular = ~lanes.every(~flat & ~is_rounding(W, diagonal))

    def semidefinite() -> Array:
        shifted = scaled + (n + 2) * eps(dtype) * jnp.eye(n, dtype=dtype)[:, :, None]
        return ~singular | lanes.every(~eliminate(shifted, jnp.zeros_like(P[0]), 1.0).flat)

    convex = lanes.if_any(singular, semidefinite, ~singular)
    return Metric(W, jnp.sqrt(lanes.total(W * W)), size, singular, convex)


def factor_definite(P: Array, lift: Array | float = 0.0) -> Metric:
    """The metric of P itself, in any units, with `lift` times its diagonal added.

    It is `singular` wherever that is not clearly definite, and then says nothing of convexity.
    """
    n, diagonal = len(P), diagonal_of(P)
    scale = lax.rsqrt(jnp.abs(diagonal))
    scaled = P * scale[None] * scale[:, None] + lift * jnp.eye(n, dtype=P.dtype)[:, :, None]
    W, flat = eliminate(scaled, jnp.full_like(diagonal, (n + 4) * eps(P.dtype)), 1.0)
    # A caller who adds a lift asks only whether the factor exists.
    flat |= is_rounding(W, jnp.ones_like(diagonal)) & (lift == 0)
    W, definite = W * scale[None], lanes.every(~flat & (diagonal > 0))
    return Metric(W, jnp.sqrt(lanes.total(W * W)), jnp.ones_like(scale[0]), ~definite, definite)


def to_distance(metric: Metric | None, normal: Array) -> Array:
    """A row or a gradient, in the variables u."""
    return normal if metric is None else lanes.matvec(metric.W, normal)


def from_distance(metric: Metric | None, step: Array) -> Array:
    """A step in u, as a step in x."""
    return step if metric is None else lanes.vecmat(step, metric.W)
