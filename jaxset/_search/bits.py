"""Sets of rows as bit masks, 32 rows to a word. The last axis runs over the sets."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxset._batch import lanes


def pack(mask: Array) -> Array:
    bits = jnp.pad(mask, ((0, -mask.shape[0] % 32), (0, 0))).reshape(-1, 32, mask.shape[1])
    places = jnp.arange(32, dtype=jnp.uint32)[None, :, None]
    return lanes.total(bits.astype(jnp.uint32) << places, 1)


def of_sets(sets: Array, rows: int) -> Array:
    """From columns of row indices, padded with the number of rows."""
    words = jnp.arange(-(-rows // 32), dtype=jnp.int32)[None, :, None]
    mine = (sets[:, None] >> 5 == words) & (sets[:, None] < rows)
    bit = np.uint32(1) << (sets[:, None] & 31).astype(jnp.uint32)
    return lanes.total(jnp.where(mine, bit, np.uint32(0)))


def ones(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)


def nth(words: Array, count: Array) -> Array:
    """The place of the bit that has `count` others before it."""
    before = jnp.cumsum(ones(words), 0, dtype=jnp.int32) <= count[None]
    count -= lanes.total(jnp.where(before, ones(words), 0))
    index = lanes.total(before.astype(jnp.int32))
    word = lanes.take(words, index)
    position = 32 * index
    for half in (16, 8, 4, 2, 1):
        low = ones(word & np.uint32((1 << half) - 1))
        above = count >= low
        word = jnp.where(above, word >> np.uint32(half), word)
        count = jnp.where(above, count - low, count)
        position += jnp.where(above, np.int32(half), np.int32(0))
    return position
