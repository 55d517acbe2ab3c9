"""Cholesky factors and their solves: by the platform's library, or in a CPU's lanes."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._batch.tuning import LARGEST_IN_LANES, platform
from jaxset._problem.tolerances import eps

Divide = Callable[[Array], Array]


# Each library call has a `jit` of its own. Written out within a whole search, some were seen to
# lose their calling convention on the way to XLA, which then cannot find them.
@functools.partial(jax.jit, static_argnames="lift")
def factor(S: Array, lift: float = 0.0) -> Array:
    """The Cholesky factor of a symmetric matrix, or NaN. With `lift` it may be singular.

    That share of the diagonal is added, and the pivots that owe it their size are raised further.
    Dependent rows then get large multipliers if they disagree, and next to none if they agree.
    """
    identity = jnp.eye(S.shape[-1], dtype=bool)
    lifted = jnp.where(identity, S * (1 + lift), S) if lift else S
    # The library reads columns, so the transpose of a symmetric matrix costs it no copy.
    L = lax.linalg.cholesky(lifted.mT, symmetrize_input=False)
    if not lift:
        return L
    pivots, roots = (jnp.diagonal(a, axis1=-2, axis2=-1) for a in (L, jnp.sqrt(S)))
    raised = jnp.where(pivots < 4 * lift**0.5 * roots, eps(S.dtype) ** 0.25 * roots, pivots)
    return jnp.where(identity, raised[..., None, :], L)


@functools.partial(jax.jit, static_argnames="transposed")
def divide(L: Array, rows: Array, transposed: bool = False) -> Array:
    """Each row, multiplied by the inverse of L or of its transpose."""
    batch = jnp.broadcast_shapes(L.shape[:-2], rows.shape[:-2])
    L, rows = (jnp.broadcast_to(a, batch + a.shape[-2:]) for a in (L, rows))
    return lax.linalg.triangular_solve(
        L, rows.mT, left_side=True, lower=True, transpose_a=transposed
    ).mT


def divided(L: Array, v: Array, transposed: bool = False) -> Array:
    """The same for a tile's vector. L has its lanes in front."""
    return divide(L, v.T[:, None], transposed)[:, 0].T


def is_definite(S: Array) -> Array:
    """Whether S stays definite when the rounding of its diagonal is taken away.

    The size of its own pivots would not tell, since they are not taken largest first. The errors
    along one direction add up as the root of n, and the margin is over ten times their usual size.
    """
    n = S.shape[-1]
    lowered = jnp.where(jnp.eye(n, dtype=bool), S * (1 - 8 * (n**0.5 + 2) * eps(S.dtype)), S)
    return factor(lowered)[..., -1, -1] > 0


def is_semidefinite(S: Array) -> Array:
    """Whether S is definite once each entry of its diagonal is raised by n roundings."""
    n = S.shape[-1]
    raised = jnp.where(S == 0, jnp.finfo(S.dtype).tiny, S * (1 + (n + 2) * eps(S.dtype)))
    return factor(jnp.where(jnp.eye(n, dtype=bool), raised, S))[..., -1, -1] > 0


@jax.jit
def _unmasked(S: Array) -> Array:
    """A factor that is only for `divide`. Clearing its upper half would take two more passes."""
    return lax.linalg.cholesky_p.bind(S.mT)


def stays_in_lanes(size: int, width: int) -> bool:
    return platform().is_cpu and width > 1 and size <= LARGEST_IN_LANES


def _in_lanes(S: Array) -> tuple[Divide, Array]:
    """S = R'R, one row at a time. The diagonal holds its inverse."""
    place = jnp.arange(len(S), dtype=jnp.int32)[:, None]
    each = functools.partial(lax.fori_loop, jnp.int32(0), jnp.int32(len(S)))
    at = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    put = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)

    def add_row(k: Array, R: Array) -> Array:
        row = lanes.unfused(at(S, k) - lanes.unfused(lanes.vecmat(at(R, k, 1), R)))
        inverse = lanes.unfused(lax.rsqrt(at(row, k)))
        return put(R, jnp.where(place > k, row * inverse, jnp.where(place == k, inverse, 0)), k)

    R = each(add_row, jnp.zeros_like(S))

    def forward(k: Array, v: Array) -> Array:
        entry = lanes.unfused(at(v, k) * at(row := at(R, k), k))
        return jnp.where(place == k, entry, v - row * entry)

    def back(count: Array, v: Array) -> Array:
        row = at(R, k := len(S) - 1 - count)
        known = lanes.total(jnp.where(place > k, row * v, 0))
        return put(v, lanes.unfused((at(v, k) - known) * at(row, k)), k)

    return lambda v: each(back, each(forward, v)), 1 / lanes.diagonal_of(R)


def inverse_of(S: Array) -> tuple[Divide, Array]:
    """Division by a tile's S, and its factor's diagonal. Both have NaN if S is not definite."""
    if stays_in_lanes(len(S), S.shape[-1]):
        return _in_lanes(S)
    L = _unmasked(lanes.in_front(S))
    diagonal = jnp.diagonal(L, axis1=-2, axis2=-1).T
    return lambda v: divided(L, divided(L, v), transposed=True), diagonal
