"""Weighted inner products of a matrix's rows: most of the work of an interior step.

The rows of flows and of slack variables come as dense arrays, and yet have only a few entries each.
A CPU then adds up those few columns, and multiplies no matrices.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._batch.tuning import platform
from jaxset._kkt.triangular import stays_in_lanes

_FEW = 4
_LEAST_PRODUCT = 2**19  # multiplications. A smaller product takes no longer than its factor


class Rows(NamedTuple):
    matrix: Array
    has_few: Any = None  # whether no row has more than `_FEW` entries
    places: Any = None  # of those entries, or -1


def rows_of(matrix: Array) -> Rows:
    """From a tile."""
    count, length, width = matrix.shape
    if not platform().is_cpu or width > 1 or count * count * length < _LEAST_PRODUCT:
        return Rows(matrix)
    is_entry = matrix[:, :, 0] != 0
    has_few = lanes.every(lanes.total(is_entry[..., None].astype(matrix.dtype), 1) <= _FEW)

    def before(last: Array, _: None) -> tuple[Array, Array]:
        index = lax.broadcasted_iota(jnp.int32, is_entry.shape, 1)
        place = jnp.where(is_entry & (index < last[:, None]), index, -1).max(1)
        return place, place

    def places() -> Array:
        return lax.scan(before, jnp.full(count, length, jnp.int32), length=_FEW)[1][..., None]

    return Rows(
        matrix, has_few, lanes.if_any(has_few, places, jnp.zeros((_FEW, count, 1), "int32"))
    )


def product(rows: Rows, weights: Array) -> Array:
    """M diag(weights) M'."""
    count, length, width = rows.matrix.shape
    if stays_in_lanes(count, weights.shape[-1]):
        if width > 1:
            return lanes.times_transposed(lanes.unfused(rows.matrix * weights[None]), rows.matrix)
        pairs = (rows.matrix[:, None] * rows.matrix[None]).reshape(-1, length)
        return lanes.matmul(pairs, weights).reshape(count, count, -1)
    matrix = lanes.in_front(rows.matrix)

    def dense() -> Array:
        weighted = matrix * weights.T[:, None]
        return lanes.matmul(weighted, matrix[0].T if len(matrix) == 1 else matrix.mT)

    def sparse() -> Array:
        is_entry = rows.places[..., 0] >= 0
        places = jnp.maximum(rows.places[..., 0], 0)
        entries = lanes.in_bounds(matrix[0], (jnp.arange(places.shape[1])[None], places))
        entries = jnp.where(is_entry, entries * lanes.in_bounds(weights[:, 0], places), 0)
        columns = (
            a[:, None] * lanes.in_bounds(matrix[0].T, at)
            for a, at in zip(entries, places, strict=True)
        )
        return functools.reduce(operator.add, columns)[None]

    if rows.places is None or weights.shape[-1] > 1:
        return lanes.behind(dense())
    return lanes.behind(lax.cond(rows.has_few[0], sparse, dense))
