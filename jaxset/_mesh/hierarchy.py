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
    firsts: tuple[int, ...]  # the first inner node of each level


def fit(corners: Array) -> Tree:
    low, high = by_leaf(corners.min(1)).min(-1), by_leaf(corners.max(1)).max(-1)
    levels: list[Array] = []
    while not levels or len(low) > 1:
        low, high = (
            jnp.pad(a, ((0, -len(a) % FAN), (0, 0)), constant_values=empty)
            .reshape(-1, FAN, a.shape[1])
            .mT
            for a, empty in ((low, np.inf), (high, -np.inf))
        )
        levels.insert(0, jnp.stack([low, high], 1))
        low, high = low.min(-1), high.max(-1)
    return Tree(jnp.concatenate(levels), tuple(np.cumsum([0, *map(len, levels[:-1])]).tolist()))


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
    depth, firsts = len(tree.firsts), jnp.asarray(tree.firsts, jnp.int32)

    def bounds(level: Array | int, node: Array | int) -> Array:
        return bound(
            *lax.dynamic_index_in_dim(tree.boxes, firsts[level] + node, 0, False)[..., None]
        )

    def step(
        walker: tuple[State, Array, Array, Array, Array],
    ) -> tuple[State, Array, Array, Array, Array]:
        state, pending, seen, level, node = walker
        here = lax.dynamic_index_in_dim(pending, level, 0, False)
        urgency = lanes.least(jnp.where(here < limit(state), here, jnp.inf), 1)
        urgency = jnp.where(
            seen[level] >> jnp.arange(FAN, dtype=jnp.int32) & 1 == 1, jnp.inf, urgency
        )
        child = jnp.argmin(urgency).astype(jnp.int32)
        found, last = urgency[child] < jnp.inf, level == depth - 1
        seen = jnp.where(
            jnp.arange(depth) == level,
            seen | 1 << child,
            jnp.where(jnp.arange(depth) > level, 0, seen),
        )
        below, descend = node * FAN + child, found & ~last
        state = lax.cond(found & last, lambda: visit(state, below), lambda: state)
        if depth > 1:
            pending = lax.cond(
                descend,
                lambda: lax.dynamic_update_index_in_dim(
                    pending, bounds(level + 1, below), level + 1, 0
                ),
                lambda: pending,
            )
        node = jnp.where(found, jnp.where(last, node, below), node // FAN)
        return state, pending, seen, level + descend - ~found, node

    top = bounds(0, 0)
    zero = jnp.zeros_like(top[0, 0], jnp.int32)
    first = (
        state,
        jnp.broadcast_to(top, (depth, *top.shape)),
        jnp.broadcast_to(zero, depth),
        zero,
        zero,
    )
    return lax.while_loop(lambda walker: walker[3] >= 0, step, first)[0]


def _along_a_curve(points: Array) -> Array:
    """An order of the points in which neighbours lie close: Morton's, over their bulk."""
    n = points.shape[1]
    bits = min(30 // n, 15)
    centre = points.mean(0)
    spread = 3 * jnp.abs(points - centre).mean(0).max()
    cells = jnp.clip(
        jnp.nan_to_num((points - centre) / spread + 1) * 2 ** (bits - 1), 0, 2**bits - 1
    ).astype(jnp.int32)
    code = sum((cells[:, i] >> bit & 1) << (bit * n + i) for bit in range(bits) for i in range(n))
    return lax.sort_key_val(
        jnp.asarray(code), jnp.arange(len(points), dtype=jnp.int32), is_stable=False
    )[1]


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
