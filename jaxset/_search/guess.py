"""Guess the active set of a projection onto shared rows, with matrix products across the lanes.

A fixed number of accelerated steps on the dual, in float32, picks the rows. Conjugate gradients
then solve for their multipliers. Nothing here is trusted: the final check accepts or rejects it.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxset import _lanes as lanes
from jaxset._rows import Layout, Rows
from jaxset._tolerances import eps

WIDTH = 64


def suits(n: int, layout: Layout) -> bool:
    """With many more rows, the answer is near a vertex, and the guess is seldom right."""
    return layout.ineq + layout.eq <= 3 * n and sum(layout) <= 1024


def _pick(gram: Array, excess: Array, equality: Array, steps: int) -> Array:
    """Approximate multipliers, by Nesterov's method."""
    gram, excess = gram.astype(jnp.float32), excess.astype(jnp.float32)

    def square(_: Array, power: Array) -> Array:
        return lanes.matmul(power, power)

    # The eighth root of the trace of the eighth power is a little above the largest eigenvalue.
    rate = jnp.trace(lax.fori_loop(0, 3, square, gram / len(gram))) ** -0.125 / len(gram)
    keep, push = jnp.eye(len(gram), dtype=gram.dtype) - rate * gram, rate * excess
    least = jnp.where(equality, -jnp.inf, 0).astype(gram.dtype)

    def step(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, ahead = state
        new = jnp.maximum(lanes.matmul(keep, ahead) + push, least)
        return new, new + jnp.minimum(i / (i + 3), 0.72).astype(new.dtype) * (new - weights)

    return lax.fori_loop(0, steps, step, (jnp.zeros_like(push),) * 2)[0]


def _solve(gram: Array, excess: Array, active: Array, weights: Array, most: int) -> Array:
    """The multipliers that make the active rows tight."""
    State = tuple[Array, Array, Array, Array, Array]

    def step(state: State) -> State:
        weights, left, direction, size2, count = state
        image = jnp.where(active, lanes.matmul(gram, direction), 0)
        # A lane that has converged stands still, so that its neighbours cannot affect it.
        t = jnp.where(size2 > enough, size2 / lanes.dot(direction, image), 0)
        left -= t * image
        new2 = lanes.dot(left, left)
        turn = jnp.where(size2 > enough, new2 / size2, 0)
        return weights + t * direction, left, left + turn * direction, new2, count + 1

    excess = jnp.where(active, excess, 0)
    enough = (4 * eps(excess.dtype)) ** 2 * lanes.dot(excess, excess)
    left = excess - jnp.where(active, lanes.matmul(gram, weights), 0)
    first = weights, left, left, lanes.dot(left, left), jnp.int32(0)
    return lax.while_loop(lambda s: lanes.some(s[3] > enough) & (s[4] < most), step, first)[0]


def search(rows: Rows, y: Array) -> tuple[Array, Array, Array]:
    """A point, multipliers in range for the unit rows, and the set."""
    unit = rows.unit[:, :, 0]
    gram, excess = lanes.matmul(unit, unit.T), lanes.matmul(unit, y) - rows.h * rows.weight
    scale = lanes.largest(y) + lanes.largest(jnp.where(excess > 0, excess, 0))
    scale = jnp.where(scale > 0, scale, 1)
    steps = min(max(18 * len(unit) // len(y), 24), 60)
    weights = _pick(gram, excess / scale, rows.equality, steps).astype(y.dtype) * scale
    active = (weights > 0) | rows.equality
    weights = _solve(gram, excess, active, weights, min(unit.shape) + 4)
    weights = jnp.where(rows.equality, weights, jnp.maximum(weights, 0))
    return y - lanes.matmul(unit.T, weights), weights, active
