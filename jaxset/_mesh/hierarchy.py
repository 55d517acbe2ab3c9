"""A tree of boxes over the facets, walked by packets of nearby points.

The tree is implicit. Each run of `LEAF` facets is a leaf, and each run of `FAN` nodes has a parent.
Boxes are computed from the vertices at each call, so they are never stale. A packet's points are
the lanes of a tile, and it visits a node if any of them needs to.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._batch.tuning import platform

State = TypeVar("State")

LEAF = 8
FAN = 16


def arrange(centres: np.ndarray) -> np.ndarray:
    """An order of the facets in which each node's run lies close together."""
    order, runs = np.arange(len(centres)), [(0, len(centres))]
    while runs:
        first, end = runs.pop()
        unit = LEAF
        while unit * FAN < end - first:
            unit *= FAN
        if end - first > LEAF:
            half = (-(-(end - first) // unit) + 1) // 2 * unit
            points = centres[order[first:end]]
            along = points[:, np.argmax(np.ptp(points, axis=0))]
            order[first:end] = order[first:end][np.argpartition(along, half)]
            runs += [(first, first + half), (first + half, end)]
    return order


def by_leaf(a: Array) -> Array:
    """An array over the facets as (leaves, ..., LEAF), with the last facet filling its leaf."""
    a = jnp.concatenate([a, jnp.broadcast_to(a[-1], (-len(a) % LEAF, *a.shape[1:]))])
    return jnp.moveaxis(a.reshape(len(a) // LEAF, LEAF, *a.shape[1:]), 1, -1)


class Tree(NamedTuple):
    boxes: Array  # (inner nodes, 2, n, FAN): the children's low and high corners, root first
    firsts: Array  # the first inner node of each level


def fit(corners: Array) -> Tree:
    # With the high corners negated, a parent's box is the least of its children's.
    boxes = by_leaf(jnp.stack([corners.min(1), -corners.max(1)], 1)).min(-1)
    levels: list[Array] = []
    while not levels or len(boxes) > 1:
        boxes = jnp.pad(boxes, ((0, -len(boxes) % FAN), (0, 0), (0, 0)), constant_values=np.inf)
        levels.insert(0, jnp.moveaxis(boxes.reshape(-1, FAN, *boxes.shape[1:]), 1, -1))
        boxes = levels[0].min(-1)
    firsts = np.cumsum([0, *map(len, levels[:-1])], dtype=np.int32)
    return Tree(jnp.concatenate(levels).at[:, 1].multiply(-1), jnp.asarray(firsts))


def walk(
    tree: Tree,
    bound: Callable[[Array, Array], Array],
    limit: Callable[[State], Array],
    visit: Callable[[State, Array], State],
    state: State,
) -> State:
    """Visit each leaf whose `bound` is below the `limit` in some lane, least bound first.

    `bound` takes low and high corners of shape (n, FAN, 1), and gives (FAN, lanes).
    """
    depth = len(tree.firsts)

    def bounds(level: Array | int, node: Array | int) -> Array:
        box = lax.dynamic_index_in_dim(tree.boxes, tree.firsts[level] + node, 0, False)
        return bound(*box[..., None])

    def step(walker: tuple[Any, ...]) -> tuple[Any, ...]:
        state, pending, seen, level, node = walker
        here = lax.dynamic_index_in_dim(pending, level, 0, False)
        urgency = lanes.least(jnp.where(here < limit(state), here, jnp.inf), 1)
        is_seen = seen[level] >> jnp.arange(FAN, dtype=jnp.int32) & 1 == 1
        urgency = jnp.where(is_seen, jnp.inf, urgency)
        child = jnp.argmin(urgency).astype(jnp.int32)
        found, last = urgency[child] < jnp.inf, level == depth - 1
        seen = jnp.where(jnp.arange(depth) > level, 0, seen)
        seen = jnp.where(jnp.arange(depth) == level, seen | 1 << child, seen)
        below, descend = node * FAN + child, found & ~last
        state = lax.cond(found & last, lambda: visit(state, below), lambda: state)

        def opened() -> Array:
            return lax.dynamic_update_index_in_dim(pending, bounds(level + 1, below), level + 1, 0)

        deeper = lax.cond(descend, opened, lambda: pending) if depth > 1 else pending
        node = jnp.where(found, jnp.where(last, node, below), node // FAN)
        return state, deeper, seen, level + descend - ~found, node

    top = bounds(0, 0)
    zero = jnp.zeros_like(top[0, 0], jnp.int32)
    first = state, jnp.stack([top] * depth), jnp.broadcast_to(zero, depth), zero, zero
    return lax.while_loop(lambda walker: walker[3] >= 0, step, first)[0]


def _along_a_curve(points: Array) -> Array:
    """An order of the points in which neighbours lie close: Morton's, over their bulk."""
    n = points.shape[1]
    bits = min(30 // n, 15)
    centre = points.mean(0)
    spread = 3 * jnp.abs(points - centre).mean(0).max()
    cells = jnp.nan_to_num((points - centre) / spread + 1) * 2 ** (bits - 1)
    cells = jnp.clip(cells, 0, 2**bits - 1).astype(jnp.int32)
    code = sum((cells[:, i] >> bit & 1) << (bit * n + i) for bit in range(bits) for i in range(n))
    return jnp.argsort(code, stable=False).astype(jnp.int32)


def in_packets(search: Callable[..., Any], points: Array, *more: Array) -> Any:
    """Apply `search` to packets of points, shaped (n, lanes), with `more` about each point."""
    count, order = len(points), _along_a_curve(points)
    width, at_once = platform().packets(count)
    width = min(width, count)
    places = jnp.pad(order, (0, -count % width), mode="edge").reshape(-1, width)
    found = lax.map(
        lambda i: search(points[i].T, *(a[i] for a in more)), places, batch_size=at_once
    )

    def in_order(a: Array) -> Array:
        return jnp.zeros(count, a.dtype).at[order].set(a.ravel()[:count], unique_indices=True)

    return jax.tree.map(in_order, found)
