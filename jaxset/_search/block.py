"""The block order: change many rows in a step.

A set gives each range a *side*: 0 if it is slack, 1 or -1 if it is held at its high or low end, and
2 or -2 if it is a soft row that pays its whole penalty beyond that end. Block pivoting swaps every
range that is wrong at the set's minimiser. It can cycle, so nothing here is trusted: the final
check accepts an answer, and the greedy order finishes the rest.

Where matrices are shared, Douglas-Rachford splitting first finds a set that is right or nearly so.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._batch.lanes import matmul
from jaxset._problem.ranges import Ranges

_RELAXATION = 1.8
_STEPS_PER_SIZE = 7  # splitting steps between two choices of the step size
FIRST_SIZE = 1.5


def is_held(sides: Array) -> Array:
    return jnp.abs(sides) == 1


def with_equalities(ranges: Ranges, sides: Array) -> Array:
    """Hold the ranges whose ends meet, and let go of ends that are infinite."""
    sides = jnp.where(jnp.isfinite(ends(ranges, sides)), sides, 0)
    if ranges.cap is not None:
        sides = jnp.where(ranges.cap < jnp.inf, sides, jnp.sign(sides))
    return jnp.where((ranges.low == ranges.high) & (sides == 0), 1, sides)


def ends(ranges: Ranges, sides: Array) -> Array:
    return jnp.where(sides < 0, ranges.low, jnp.where(sides > 0, ranges.high, 0))


def paid(ranges: Ranges, sides: Array) -> Array:
    """The multipliers that a set fixes, with zeros for those of its held ranges."""
    cap = 0 if ranges.cap is None else ranges.cap
    return jnp.where(jnp.abs(sides) == 2, jnp.sign(sides) * cap, 0).astype(ranges.low.dtype)


def swap(ranges: Ranges, sides: Array, weights: Array, below: Array, above: Array) -> Array:
    """The next set. `below` and `above` are -1 well inside that end, 1 well beyond it, else 0."""
    held, sign = is_held(sides), jnp.where(weights < 0, -1, 1).astype(sides.dtype)
    kept = jnp.where(ranges.low == ranges.high, sign, jnp.where(weights * sides < 0, 0, sides))
    entering = jnp.where(above > 0, 1, jnp.where(below > 0, -1, 0)).astype(sides.dtype)
    if ranges.cap is None:
        return jnp.where(held, kept, entering)
    kept = jnp.where(weights * kept > ranges.cap, 2 * kept, kept)
    returns = jnp.where(sides > 0, above, below) < 0
    paying = jnp.where(returns, jnp.sign(sides), sides)
    return jnp.where(held, kept, jnp.where(sides == 0, entering, paying))


def arbitrary_part(sides: Array, seed: Array) -> Array:
    """A mask of about half the ranges, which is another for each seed."""
    keys = jnp.arange(len(sides), dtype=jnp.uint32)[:, None] + (seed.astype(jnp.uint32) << 16)
    for _ in range(3):  # multiplying alone would leave some rows out for many seeds running
        keys = (keys ^ (keys >> 15)) * jnp.uint32(2654435761)
    return keys >> 31 == 1


class Spectrum(NamedTuple):
    """M = axes axes' for orthogonal axes, in float32. Each problem can then have its own step."""

    axes: Array
    transposed: Array
    values: Array


def spectrum(root: Array) -> Spectrum:
    """Of M = root root'."""
    root = jnp.where(jnp.isfinite(root), root, 0).astype(jnp.float32)
    tall = len(root) > root.shape[1]
    values, vectors = jnp.linalg.eigh(matmul(root.T, root) if tall else matmul(root, root.T))
    values = jnp.maximum(values, 0)
    axes = matmul(root, vectors) if tall else vectors * jnp.sqrt(values)
    return Spectrum(axes, axes.T, values[:, None])


class Splitting(NamedTuple):
    """The state of the splitting, in float32."""

    v: Array  # a point within the ranges, plus its multipliers over the step size
    size: Array


def split(
    M: Spectrum,
    low: Array,
    high: Array,
    cap: Array | None,
    state: Splitting,
    rounds: Array,
    live: Array,
) -> tuple[Splitting, Array, Array]:
    """Go towards the multipliers w with `low <= -Mw <= high`. Also gives the sides, and w."""
    unit = lanes.largest(jnp.clip(jnp.zeros_like(low), low, high))
    unit = jnp.where(unit > 0, unit, 1)
    low, high = lanes.stored(tuple((a / unit).astype(jnp.float32) for a in (low, high)))
    cap = None if cap is None else (cap / unit).astype(jnp.float32)

    def beyond(v: Array, size: Array) -> Array:
        excess = v - jnp.minimum(jnp.maximum(v, low), high)
        return excess if cap is None else jnp.clip(excess, -cap / size, cap / size)

    def some_steps(state: Splitting) -> Splitting:
        size, gain = state.size, lanes.stored(1 / (M.values + 1 / state.size))

        def step(v: Array) -> Array:
            bent = matmul(M.axes, gain * matmul(M.transposed, v - 2 * beyond(v, size)))
            return v + _RELAXATION * (bent - v + beyond(v, size))

        v = lanes.counted(_STEPS_PER_SIZE, step, state.v)
        excess = beyond(v, size)
        # The best size was found to follow the root of the mean multiplier over the mean slack.
        slack = jnp.clip(jnp.minimum(v - low, high - v), 0, 4)
        parts = lanes.stored(((excess != 0).astype(v.dtype), jnp.abs(excess), slack))
        count, force, slack = lanes.stored(tuple(map(lanes.total, parts)))
        ratio = size * force * (len(v) - count) / (slack * count)
        new = jnp.where(ratio > 0, jnp.clip(1.5 * jnp.sqrt(ratio), size / 2, 4 * size), size)
        new = jnp.clip(new, 0.5, 256)
        return Splitting(v + excess * (size / new - 1), new)

    def goes_on(count: Array, state: Splitting) -> Array:
        """A large step size marks a problem that converges slowly."""
        return count + 1 <= rounds + jnp.clip(2 * jnp.log2(state.size / 2), 0, 12)

    def one_round(carry: tuple[Array, Array, Splitting]) -> tuple[Array, Array, Splitting]:
        count, live, state = carry
        state = lanes.choose(live, some_steps(state), state)
        return count + 1, live & goes_on(count + 1, state), state

    state = lax.while_loop(lambda c: lanes.some(c[1]), one_round, (jnp.int32(0), live, state))[2]
    excess = beyond(state.v, state.size)
    sides = jnp.where(state.v > high, 1, jnp.where(state.v < low, -1, 0))
    if cap is not None:
        sides = jnp.where(jnp.abs(excess) >= cap / state.size, 2 * sides, sides)
    return state, sides, (excess * state.size).astype(unit.dtype) * unit
