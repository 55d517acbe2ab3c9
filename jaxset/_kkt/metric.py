"""The variables u, with x = W'u and W'W the inverse of P, in which the objective is a distance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._batch.lanes import diagonal_of
from jaxset._problem.tolerances import eps


class Metric(NamedTuple):
    W: Array
    stretch: Array  # the norm of each column of W
    singular: Array  # whether P is not clearly definite. Then W is that of a matrix that is


def _eliminate(S: Array, least: float) -> tuple[Array, Array]:
    """The inverse W of the Cholesky factor of S, by the largest pivot first; and the flat pivots.

    A pivot not above `least` is flat, and is replaced by 1 plus its magnitude.
    The work array holds rows of W in the finished columns and the Schur complement in the others.
    """

    def pivot(state: tuple[Array, ...]) -> tuple[Array, ...]:
        work, diagonal, done, flat = state
        order = jnp.where(done, 0, jnp.where(diagonal > 0, diagonal, 0) + jnp.finfo(S.dtype).tiny)
        index = lanes.best(order)
        here = lanes.positions(diagonal) == index
        row = lanes.take(work, index)
        value = lanes.total(jnp.where(here, row, 0))
        small = ~(value > least)
        value = jnp.where(small, jnp.abs(value) + 1, value)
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
    W, _, _, flat = lanes.counted(S.shape[0], pivot, first)
    return W, flat


def factor(P: Array, lift: float = 0.0) -> Metric:
    """The metric of P in any units, with `lift` times its diagonal added."""
    n, diagonal = len(P), diagonal_of(P)
    scale = lax.rsqrt(jnp.abs(diagonal))
    scaled = P * scale[None] * scale[:, None] + lift * jnp.eye(n, dtype=P.dtype)[:, :, None]
    W, flat = _eliminate(scaled, (n + 4) * eps(P.dtype))
    if not lift:  # a direction may owe all its curvature to rounding, though no pivot is small
        flat |= 4 * (n + 4) * eps(P.dtype) * lanes.total(W * W, 1) > 1
    W = W * scale[None]
    definite = lanes.every(~flat & (diagonal > 0))
    return Metric(W, jnp.sqrt(lanes.total(W * W)), ~definite)


def to_distance(metric: Metric | None, normal: Array) -> Array:
    """A row or a gradient, in the variables u."""
    return normal if metric is None else lanes.matvec(metric.W, normal)


def from_distance(metric: Metric | None, step: Array) -> Array:
    """A step in u, as a step in x."""
    return step if metric is None else lanes.vecmat(step, metric.W)
