"""The few operations on a tile that each compiler wants written its own way.

On an accelerator each kernel costs a launch and a pass over memory, so a short axis is written out
entry by entry, which fuses with the work on both sides of it. XLA's CPU compiler vectorises few of
the plain spellings. Both ways give the same values, up to the order of a sum.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxset._batch.tuning import platform

Tree = TypeVar("Tree")

SHORT = 8  # a reduction this long is unrolled, and so vectorised, even with work fused into it
_LONGEST = 32  # a CPU rewrites a longer one as windows, which are not vectorised


def in_bounds(a: Array, index: Any) -> Array:
    return a.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def stored(tree: Tree) -> Tree:
    """Make a CPU compute these arrays once and keep them.

    It would otherwise recompute them inside each use, in loops too long to vectorise. Without lanes
    nothing vectorises anyway, and fewer kernels compile sooner.
    """
    has_lanes = platform().is_cpu and not platform().one_lane
    return jax.tree.map(lax.optimization_barrier, tree) if has_lanes else tree


def reduce(a: Array, axis: int, identity: Any, combine: Callable[[Array, Array], Array]) -> Array:
    first, length = np.array(identity, a.dtype), a.shape[axis]
    if not platform().is_cpu and 0 < length <= SHORT:
        return functools.reduce(combine, jnp.unstack(a, axis=axis))
    if not platform().is_cpu or length <= _LONGEST:
        return lax.reduce(a, first, combine, (axis,))
    pieces = -(-length // _LONGEST)
    if pieces <= (8 if platform().one_lane else 2):
        # So few are quicker combined entry by entry, within the reduction's own kernel.
        piece = -(-length // pieces)
        parts = jnp.split(a, np.arange(piece, length, piece), axis)
        gaps = [(0, (pieces * piece - length) * (i == axis), 0) for i in range(a.ndim)]
        parts[-1] = lax.pad(parts[-1], first, gaps)
        return lax.reduce(functools.reduce(combine, parts), first, combine, (axis,))
    piece = length // pieces
    head = lax.slice_in_dim(a, 0, pieces * piece, axis=axis)
    head = head.reshape(*a.shape[:axis], pieces, piece, *a.shape[axis + 1 :])
    result = reduce(stored(reduce(head, axis + 1, first, combine)), axis, first, combine)
    if pieces * piece == length:
        return result
    tail = lax.slice_in_dim(a, pieces * piece, length, axis=axis)
    return combine(result, reduce(tail, axis, first, combine))


def total(a: Array, axis: int = 0) -> Array:
    """The sum along an axis other than the lanes."""
    # A CPU recognises a plain `p + q`, and sends it to a library call that costs more than the sum.
    add = (lambda p, q: lax.sub(p, lax.neg(q))) if platform().is_cpu else lax.add
    return reduce(a, axis, 0, add)


def some(mask: Array) -> Array:
    """Whether a mask holds anywhere in the tile."""
    piece = max(k for k in range(1, _LONGEST + 1) if mask.shape[-1] % k == 0)
    return (mask.reshape(*mask.shape[:-1], -1, piece) if platform().is_cpu else mask).any()


def take(a: Array, index: Array) -> Array:
    """Each lane's own entries of `a` along the first axis. An index of -1 reads entry 0."""
    index = jnp.maximum(index, 0).astype(jnp.int32)
    if index.shape[-1] == 1 == a.shape[-1]:
        return a[index[..., 0]]
    index = index if a.ndim == 2 else index[..., None, :]
    if platform().is_cpu or len(a) > SHORT:
        # Entry by entry from the flat array, because rows would come out with the lanes first.
        within = jnp.arange(a[0].size, dtype=jnp.int32).reshape(a.shape[1:])
        return stored(in_bounds(a.ravel(), index * a[0].size + within))
    picked = jnp.broadcast_to(a[0], jnp.broadcast_shapes(a.shape[1:], index.shape))
    for i in range(1, len(a)):
        picked = jnp.where(index == i, a[i], picked)
    return picked


def lanes_last(a: Array) -> Array:
    tile = jnp.moveaxis(a, 0, -1)
    if not (platform().is_cpu and len(a) > 1 and a.ndim > 1 and a.dtype.kind == "f"):
        return tile
    # Unless it is stored flat, XLA keeps the lanes first in memory, and each use strides.
    return stored(stored(a.reshape(len(a), -1).T).ravel()).reshape(tile.shape)


def lanes_first(a: Array) -> Array:
    """Work that is fused into a long transpose is not vectorised."""
    return jnp.moveaxis(stored(a) if a.ndim > 1 and len(a) > 4 else a, -1, 0)
