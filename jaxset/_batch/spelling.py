"""The few operations on a tile that each compiler wants written its own way.

Both spellings give the same values, up to the order of a sum.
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
Combine = Callable[[Array, Array], Array]


def in_bounds(a: Array, index: Any) -> Array:
    return a.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Plain:
    """For an accelerator, where each kernel costs a launch and a pass over memory.

    A short axis is written out entry by entry, which fuses with the work on both sides of it.
    """

    _SHORT = 8

    def stored(self, tree: Tree) -> Tree:
        return tree

    def reduce(self, a: Array, axis: int, first: np.ndarray, combine: Combine) -> Array:
        if 0 < a.shape[axis] <= self._SHORT:
            return functools.reduce(combine, jnp.unstack(a, axis=axis))
        return lax.reduce(a, first, combine, (axis,))

    def total(self, a: Array, axis: int) -> Array:
        return self.reduce(a, axis, np.zeros((), a.dtype), lax.add)

    def long_dot(self, a: Array, b: Array) -> Array:
        """Of vectors whose length is a multiple of 4."""
        return self.total(a * b, 0)

    def some(self, mask: Array) -> Array:
        return mask.any()

    def take(self, a: Array, index: Array) -> Array:
        index = index if a.ndim == 2 else index[..., None, :]
        if len(a) <= self._SHORT:
            picked = jnp.broadcast_to(a[0], jnp.broadcast_shapes(a.shape[1:], index.shape))
            for i in range(1, len(a)):
                picked = jnp.where(index == i, a[i], picked)
            return picked
        return self._gather(a, index)

    def _gather(self, a: Array, index: Array) -> Array:
        """Entry by entry from the flat array, because rows would come out with the lanes first."""
        within = jnp.arange(a[0].size, dtype=jnp.int32).reshape(a.shape[1:])
        return in_bounds(a.ravel(), index * a[0].size + within)

    def lanes_last(self, a: Array) -> Array:
        return jnp.moveaxis(a, 0, -1)

    def lanes_first(self, a: Array) -> Array:
        return jnp.moveaxis(a, -1, 0)


class ForCpu(Plain):
    """XLA's CPU compiler vectorises few of the plain spellings."""

    _LONGEST = 32  # a longer reduction is rewritten as windows, which are not vectorised

    def stored(self, tree: Tree) -> Tree:
        # Without lanes nothing vectorises anyway, and fewer kernels compile sooner.
        return tree if platform().one_lane else jax.tree.map(lax.optimization_barrier, tree)

    def reduce(self, a: Array, axis: int, first: np.ndarray, combine: Combine) -> Array:
        length = a.shape[axis]
        if length <= self._LONGEST:
            return lax.reduce(a, first, combine, (axis,))
        pieces = -(-length // self._LONGEST)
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
        head = self.stored(self.reduce(head, axis + 1, first, combine))
        result = self.reduce(head, axis, first, combine)
        if pieces * piece < length:
            tail = lax.slice_in_dim(a, pieces * piece, length, axis=axis)
            result = combine(result, self.reduce(tail, axis, first, combine))
        return result

    def total(self, a: Array, axis: int) -> Array:
        # A plain `p + q` is recognised and sent to a library call that costs more than these sums.
        return self.reduce(a, axis, np.zeros((), a.dtype), lambda p, q: lax.sub(p, lax.neg(q)))

    def long_dot(self, a: Array, b: Array) -> Array:
        terms = a * b
        if len(a) > self._LONGEST:
            terms = self.stored(self.total(terms.reshape(4, -1, a.shape[-1]), 0))
        return self.stored(self.total(terms, 0))

    def some(self, mask: Array) -> Array:
        width = mask.shape[-1]
        piece = max(k for k in range(1, self._LONGEST + 1) if width % k == 0)
        return mask.reshape(*mask.shape[:-1], width // piece, piece).any()

    def take(self, a: Array, index: Array) -> Array:
        return self.stored(self._gather(a, index if a.ndim == 2 else index[..., None, :]))

    def lanes_last(self, a: Array) -> Array:
        tile = super().lanes_last(a)
        if len(a) == 1 or a.ndim == 1 or not jnp.issubdtype(a.dtype, jnp.floating):
            return tile
        # Unless it is stored flat, XLA keeps the lanes first in memory, and each use strides.
        return self.stored(self.stored(a.reshape(len(a), -1).T).ravel()).reshape(tile.shape)

    def lanes_first(self, a: Array) -> Array:
        if a.ndim > 1 and a.shape[-1] > 1 and len(a) > 12:
            a = self.stored(self.stored(a).ravel()).reshape(a.shape)
        return super().lanes_first(a)


def spelling() -> Plain:
    return ForCpu() if platform().is_cpu else Plain()
