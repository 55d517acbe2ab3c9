"""Where one point stands in relation to a mesh. Under `vmap`, all points are searched together."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._batching import lazily
from jaxset._mesh import nearest, simplex, winding
from jaxset._mesh.mesh import Mesh
from jaxset._promotion import standard_promotion
from jaxset._tolerances import default_tol


class Location(NamedTuple):
    facet: Array  # the nearest
    tested: Array
    enclosed: Array
    weights: Array  # of the nearest point, in that facet
    valid: Array  # whether the point and the vertices are finite


@jax.custom_batching.custom_vmap
@standard_promotion
def _search(mesh: Mesh, points: Array) -> tuple[Array, ...]:
    if not len(points):
        none = jnp.zeros(0, jnp.int32)
        return none, none, none > 0
    facet, tested = nearest.search(mesh, points)
    return facet, tested, winding.encloses(mesh, points) if mesh.closed else facet < 0


@_search.def_vmap
def _search_in_batch(size: int, mapped: list[Any], mesh: Mesh, points: Array) -> tuple[Any, Any]:
    points = points if mapped[1] else jnp.broadcast_to(points, (size, *points.shape))
    if any(jax.tree.leaves(mapped[0])):

        def one(i: Array) -> tuple[Array, ...]:
            return _search(
                jax.tree.map(lambda a, has_axis: a[i] if has_axis else a, mesh, mapped[0]),
                points[i],
            )

        found = lax.map(one, jnp.arange(size))
    else:
        found = _search(mesh, points.reshape(-1, points.shape[-1]))
    return tuple(a.reshape(points.shape[:2]) for a in found), (True,) * 3


def locate(mesh: Mesh, y: Array) -> Location:
    mesh, y = lax.stop_gradient((mesh, y))
    valid = jnp.isfinite(y).all() & jnp.isfinite(mesh.size())
    y = jnp.where(valid, y, 0)
    facet, tested, enclosed = (a[0] for a in _search(mesh, y[None]))
    return Location(facet, tested, enclosed, nearest.weights_on(corners_of(mesh, facet), y), valid)


def corners_of(mesh: Mesh, facet: Array) -> Array:
    return mesh.vertices[mesh.facets[facet]]


def rounding_at(mesh: Mesh, y: Array) -> Array:
    """The distance from the boundary that counts as none."""
    return lax.stop_gradient(
        2 * default_tol(y.dtype) * jnp.maximum(jnp.abs(y).max(), mesh.size() / 4)
    )


def outward_signs(mesh: Mesh) -> Array:
    """`mesh.signs`, reversed if the vertices have been moved into their mirror image."""
    corners = mesh.corners
    volumes = simplex.dot(
        simplex.cross(corners[:, 1:] - corners[:, :1]), corners[:, 0] - corners[0, 0]
    )
    return mesh.signs * jnp.where((mesh.signs * volumes).sum() < 0, -1, 1).astype(corners.dtype)


def signed_distance(mesh: Mesh, y: Array) -> Array:
    """Negative where the mesh encloses y."""
    at = locate(mesh, y)
    y, corners = (jnp.where(at.valid, a, 0) for a in (y, corners_of(mesh, at.facet)))
    gap = y - nearest.foot(corners, at.weights, y)
    length = lax.stop_gradient(jnp.sqrt(simplex.dot(gap, gap)))
    apart = length > rounding_at(mesh, y)
    sign = jnp.where(at.enclosed, -1, 1).astype(y.dtype)
    moving = sign * jnp.sqrt(jnp.where(apart, simplex.dot(gap, gap), 1))
    if mesh.facets.shape[1] == len(y):
        # So near the boundary, the gap's direction is all rounding, and the facet's normal is not.
        normal = simplex.normal(corners)
        outward = lax.stop_gradient(outward_signs(mesh))[at.facet]
        moving = jnp.where(apart, moving, outward * simplex.dot(normal, y - corners[0]))
    return jnp.where(at.valid, sign * length + (moving - lax.stop_gradient(moving)), jnp.nan)


def contains(mesh: Mesh, negated: bool, y: Array, tol: Any = None) -> Array:
    distance = lax.stop_gradient(signed_distance(mesh, y))
    return (-distance if negated else distance) <= (rounding_at(mesh, y) if tol is None else tol)


def contains_lazily(mesh: Mesh, negated: bool, y: Array, needed: Array) -> Array:
    """False unless `needed`."""
    return lazily(needed, lambda: contains(mesh, negated, y), needed)
