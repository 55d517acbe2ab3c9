"""LDL' of a tile's sparse symmetric matrices by a `Schedule`, with no pivoting, and its solves.

A step's fronts lie on an axis before the lanes. Row operations turn a front's rows [A B] into
[M Y], where M is the inverse of A's unit triangular factor and Y is MB. The diagonal of M holds the
inverse pivots in place of its ones. The border then loses Y' Y over those pivots.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxset._batch import lanes
from jaxset._batch.tuning import platform, with_one_lane
from jaxset._sparse.entries import table
from jaxset._sparse.schedule import WRITTEN_OUT, Schedule, Stage, pairs_of


@jax.jit
def _same(a: Array) -> Array:
    return a


def _kept(a: Array) -> Array:
    """What is read from an array and written back must be computed first, or XLA copies it all."""
    if jax.__version_info__ >= (0, 11, 2) or not platform().is_cpu:
        return lax.optimization_barrier(a)
    # Older CPU compilers drop a barrier before they fuse, but they keep a call that is so marked.
    with set_xla_metadata(inlineable="false"):
        return _same(a)


def _unfused(a: Array) -> Array:
    """As in `lanes`, but on older releases too. Elsewhere their calls cost what they gain."""
    return _kept(a) if platform().is_cpu else a


def placed(schedule: Schedule, values: Array) -> Array:
    """A matrix's entries in the places of its factor's."""
    spare = jnp.zeros_like(values[:1])
    return lanes.in_bounds(jnp.concatenate([values, spare, spare + 1]), table(schedule.sources))


def _stretch(stage: Stage, a: Array, start: int, step: Array, *shape: int) -> tuple[Array, Array]:
    """A step's part of an array, with axes for its fronts and the lanes, and where that begins."""
    size = math.prod(shape) * stage.shape.width
    part = lax.dynamic_slice_in_dim(a, start + step * size, size, allow_negative_indices=False)
    return part.reshape(*shape, -1, a.shape[-1]), start + step * size


def _put(a: Array, part: Array, at: Array) -> Array:
    part = part.reshape(-1, a.shape[-1])
    return lax.dynamic_update_slice_in_dim(a, part, at, 0, allow_negative_indices=False)


def _less(a: Array, places: Array, amounts: Array) -> Array:
    return a.at[places].add(-amounts, mode="drop", wrap_negative_indices=False)


def _steps(stage: Stage, step: Callable[..., Array], a: Array, indices: Any, back: bool) -> Array:
    def one(a: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        return step(stage, a, *inputs), None

    steps = jnp.arange(len(indices), dtype=jnp.int32), table(indices)
    with with_one_lane(False):  # the fronts stand in for lanes
        return lax.scan(one, a, steps, reverse=back)[0]


def _combined(rows: Array, weights: Array, axis: int) -> Array:
    terms = rows * jnp.expand_dims(weights, 1 - axis)
    if axis == 0 and len(terms) <= WRITTEN_OUT:
        return functools.reduce(jnp.add, jnp.unstack(terms))
    return lanes.total(terms, axis)


def _eliminated(front: Array, least: Array) -> Array:
    p = len(front)
    row, column = np.indices(front.shape[:2], np.int32, sparse=True)
    row, column = row[..., None, None], column[..., None, None]

    def pivot(k: Any, front: Array) -> Array:
        own = _unfused(front[k])
        size = jnp.maximum(jnp.abs(own[k]), jnp.abs(least[k]))
        inverse = _unfused(1 / jnp.where(least[k] == 0, own[k], jnp.copysign(size, least[k])))
        shares = (own[:p] * inverse)[:, None]
        below = jnp.where(column == k, -shares, front - shares * own[None])
        front = jnp.where(row > k, below, front) if p > 1 else front
        return _unfused(jnp.where((row == k) & (column == k), inverse, front))

    if p <= WRITTEN_OUT:
        return functools.reduce(lambda front, k: pivot(k, front), range(p), front)
    return lax.fori_loop(jnp.int32(0), jnp.int32(p), pivot, front)


def _parts(front: Array) -> tuple[Array, Array, Array]:
    """M, the inverse pivots and Y."""
    p, (row, column) = len(front), np.indices((len(front), len(front), 1, 1))[:2]
    M = jnp.where(row > column, front[:, :p], (row == column).astype(front.dtype))
    return M, front.reshape(-1, *front.shape[2:])[:: front.shape[1] + 1], front[:, p:]


def _update(inverse: Array, Y: Array) -> Array:
    """What each pair of the border loses."""
    (p, r), Z = Y.shape[:2], _unfused(Y * inverse[:, None])
    i, j = (table(a.astype(np.int32)) for a in pairs_of(r))
    if p <= WRITTEN_OUT:
        pairs = (lanes.in_bounds(z, i) * lanes.in_bounds(y, j) for z, y in zip(Z, Y, strict=True))
        return functools.reduce(jnp.add, pairs)
    whole = jnp.einsum("kiwl,kjwl->ijwl", Z, Y, precision="highest")
    return lanes.in_bounds(whole.reshape(r * r, *Y.shape[2:]), i * r + j)


def factored(schedule: Schedule, matrix: Array, added: Array, least: Array) -> Array:
    """The factor of a `placed` matrix with something `added` to its diagonal.

    Each pivot has the sign of its entry of `least` and at least that size, unless that is zero.
    """
    least = lanes.in_bounds(least, table(schedule.unknowns))
    tables = {stage.start: table(stage.targets) for stage in schedule.stages}

    def step(stage: Stage, factor: Array, index: Array, offset: Array) -> Array:
        (p, r, _), targets = stage.shape, tables[stage.start]
        targets = lax.dynamic_slice_in_dim(
            targets, offset, r * (r + 1) // 2, allow_negative_indices=False
        )
        front, at = _stretch(stage, factor, stage.start, index, p, p + r)
        floors = _stretch(stage, least, stage.first_slot, index, p)[0]
        front = _kept(_eliminated(_unfused(front), floors))
        return _less(_put(factor, front, at), _unfused(targets), _update(*_parts(front)[1:]))

    factor = lanes.widen(matrix, added.shape[-1])
    factor = factor.at[table(schedule.diagonal)].add(added, unique_indices=True)
    for stage in schedule.stages:
        factor = _steps(stage, step, factor, stage.offsets, back=False)
    return factor


def solved(schedule: Schedule, factor: Array, right: Array) -> Array:
    def read(stage: Stage, x: Array, index: Array) -> tuple[Array, ...]:
        p, r, _ = stage.shape
        front = _stretch(stage, factor, stage.start, index, p, p + r)[0]
        return *_parts(front), *_stretch(stage, x, stage.first_slot, index, p)

    def forward(stage: Stage, x: Array, index: Array, border: Array) -> Array:
        M, inverse, Y, own, at = read(stage, x, index)
        z = _kept(inverse * (_combined(M, own, 1) if len(own) > 1 else own))
        return _less(_put(x, z, at), border, _combined(Y, z, 0))

    def backward(stage: Stage, x: Array, index: Array, border: Array) -> Array:
        M, inverse, Y, z, at = read(stage, x, index)
        known = lanes.in_bounds(x, jnp.minimum(border, len(x) - 1))
        own = z - inverse * _combined(Y, known, 1)
        return _put(x, _kept(_combined(M, _unfused(own), 0) if len(own) > 1 else own), at)

    x = lanes.in_bounds(right, table(schedule.unknowns))
    for stage in schedule.stages:
        x = _steps(stage, forward, x, stage.borders, back=False)
    for stage in reversed(schedule.stages):
        x = _steps(stage, backward, x, stage.borders, back=True)
    return lanes.in_bounds(x, table(schedule.slots))
