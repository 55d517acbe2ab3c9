"""Guess the active set of a projection onto shared rows, with matrix products across the lanes.

A fixed number of gradient steps on the dual, in float32, picks the rows. Conjugate gradients then
solve for their multipliers. Nothing here is trusted: the final check accepts or rejects it.
Multipliers are those of the unit rows.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._problem.rows import Layout, Rows
from jaxset._problem.tolerances import eps

WIDTH = 64
TRIES = 2  # the second leaves almost nothing that a third would solve


def suits(n: int, layout: Layout) -> bool:
    """The work grows as the square of the rows, and with more of them the greedy order wins."""
    return layout.ineq + layout.eq <= n * min(3, n / 6) and sum(layout) <= 1024


def _dual(rows: Rows, y: Array) -> tuple[Array, Array]:
    """The dual problem's curvature, and its slope at zero."""
    unit = rows.unit[:, :, 0]
    return lanes.matmul(unit, unit.T), lanes.matmul(unit, y) - rows.h * rows.weight


def pick(rows: Rows, y: Array, first: Array) -> Array:
    """Approximate multipliers, by projected gradient steps from the `first` ones.

    The steps' lengths are the two of Barzilai and Borwein (1988) in turn, so they follow the
    curvature of each lane's own rows.
    """
    State = tuple[Array, Array, Array]
    gram, excess = _dual(rows, y)
    scale = lanes.largest(y) + lanes.largest(jnp.where(excess > 0, excess, 0))
    scale = jnp.where(scale > 0, scale, 1)
    gram, excess, first = (a.astype(jnp.float32) for a in (gram, excess / scale, first / scale))
    least = jnp.where(rows.equality, -jnp.inf, 0).astype(gram.dtype)
    safe = jnp.full_like(first[0], 1 / len(gram))  # no curvature exceeds the trace

    def step(i: Array, state: State) -> State:
        weights, slope, length = state
        move = lanes.stored(jnp.maximum(length * slope, least - weights))
        bend = lanes.matmul(gram, move)
        along = lanes.stored(jnp.where((i % 2 == 0) & (move != 0), bend, move))
        length = lanes.stored(lanes.dot(along, move)) / lanes.stored(lanes.dot(along, bend))
        return weights + move, slope - bend, jnp.where((length > 0) & (length < 1e3), length, safe)

    steps = max(9 * len(gram) // len(y), 12)
    state = first, excess - lanes.matmul(gram, first), safe
    return lax.fori_loop(0, steps, step, state)[0].astype(y.dtype) * scale


def solve(rows: Rows, y: Array, active: Array, weights: Array) -> tuple[Array, Array]:
    """The point at which the active rows are tight, and their multipliers, moved into range."""
    State = tuple[Array, Array, Array, Array, Array]
    (gram, excess), most = _dual(rows, y), min(len(y), len(active)) + 4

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
    weights = lax.while_loop(lambda s: lanes.some(s[3] > enough) & (s[4] < most), step, first)[0]
    weights = jnp.where(rows.equality, weights, jnp.maximum(weights, 0))
    return y - lanes.matmul(rows.unit[:, :, 0].T, weights), weights
