"""A dense tableau in float32, which gives some basic variables from the nonbasic ones.

A pivot exchanges one of each kind, by an update of rank one and with no library call. The last
tableau holds the inverse of the last set's rows, so it also solves that set's KKT system.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes


class Tableau(NamedTuple):
    """The matrix `before - column w'`. Any linear form d of the nonbasic variables loses d[k] w.

    The last update waits for the next turn of the loop. Otherwise some releases of XLA compute its
    two vectors again for each entry, which takes ten times as long.
    """

    before: Array
    column: Array
    w: Array

    @staticmethod
    def of(T: Array) -> "Tableau":
        return Tableau(T, jnp.zeros_like(T[:, 0]), jnp.zeros_like(T[0]))

    def matrix(self) -> Array:
        return lanes.unfused(self.before - self.column[:, None] * self.w[None])


def exchanged(T: Array, row: Array, column: Array, r: Array, k: Array) -> Tableau:
    """Pivot on entry (r, k), whose row and column are given, where neither index is -1."""
    pivot = lanes.take(row, k)
    w = jnp.where(lanes.positions(row) == k, pivot - 1, row) / pivot
    return Tableau(T, column + (lanes.positions(column) == r), jnp.where((r >= 0) & (k >= 0), w, 0))


def column_of(matrix: Array, k: Array) -> Array:
    """Each lane's own column. An index of -1 reads the first."""
    if matrix.shape[-1] == 1:
        return lanes.unfused(lanes.take(matrix.swapaxes(0, 1), k))
    return jnp.take_along_axis(matrix, jnp.maximum(k, 0)[None, None], 1, mode="clip")[:, 0]
