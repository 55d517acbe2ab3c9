"""LDL' of a tile's sparse symmetric matrices by a `Schedule`, with no pivoting, and its solves.

A step's fronts lie side by side along the lanes. Row operations turn a front's rows [A B] into
[M Y], where M is the inverse of A's unit triangular factor and Y is MB. The diagonal of M holds the
inverse pivots in place of its ones. The border then loses Y' Y over those pivots.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._sparse.entries import table
from jaxset._sparse.schedule import WRITTEN_OUT, Schedule, Stage


def placed(schedule: Schedule, values: Array) -> Array:
    """A matrix's entries in the places of its factor's."""
    spare = jnp.zeros_like(values[:1])
    return lanes.in_bounds(jnp.concatenate([values, spare, spare + 1]), table(schedule.sources))


def _stretch(stage: Stage, a: Array, start: int, step: Array, *shape: int) -> tuple[Array, Array]:
    """A step's part of an array, with its fronts along the lanes, and where that begins."""
    size = int(np.prod(shape)) * stage.shape.width
    part = lax.dynamic_slice_in_dim(a, start + step * size, size, allow_negative_indices=False)
    return part.reshape(*shape, -1), start + step * size


def _put(a: Array, part: Array, at: Array) -> Array:
    part = lanes.unfused(part).reshape(-1, a.shape[-1])
    return lax.dynamic_update_slice_in_dim(a, part, at, 0, allow_negative_indices=False)


def _less(a: Array, places: Array, amounts: Array) -> Array:
    amounts = lanes.unfused(-amounts).reshape(-1, a.shape[-1])
    return a.at[places.ravel()].add(amounts, mode="drop", wrap_negative_indices=False)


def _steps(stage: Stage, step: Callable[..., Array], a: Array, indices: Any, back: bool) -> Array:
    def one(a: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
        return step(stage, a, *inputs), None

    steps = jnp.arange(len(indices), dtype=jnp.int32), table(indices)
    return lax.scan(one, a, steps, reverse=back)[0]


def _combined(rows: Array, weights: Array, axis: int) -> Array:
    terms = rows * jnp.expand_dims(weights, 1 - axis)
    if terms.shape[axis] <= WRITTEN_OUT:
        return functools.reduce(jnp.add, jnp.unstack(terms, axis=axis))
    return lanes.total(terms, axis)


def _eliminated(front: Array, least: Array) -> Array:
    p = len(front)
    row, column = (lax.broadcasted_iota(jnp.int32, front.shape, axis) for axis in (0, 1))

    def pivot(k: Any, front: Array) -> Array:
        own = lanes.unfused(front[k])
        size = jnp.maximum(jnp.abs(own[k]), jnp.abs(least[k]))
        inverse = lanes.unfused(jnp.where(least[k] == 0, 1 / own[k], jnp.sign(least[k]) / size))
        shares = (own[:p] * inverse)[:, None]
        below = jnp.where(column == k, -shares, front - shares * own[None])
        front = jnp.where(row > k, below, front) if p > 1 else front
        return lanes.unfused(jnp.where((row == k) & (column == k), inverse, front))

    if p <= WRITTEN_OUT:
        return functools.reduce(lambda front, k: pivot(k, front), range(p), front)
    return lax.fori_loop(jnp.int32(0), jnp.int32(p), pivot, front)


def _parts(front: Array) -> tuple[Array, Array, Array]:
    """M, the inverse pivots and Y."""
    p = len(front)
    row, column = (lax.broadcasted_iota(jnp.int32, (p, p, 1), axis) for axis in (0, 1))
    M = jnp.where(row > column, front[:, :p], (row == column).astype(front.dtype))
    return M, front.reshape(-1, front.shape[-1])[:: front.shape[1] + 1], front[:, p:]


def factored(schedule: Schedule, matrix: Array, added: Array, least: Array) -> Array:
    """The factor of a `placed` matrix with something `added` to its diagonal.

    Each pivot has the sign of its entry of `least` and at least that size, unless that is zero.
    """
    least = least.at[table(schedule.unknowns)].get(mode="fill", fill_value=0)

    def step(stage: Stage, factor: Array, index: Array, targets: Array) -> Array:
        p, r, _ = stage.shape
        front, at = _stretch(stage, factor, stage.start, index, p, p + r)
        front = _eliminated(
            lanes.unfused(front), _stretch(stage, least, stage.first_slot, index, p)[0]
        )
        (_, inverse, Y), (i, j) = _parts(front), (a.astype(np.int32) for a in np.triu_indices(r))
        if p <= WRITTEN_OUT:
            Z = lanes.unfused(Y * inverse[:, None])
            pairs = (
                lanes.in_bounds(z, i) * lanes.in_bounds(y, j) for z, y in zip(Z, Y, strict=True)
            )
            update = functools.reduce(jnp.add, pairs)
        else:
            whole = lanes.matmul(lanes.in_front(Y * inverse[:, None]).mT, lanes.in_front(Y))
            update = lanes.in_bounds(whole.reshape(-1, r * r).T, table(i * r + j))
        return _less(_put(factor, front, at), targets, update)

    factor = lanes.widen(matrix, added.shape[-1])
    factor = factor.at[table(schedule.diagonal)].add(added, unique_indices=True)
    for stage in schedule.stages:
        factor = _steps(stage, step, factor, stage.targets, back=False)
    return factor


def solved(schedule: Schedule, factor: Array, right: Array) -> Array:
    def read(stage: Stage, x: Array, index: Array) -> tuple[Array, ...]:
        p, r, _ = stage.shape
        front = _stretch(stage, factor, stage.start, index, p, p + r)[0]
        return *_parts(front), *_stretch(stage, x, stage.first_slot, index, p)

    def forward(stage: Stage, x: Array, index: Array, border: Array) -> Array:
        M, inverse, Y, own, at = read(stage, x, index)
        z = lanes.unfused(inverse * (_combined(M, own, 1) if len(own) > 1 else own))
        return _less(_put(x, z, at), border, _combined(Y, z, 0))

    def backward(stage: Stage, x: Array, index: Array, border: Array) -> Array:
        M, inverse, Y, z, at = read(stage, x, index)
        known = lanes.in_bounds(x, jnp.minimum(border, len(x) - 1).ravel()).reshape(len(border), -1)
        own = z - inverse * _combined(Y, lanes.unfused(known), 1)
        return _put(x, _combined(M, lanes.unfused(own), 0) if len(own) > 1 else own, at)

    x = right.at[table(schedule.unknowns)].get(mode="fill", fill_value=0)
    for stage in schedule.stages:
        x = _steps(stage, forward, x, stage.borders, back=False)
    for stage in reversed(schedule.stages):
        x = _steps(stage, backward, x, stage.borders, back=True)
    return lanes.in_bounds(x, table(schedule.slots))
