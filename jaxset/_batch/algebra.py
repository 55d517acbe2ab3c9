"""Linear algebra outside a tile: on the last axes, with any batch axes in front."""

import functools
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from jaxset._batch.sharding import marker_of, mesh_of
from jaxset._batch.tuning import platform

_LONGEST_SUM = 2048


def apply(matrix: Array, x: Array) -> Array:
    """`matrix @ x`. Long sums go piece by piece, which keeps their rounding within tolerance."""
    n = x.shape[-1]
    if n < 2 * _LONGEST_SUM:
        # With x on the left, a matrix that `vmap` shares leaves the batch in front, untransposed.
        return jnp.einsum("...n,...rn->...r", x, matrix, precision=platform().precision)
    cut = n - n % _LONGEST_SUM
    heads = (
        a[..., :cut].reshape(*a.shape[:-1], cut // _LONGEST_SUM, _LONGEST_SUM) for a in (matrix, x)
    )
    sums = jnp.einsum("...rpn,...pn->...rp", *heads, precision=platform().precision)
    return sums.sum(-1) + apply(matrix[..., cut:], x[..., cut:])


def dot(a: Array, b: Array) -> Array:
    """Along the last axis. A short one is written out, since XLA's CPU routine is slow on it."""
    if not 0 < a.shape[-1] <= 8:
        return (a * b).sum(-1)
    return functools.reduce(jnp.add, map(jnp.multiply, *(jnp.unstack(v, axis=-1) for v in (a, b))))


def size(v: Array) -> Array:
    return jnp.abs(v).max(-1, initial=0)


def norm(vectors: Array) -> Array:
    """The Euclidean norm, safe from overflow and underflow of the squares."""
    longest = size(vectors)
    unit = jnp.where(longest > 0, longest, 1)[..., None]
    return longest * jnp.linalg.norm(vectors / unit, axis=-1)


def join(blocks: Iterable[Array]) -> Array:
    """Concatenate vectors, broadcasting their batch axes."""
    blocks = list(blocks)
    batch = jnp.broadcast_shapes(*(block.shape[:-1] for block in blocks))
    if 0 in batch:  # XLA fails to compile this concatenation
        return jnp.zeros((*batch, sum(block.shape[-1] for block in blocks)), blocks[0].dtype)
    filled = [block for block in blocks if block.shape[-1]] or blocks[:1]
    if batch and mesh_of(blocks).explicit_axes:  # the blocks must be sharded alike
        marker = marker_of(blocks, len(batch))[..., None]
        filled = [jnp.where(marker, a, a) for a in filled]
    return jnp.concatenate([jnp.broadcast_to(a, batch + a.shape[-1:]) for a in filled], -1)
