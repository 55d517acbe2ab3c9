"""A dense tableau T in float32, which gives some basic variables from the nonbasic ones.

A pivot exchanges one of each kind, by an update of rank one and with no library call. The last
tableau holds the inverse of the last set's rows, so it also solves that set's KKT system.
"""

import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes


def column_of(T: Array, k: Array) -> Array:
    """Each lane's own column. An index of -1 reads the first."""
    if T.shape[-1] == 1:
        return lanes.unfused(lanes.take(T.swapaxes(0, 1), k))
    return jnp.take_along_axis(T, jnp.maximum(k, 0)[None, None], 1, mode="clip")[:, 0]


def exchanged(T: Array, row: Array, column: Array, r: Array, k: Array) -> tuple[Array, Array]:
    """Pivot on entry (r, k), whose row and column are given, in the lanes where neither is -1.

    Also gives w. Any linear form d of the nonbasic variables becomes d - d[k] w.
    """
    pivot = lanes.take(row, k)
    w = jnp.where(lanes.positions(row) == k, pivot - 1, row) / pivot
    w = lanes.unfused(jnp.where((r >= 0) & (k >= 0), w, 0))
    column = lanes.unfused(column + (lanes.positions(column) == r))
    return T - column[:, None] * w[None], w
