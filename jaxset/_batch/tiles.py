"""From a broadcast batch to tiles and back, without copying what the batch shares."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._batch.staging import staged
from jaxset._batch.tuning import platform, with_one_lane

In = TypeVar("In")
Out = TypeVar("Out")


def batch_shape(tree: Any, rank: int) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(leaf.shape[:rank] for leaf in jax.tree.leaves(tree)))


def batch_size(tree: Any, rank: int) -> int:
    return math.prod(batch_shape(tree, rank))


def filled(like: Out, batch: tuple[int, ...]) -> Out:
    """Zeros for a batch, given the shapes and dtypes of one problem."""
    return jax.tree.map(lambda a: jnp.zeros(batch + a.shape, a.dtype), like)


def _cut(leaf: Array, batch: tuple[int, ...], places: Array, consecutive: bool) -> Array:
    """One tile of a leaf, lanes last, from these places in the flattened batch."""
    own = leaf.shape[: len(batch)]
    flat = leaf.reshape(math.prod(own), *leaf.shape[len(batch) :])
    if own == batch and consecutive:
        flat = lax.dynamic_slice_in_dim(flat, places[0], len(places), allow_negative_indices=False)
    elif flat.shape[0] > 1:
        at = places
        if own != batch:
            at = jnp.ravel_multi_index(jnp.unravel_index(places, batch), own, mode="clip")
        flat = lanes.unfused(lanes.in_bounds(flat, at))
    return lanes.lanes_last(flat)


def _apply(
    kernel: Callable[[In], Out],
    inputs: In,
    batch: tuple[int, ...],
    places: Array,
    consecutive: bool = True,
) -> Out:
    """The kernel's outputs, batch axis first, for one tile."""
    with with_one_lane(len(places) == 1):
        outputs = kernel(jax.tree.map(lambda leaf: _cut(leaf, batch, places, consecutive), inputs))
    return jax.tree.map(lanes.lanes_first, lanes.widen(outputs, len(places)))


def _put(outputs: Out, tile: Out, start: Array) -> Out:
    def put(whole: Array, part: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(whole, part, start, 0, allow_negative_indices=False)

    return jax.tree.map(put, outputs, tile)


def lane_by_lane(function: Callable[[In], Out]) -> Callable[[In], Out]:
    """The kernel on tiles that applies a function of one problem to each lane."""

    def kernel(tile: In) -> Out:
        structure: Any
        leaves, structure = jax.tree.flatten(tile)
        own = {i: leaf for i, leaf in enumerate(leaves) if leaf.shape[-1] > 1}

        def one(own: dict[int, Array]) -> Out:
            picked = (own[i] if i in own else leaf[..., 0] for i, leaf in enumerate(leaves))
            return function(structure.unflatten(picked))

        if not own:
            with with_one_lane(False):  # the function may have lanes of its own
                return lanes.as_tile(one(own))
        # XLA runs a function that it does not know best with the batch in front.
        return lanes.behind(jax.vmap(one)(lanes.in_front(own)))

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


def only_if(needed: Array, compute: Callable[[], Out]) -> Out:
    """The result, or a placeholder if no problem needs it."""
    compute = jax.jit(compute)  # so that it is traced once
    shapes = jax.eval_shape(compute)
    return lax.cond(needed.any(), compute, lambda: jax.tree.map(jnp.zeros_like, shapes))


def each(function: Callable[..., Out], rank: int, *arguments: Any) -> Out:
    """Map a function of one problem over `rank` leading axes. What is shared stays shared."""
    if not rank:
        return function(*arguments)
    length = batch_shape(arguments, 1)[0]
    axes = jax.tree.map(lambda a: 0 if len(a) == length else None, arguments)
    inner = jax.tree.map(lambda a: a if len(a) == length else jnp.squeeze(a, 0), arguments)
    return jax.vmap(functools.partial(each, function, rank - 1), axes)(*inner)


def each_problem(
    function: Callable[[In], Out], inputs: In, like: Out, entries: int, rank: int = 0
) -> Out:
    """Call a function of one problem, so that `vmap` runs it tile by tile, in bounded memory.

    `like` has the shapes of its outputs, and `entries` is about the size of its largest array.
    """

    def in_tiles(inputs: In, rank: int) -> Out:
        return map_tiles(lane_by_lane(function), inputs, rank, platform().width(entries))

    return staged(in_tiles, inputs, rank, like)


def map_tiles(
    kernel: Callable[[In], Out], inputs: In, rank: int, width: int, needed: Array | None = None
) -> Out:
    """Apply a kernel on tiles to inputs with `rank` leading batch axes, which broadcast.

    In a chunk, the problems that are not `needed` may be skipped. Their outputs are then ones.
    """
    batch = batch_shape(inputs, rank)
    size = math.prod(batch)
    width = min(width, size)

    @jax.jit  # so that the kernel is traced once, for its shapes and for the loop
    def tile(inputs: In, start: Array | int) -> Out:
        places = start + jnp.arange(width, dtype=jnp.int32)
        return _apply(kernel, inputs, batch, places)

    def first_from(place: Array) -> Array:
        if needed is None or not platform().is_chunk:
            return place
        places = jnp.arange(size, dtype=jnp.int32)
        counts = jnp.broadcast_to(needed, batch).ravel() & (places >= place)
        return jnp.where(counts, places, size).min()

    def write(state: tuple[Array, Out]) -> tuple[Array, Out]:
        start = jnp.minimum(state[0], size - width)  # the last tile overlaps; none is padded
        return first_from(state[0] + width), _put(state[1], tile(inputs, start), start)

    if width == size:
        outputs = tile(inputs, 0)
    else:
        shapes = tile.eval_shape(inputs, jnp.int32(0))
        # XLA would share zeros with the other blank results, and then copy them.
        outputs = jax.tree.map(lambda a: jnp.ones((size, *a.shape[1:]), a.dtype), shapes)
        first = first_from(jnp.int32(0)), outputs
        outputs = lax.while_loop(lambda state: state[0] < size, write, first)[1]
    return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), outputs)


def update_where(
    kernel: Callable[[tuple[In, Out]], Out],
    inputs: In,
    needed: Array,
    outputs: Out,
    width: int,
    is_rare: bool = True,
) -> Out:
    """Overwrite the `needed` problems' outputs in tiles, by a kernel that also reads them."""
    batch, flags, size = needed.shape, needed.ravel(), needed.size
    count, width = flags.sum(dtype=jnp.int32), min(width, size)

    def write(index: Array, state: tuple[Array, Out]) -> tuple[Array, Out]:
        order, outputs = state
        # Sorting here, and not before the loop, costs nothing if no problem is needed.
        if size > 1:
            order = lax.cond(index == 0, lambda: lax.sort(order), lambda: order)
        # The last problem fills up the last tile.
        places = order[jnp.minimum(index * width + jnp.arange(width, dtype=jnp.int32), count - 1)]
        # Without the barrier, XLA moves the work on shared arrays out of a loop that seldom runs.
        given = lax.optimization_barrier((inputs, index))[0] if is_rare else inputs
        tile = _apply(kernel, (given, outputs), batch, places, consecutive=width == 1)

        def put(whole: Array, part: Array) -> Array:
            flat = whole.reshape(size, *part.shape[1:])
            if width == 1:
                return _put(flat, part, places[0]).reshape(whole.shape)
            at = flat.at[places]
            flat = at.set(part, mode="promise_in_bounds", wrap_negative_indices=False)
            return flat.reshape(whole.shape)

        return order, jax.tree.map(put, outputs, tile)

    first = jnp.where(flags, jnp.arange(size, dtype=jnp.int32), size), outputs
    return lax.fori_loop(jnp.int32(0), -(-count // width), write, first)[1]
