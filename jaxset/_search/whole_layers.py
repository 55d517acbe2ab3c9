"""Algorithm 1 with no loop, for a projection in a few variables on an accelerator.

Each layer is one batch that holds every combination of rows, for every problem of the tile. That
is more arithmetic than `layers` does, but it fuses into one kernel. No parent is looked up: for a
strictly convex objective, a set survives exactly when all its multipliers are positive.
"""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._search.layers import Verdict, count_sets

Vector = list[Array]  # a coordinate each, over sets and lanes


def _dot(a: Vector, b: Vector) -> Array:
    return functools.reduce(jnp.add, map(jnp.multiply, a, b))


def _minimisers(
    normals: Array, excess: Array, least: Array, sets: np.ndarray
) -> tuple[Vector, Array]:
    """The nearest point of each set's affine space, and whether the set survives."""
    basis: list[Vector] = []
    steps: Vector = []
    columns, survives = [], jnp.array(True)
    for row in sets:
        remainder, column = [coordinate[row] for coordinate in jnp.unstack(normals, axis=1)], []
        for direction in basis:
            column.append(_dot(direction, remainder))
            remainder = [r - column[-1] * d for r, d in zip(remainder, direction, strict=True)]
        length = jnp.sqrt(_dot(remainder, remainder))
        inverse = 1 / length
        basis.append([r * inverse for r in remainder])
        steps.append((excess[row] - (_dot(column, steps) if column else 0)) * inverse)
        columns.append((column, inverse))
        survives &= length > least[row]
    u = [-_dot(steps, list(coordinate)) for coordinate in zip(*basis, strict=True)]
    while columns:  # back substitution gives the multipliers, last first
        column, inverse = columns.pop()
        multiplier = steps.pop() * inverse
        steps = [step - entry * multiplier for step, entry in zip(steps, column, strict=True)]
        survives &= multiplier > 0
    return u, survives


def _least(a: Array) -> tuple[Array, Array]:
    """The place of the least entry along the first axis, and that entry, in one reduction."""

    def lesser(p: tuple[Array, Array], q: tuple[Array, Array]) -> tuple[Array, Array]:
        first = (p[1] < q[1]) | ((p[1] == q[1]) & (p[0] < q[0]))
        return lanes.choose(first, p, q)

    places = lax.broadcasted_iota(jnp.int32, a.shape, 0)
    return lax.reduce((places, a), (np.int32(0), np.array(np.inf, a.dtype)), lesser, (0,))


def search(normals: Array, excess: Array, least: Array, noise: Array, last_layer: Array) -> Verdict:
    """Find the set for the point u nearest 0 with `excess + normals u <= 0`, in each lane.

    A row depends on others if its remainder is below `least`. The survivor that is least violated
    passes, and a violation within `noise` counts as none.
    """
    count, n = normals.shape[:2]
    worst = functools.reduce(jnp.maximum, jnp.unstack(excess), jnp.zeros_like(noise))
    none = jnp.zeros_like(worst, jnp.int32)
    found, survivors = Verdict(excess > jnp.inf, none, none + 1, none + 1, excess[:0]), none + 1
    for size in range(1, min(n, count) + 1):
        sets = np.array(list(itertools.combinations(range(count), size)), np.int32).T
        u, survives = _minimisers(normals, excess, least, sets)
        heights = (excess[i] + _dot(list(normals[i]), u) for i in range(count))
        violation = functools.reduce(jnp.maximum, heights, noise)
        place, violation = _least(jnp.where(survives & (violation < jnp.inf), violation, jnp.inf))
        survivors += lanes.total(survives.astype(jnp.int32))
        members = functools.reduce(
            jnp.logical_or, (jnp.asarray(row)[place] == lanes.positions(excess) for row in sets)
        )
        layer = Verdict(members, none + size, survivors, none + count_sets(size, count), excess[:0])
        better = (violation < worst) & (worst > 1.5 * noise) & (size <= last_layer)
        found, worst = lanes.choose(better, (layer, violation), (found, worst))
    return found
