"""Linear algebra on a tile: arrays whose last axis, the lanes, runs over problems.

An array that the tile shares has one lane and broadcasts. With the lanes last, every operation on
one small problem becomes a vector instruction across problems.

On an accelerator each kernel costs a launch and a pass over memory, so a short axis is written out
entry by entry, which fuses with the work on both sides of it. XLA's CPU compiler vectorises few of
the plain forms, and gets others. Both give the same values, up to the order of a sum.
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

_SHORT = 8  # a reduction this long is unrolled, and so vectorised, even with work fused into it
_LONGEST = 32  # a CPU rewrites a longer one as windows, which are not vectorised
_STEPS_PER_TEST = 4  # an accelerator waits for the host at each test of a loop
# A shared matrix with this many entries repays the overhead of a library matrix product. In a wide
# tile a smaller one does.
_MATMUL_ENTRIES = 1024
_LONGEST_PRODUCT = 4096  # longer sums go piece by piece, which keeps their rounding small


def in_bounds(a: Array, index: Any) -> Array:
    return a.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def unfused(tree: Tree) -> Tree:
    """Make a CPU compute these arrays once and keep them.

    It would otherwise recompute them inside each use, in loops too long to vectorise.
    """
    return jax.tree.map(lax.optimization_barrier, tree) if platform().is_cpu else tree


def _reduce(a: Array, axis: int, identity: Any, combine: Callable[[Array, Array], Array]) -> Array:
    first, length = np.array(identity, a.dtype), a.shape[axis]
    if not platform().is_cpu and 0 < length <= _SHORT:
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
    result = _reduce(unfused(_reduce(head, axis + 1, first, combine)), axis, first, combine)
    if pieces * piece == length:
        return result
    tail = lax.slice_in_dim(a, pieces * piece, length, axis=axis)
    return combine(result, _reduce(tail, axis, first, combine))


def total(a: Array, axis: int = 0) -> Array:
    """The sum along an axis other than the lanes."""
    # A CPU recognises a plain `p + q`, and sends it to a library call that costs more than the sum.
    add = (lambda p, q: lax.sub(p, lax.neg(q))) if platform().is_cpu else lax.add
    return _reduce(a, axis, 0, add)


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
    if platform().is_cpu or len(a) > _SHORT:
        # Entry by entry from the flat array, because rows would come out with the lanes first.
        within = jnp.arange(a[0].size, dtype=jnp.int32).reshape(a.shape[1:])
        return unfused(in_bounds(a.ravel(), index * a[0].size + within))
    return lax.select_n(*jnp.broadcast_arrays(index, *jnp.unstack(a)))


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision."""
    return jnp.matmul(a, b, precision=platform().precision)


def _maximum(a: Array, axis: int, least: int) -> Array:
    return _reduce(a if a.shape[axis] <= _SHORT else unfused(a), axis, least, lax.max)


def _has_bits(a: Array) -> bool:
    """Magnitudes order as their bits do, which is quicker. A TPU has no bits for a float64."""
    return platform().has_float64 or a.dtype.itemsize == 4


def largest(a: Array, axis: int = 0) -> Array:
    """The largest magnitude along an axis, and NaN if there is one."""
    if not _has_bits(a):
        return _maximum(jnp.abs(a), axis, 0)
    bits = lax.bitcast_convert_type(jnp.abs(a), index_dtype(a))
    return lax.bitcast_convert_type(_maximum(bits, axis, 0), a.dtype)


def largest_of(a: Array, b: Array) -> Array:
    """Of two arrays together. Joining them saves a kernel, which pays only if they are short."""
    if len(a) and len(b) and len(a) + len(b) > 16 * _LONGEST:
        return jnp.maximum(largest(a), largest(b))
    return largest(concatenate([a, b]))


def least(a: Array, axis: int = 0) -> Array:
    """The least entry along an axis, of an array with nothing negative. NaN counts as largest."""
    if not _has_bits(a):
        return _reduce(jnp.where(jnp.isnan(a), jnp.inf, a), axis, np.inf, lax.min)
    dtype = index_dtype(a)
    bits = unfused(lax.bitcast_convert_type(jnp.abs(a), dtype))
    return lax.bitcast_convert_type(_reduce(bits, axis, np.iinfo(dtype).max, lax.min), a.dtype)


def power_of_two(a: Array) -> Array:
    """The largest that is at most each entry, or 0 for 0. Scaling by it is exact."""
    if _has_bits(a):
        digits = jnp.finfo(a.dtype).nmant
        bits = lax.bitcast_convert_type(a, index_dtype(a))
        return lax.bitcast_convert_type(bits >> digits << digits, a.dtype)
    rough = power_of_two((a ** (1 / 16)).astype(jnp.float32)).astype(a.dtype) ** 16
    return jnp.where(rough > 0, rough * power_of_two((a / rough).astype("f4")).astype(a.dtype), 0)


def every(mask: Array) -> Array:
    """Whether a mask holds along all its axes but the lanes."""
    flat = mask.reshape(-1, mask.shape[-1])
    return _maximum(jnp.where(flat, np.int32(0), np.int32(1)), 0, 0) == 0


def if_any(mask: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Work for the whole tile, which is skipped unless some lane needs it."""
    return lax.cond(some(mask), compute, lambda: otherwise)


def counted(count: int, step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Take so many steps. An accelerator writes out a few, which then fuse with one another."""
    written_out = not platform().is_cpu and count <= 8
    return lax.fori_loop(0, count, lambda _, state: step(state), state, unroll=written_out)


def repeat(
    busy: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree, most: int = 2**30
) -> Tree:
    """Step while any lane is busy, which takes at most `most` steps. Spare ones must do nothing."""
    if platform().is_cpu:
        return lax.while_loop(lambda state: some(busy(state)), step, state)
    if most <= _STEPS_PER_TEST:
        return counted(most, step, state)
    steps = functools.partial(lax.fori_loop, 0, _STEPS_PER_TEST, lambda _, state: step(state))
    return lax.while_loop(lambda state: some(busy(state)), steps, state)


def last_true(mask: Array, dtype: Any) -> Array:
    """The last index along the first axis at which a mask holds, or -1."""
    return _maximum(jnp.where(mask, lax.broadcasted_iota(dtype, mask.shape, 0), -1), 0, -1)


def best(score: Array) -> Array:
    """The index of the largest positive score along the first axis, or -1.

    The index rides in the score's low bits through a plain integer maximum. Scores that differ
    only in those bits tie.
    """
    if not _has_bits(score):
        score = jnp.where(score > 0, score, 0)
        return jnp.where(largest(score) > 0, lax.argmax(score, 0, index_dtype(score)), -1)
    low = (1 << max(score.shape[0] - 1, 1).bit_length()) - 1
    bits = lax.bitcast_convert_type(score, index_dtype(score))
    keys = jnp.where(score > 0, (bits & ~low) | positions(score), -1)
    key = _maximum(keys, 0, -1)
    return jnp.where(key < 0, -1, key & low)


def index_dtype(a: Array) -> Any:
    """Integers as wide as `a`, so that masks pass between the two without conversion."""
    return np.int64 if a.dtype.itemsize == 8 else np.int32


def positions(a: Array) -> Array:
    """Each entry's index along the first axis."""
    return lax.broadcasted_iota(index_dtype(a), a.shape, 0)


def scattered(a: Array) -> Array:
    """A number from 1 to 2 for each entry along the first axis, with no pattern that data share."""
    mixed = lax.iota(jnp.uint32, len(a))[:, None] + np.uint32(1)
    for _ in range(2):
        mixed *= np.uint32(2654435761)
        mixed ^= mixed >> np.uint32(15)
    return 1 + (mixed >> np.uint32(8)).astype(a.dtype) / 2**24


def inverse_permutation(order: Array) -> Array:
    """In each lane, the place at which each index stands."""
    places, lane = (lax.broadcasted_iota(jnp.int32, order.shape, axis) for axis in (0, 1))
    return order.at[order, lane].set(
        places, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def dot(a: Array, b: Array) -> Array:
    return total(a * b)


def norm(a: Array, axis: int = 0) -> Array:
    """The Euclidean norm, safe from overflow and underflow of the squares and of its inverse.

    A subnormal vector counts as zero everywhere, as it does on a CPU.
    """
    size, tiny = largest(a, axis), jnp.finfo(a.dtype).tiny
    unit = jnp.clip(size, tiny, 1 / tiny)
    scaled = a * jnp.expand_dims(1 / unit, axis)
    return jnp.where(size < tiny, 0, unit * jnp.sqrt(total(scaled * scaled, axis)))


def _is_matmul(matrix: Array, v: Array) -> bool:
    least = _MATMUL_ENTRIES // 8 if v.shape[-1] >= 64 and platform().is_cpu else _MATMUL_ENTRIES
    return matrix.shape[2] == 1 and matrix.size >= least


def matvec(matrix: Array, v: Array) -> Array:
    if _is_matmul(matrix, v) and len(v) < _LONGEST_PRODUCT:
        return matmul(matrix[:, :, 0], v)
    return total(matrix * unfused(v)[None], 1)


def vecmat(v: Array, matrix: Array) -> Array:
    if _is_matmul(matrix, v):
        return matmul(v.T, matrix[:, :, 0]).T
    return total(matrix * unfused(v)[:, None], 0)


def sum_of_rows(v: Array, matrix: Array) -> Array:
    """`vecmat` for many rows. A CPU vectorises it only in short pieces."""
    is_plain = not platform().is_cpu or platform().one_lane or _is_matmul(matrix, v)
    if is_plain or len(v) <= 4 * _SHORT or matrix.shape[-1] > 1:
        return unfused(vecmat(v, matrix))
    gap = (0, -len(v) % _SHORT), (0, 0), (0, 0)
    padded = (jnp.pad(a, gap) for a in (unfused(v)[:, None], matrix))
    v, matrix = unfused([a.reshape(-1, _SHORT, *a.shape[1:]) for a in padded])
    return total(unfused(total(matrix * v, 1)))


def times_transposed(a: Array, b: Array) -> Array:
    if a.shape[-1] == b.shape[-1] == 1:
        return matmul(a[:, :, 0], b[:, :, 0].T)[:, :, None]
    return total(a[:, None] * b[None], 2)


def widen(tree: Tree, lanes: int) -> Tree:
    """Give shared arrays a copy for each lane, as the state of a loop needs."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], lanes)), tree)


def choose(lanes: Array, new: Tree, old: Tree) -> Tree:
    """`new` in the marked lanes and `old` in the rest."""
    return jax.tree.map(lambda a, b: jnp.where(lanes, a, b), new, old)


def concatenate(blocks: list[Array | None]) -> Array:
    """Join the blocks that are present along the first axis. Vectors may come without lanes."""
    present = [block for block in blocks if block is not None]
    present = [block for block in present if len(block)] or present[:1]
    return jnp.concatenate(present if present[0].ndim == 1 else widen(present, width_of(present)))


def width_of(tree: Any) -> int:
    return max(leaf.shape[-1] for leaf in jax.tree.leaves(tree))


def diagonal_of(S: Array) -> Array:
    return S.reshape(-1, S.shape[-1])[:: len(S) + 1]


def as_tile(tree: Tree) -> Tree:
    """One problem's arrays as a tile of one lane."""
    return jax.tree.map(lambda a: jnp.asarray(a)[..., None], tree)


def only_lane(tree: Tree) -> Tree:
    """The reverse of `as_tile`."""
    return jax.tree.map(lambda a: a[..., 0], tree)


def alone(kernel: Callable[..., Tree], *arguments: Any) -> Tree:
    """Call a function of tiles on one problem."""
    return only_lane(kernel(*as_tile(arguments)))


def in_front(tree: Tree) -> Tree:
    """A tile's arrays with the lanes as their first axis."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), tree)


def behind(tree: Tree) -> Tree:
    """The reverse of `in_front`."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), tree)


def lanes_last(a: Array) -> Array:
    tile = jnp.moveaxis(a, 0, -1)
    if not (platform().is_cpu and len(a) > 1 and a.ndim > 1 and a.dtype.kind == "f"):
        return tile
    # Unless it is stored flat, XLA keeps the lanes first in memory, and each use strides.
    return unfused(unfused(a.reshape(len(a), -1).T).ravel()).reshape(tile.shape)


def lanes_first(a: Array) -> Array:
    """Work that is fused into a long transpose is not vectorised."""
    return jnp.moveaxis(unfused(a) if a.ndim > 1 and len(a) > 4 else a, -1, 0)
