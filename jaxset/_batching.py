"""From a broadcast batch to tiles and back, without copying what the batch shares."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset import _lanes as lanes
from jaxset._promotion import standard_promotion
from jaxset._tuning import width_on_platform

In = TypeVar("In")
Out = TypeVar("Out")


def batch_shape(tree: Any, rank: int) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(leaf.shape[:rank] for leaf in jax.tree.leaves(tree)))


def batch_size(tree: Any, rank: int) -> int:
    return math.prod(batch_shape(tree, rank))


def absorb_vmap(function: Callable[[In], Out]) -> Callable[[In], Out]:
    """Make `jax.vmap` reach a function that broadcasts, as one more leading axis of every leaf."""
    wrapped = jax.custom_batching.custom_vmap(standard_promotion(function))

    @wrapped.def_vmap
    def rule(size: int, mapped: list[Any], inputs: In) -> tuple[Out, Any]:
        inputs = jax.tree.map(lambda a, has_axis: a if has_axis else a[None], inputs, mapped[0])
        # Calling the wrapper again catches any vmap further out.
        outputs = jax.tree.map(lambda a: jnp.broadcast_to(a, (size, *a.shape[1:])), wrapped(inputs))
        return outputs, jax.tree.map(lambda _: True, outputs)

    return wrapped


def _cut(leaf: Array, batch: tuple[int, ...], start: Array | int, width: int) -> Array:
    """One tile of a leaf, lanes last."""
    own = leaf.shape[: len(batch)]
    flat = leaf.reshape(math.prod(own), *leaf.shape[len(batch) :])
    if own == batch:
        flat = lax.dynamic_slice_in_dim(flat, start, width)
    elif flat.shape[0] > 1:
        index = jnp.unravel_index(start + jnp.arange(width), batch)
        flat = flat[jnp.ravel_multi_index(index, own, mode="clip")]
    return jnp.moveaxis(flat, 0, -1)


def lane_by_lane(function: Callable[[In], Out]) -> Callable[[In], Out]:
    """The kernel on tiles that applies a function of one problem to each lane."""

    def kernel(tile: In) -> Out:
        leaves, structure = jax.tree.flatten(tile)
        own = {i: leaf for i, leaf in enumerate(leaves) if leaf.shape[-1] > 1}

        def one(own: dict[int, Array]) -> Out:
            picked = (own[i] if i in own else leaf[..., 0] for i, leaf in enumerate(leaves))
            return function(structure.unflatten(picked))

        if not own:
            return jax.tree.map(lambda a: a[..., None], one(own))
        # XLA runs a function that it does not know best with the batch in front.
        outputs = jax.vmap(one)(jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), own))
        return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), outputs)

    return kernel


@jax.custom_batching.custom_vmap
def anywhere(flag: Array) -> Array:
    """Whether a flag holds for this problem, or for any that `vmap` runs beside it."""
    return flag


@anywhere.def_vmap
def _anywhere_in_batch(size: int, mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(lanes.some(flags.reshape(-1))), False


def lazily(needed: Array, compute: Callable[[], Out], otherwise: Out) -> Out:
    """Like `lax.cond`, but under `vmap` it still skips the work if no problem needs it."""
    computed = lax.cond(anywhere(needed), compute, lambda: otherwise)
    return jax.tree.map(lambda a, b: jnp.where(needed, a, b), computed, otherwise)


def each_problem(function: Callable[[In], Out], inputs: In, entries: int | None) -> Out:
    """Call a function of one problem, so that `vmap` runs it tile by tile, in bounded memory.

    `entries` is about the size of its largest array. `None` takes the problems one at a time.
    """

    def batched(marked: tuple[Array, In]) -> Out:
        rank = marked[0].ndim

        def run(width: int) -> Out:
            return map_tiles(lane_by_lane(function), marked[1], rank, width)

        return (
            run(1) if entries is None else width_on_platform(run, entries, batch_size(marked, rank))
        )

    return absorb_vmap(batched)((jnp.zeros(()), inputs))


def map_tiles(kernel: Callable[[In], Out], inputs: In, rank: int, width: int) -> Out:
    """Apply a kernel on tiles to inputs with `rank` leading batch axes, which broadcast."""
    batch = batch_shape(inputs, rank)
    size = math.prod(batch)
    if size == 0:
        one = jax.tree.map(lambda a: jnp.zeros((*a.shape[rank:], 1), a.dtype), inputs)
        shapes = jax.eval_shape(kernel, one)
        return jax.tree.map(lambda a: jnp.zeros(batch + a.shape[:-1], a.dtype), shapes)
    width = min(width, size)

    @jax.jit  # so that the kernel is traced once, for its shapes and for the loop
    def tile(inputs: In, start: Array | int) -> Out:
        outputs = kernel(jax.tree.map(lambda leaf: _cut(leaf, batch, start, width), inputs))
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), lanes.widen(outputs, width))

    def write(index: Array, outputs: Out) -> Out:
        start = jnp.minimum(index * width, size - width)  # the last tile overlaps; none is padded
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, start, 0),
            outputs,
            tile(inputs, start),
        )

    if width == size:
        outputs = tile(inputs, 0)
    else:
        shapes = tile.eval_shape(inputs, jnp.int32(0))
        outputs = jax.tree.map(lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), shapes)
        outputs = lax.fori_loop(jnp.int32(0), jnp.int32(-(-size // width)), write, outputs)
    return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), outputs)
