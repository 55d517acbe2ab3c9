"""The geometry of simplices. Corners have shape (..., k, n), and may be degenerate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxset._batch.algebra import dot
from jaxset._problem.tolerances import eps


class Frame(NamedTuple):
    """For each edge from the first corner; zeros for one that adds no direction."""

    axes: Array  # orthonormal, the first i spanning the first i edges
    duals: Array  # the rows that give a point's coordinates in the edges


def frame(corners: Array) -> Frame:
    edges = corners[..., 1:, :] - corners[..., :1, :]
    axes: list[Array] = []
    duals: list[Array] = []
    for i in range(edges.shape[-2]):
        edge = rest = edges[..., i, :]
        for axis in axes * 2:  # the second pass restores orthogonality lost to rounding
            rest = rest - dot(axis, rest)[..., None] * axis
        length2 = dot(rest, rest)
        rounding2 = (4 * eps(edge.dtype)) ** 2 * dot(edge, edge)
        real = length2 > jnp.maximum(rounding2, jnp.finfo(edge.dtype).tiny)
        scale = jnp.where(real, lax.rsqrt(jnp.where(real, length2, 1)), 0)[..., None]
        axes.append(rest * scale)
        dual = axes[-1] * scale
        duals = [*(old - dot(old, edge)[..., None] * dual for old in duals), dual]
    return Frame(jnp.stack(axes, -2), jnp.stack(duals, -2)) if axes else Frame(edges, edges)


def cross(rows: Array) -> Array:
    """For n - 1 rows, the vector v with v.u = det(rows, u)."""
    n = rows.shape[-1]
    square = jnp.pad(rows, [*[(0, 0)] * (rows.ndim - 2), (0, 1), (0, 0)])[..., None, :, :]
    axes = jnp.eye(n, dtype=rows.dtype)[:, None]
    return jnp.linalg.det(jnp.where(np.arange(n)[:, None] < n - 1, square, axes))


def normal(corners: Array) -> Array:
    """A facet's unit normal, oriented by the order of its corners; zero if it has no area."""
    return cross(frame(corners).axes)


def walls(corners: Array) -> tuple[Array, Array]:
    """For the ridge opposite each corner: its unit normal towards the corner, and a point on it."""
    k = corners.shape[-2]
    turned = corners[..., (np.arange(k)[:, None] + np.arange(1, k + 1)) % k, :]
    if k == 1:
        return jnp.zeros_like(corners), corners
    return frame(turned).axes[..., -1, :], turned[..., 0, :]


def normal_space(axes: Array) -> Array:
    """For one simplex's axes, n rows: a basis of the directions normal to it, then zeros."""
    n = axes.shape[-1]
    rest, rows = jnp.eye(n, dtype=axes.dtype) - (axes[:, :, None] * axes[:, None]).sum(0), []
    for _ in range(n):
        row = rest[jnp.argmax(jnp.diagonal(rest))]
        length2 = dot(row, row)
        rows.append(jnp.where(length2 > 1 / (4 * n), row * lax.rsqrt(length2), 0))
        rest -= rows[-1][:, None] * rows[-1]
    return jnp.stack(rows)


def as_rows(corners: Array) -> dict[str, Array]:
    """One simplex as rows. A box along its own axes keeps a sliver's sharp ends in place."""
    longest = jnp.argmax(jnp.square(corners - jnp.roll(corners, -1, 0)).sum(1))
    axes = frame(jnp.roll(corners, -longest, 0)).axes
    G, A = jnp.concatenate([-walls(corners)[0], axes, -axes]), normal_space(axes)
    h = dot(G[:, None], corners[None]).max(1)
    return dict(G=G, h=h, A=A, b=dot(A, corners[0]))
