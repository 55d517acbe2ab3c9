"""Where one point stands in relation to a mesh. Under `vmap`, all points are searched together."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch.algebra import dot, size
from jaxset._batch.staging import shaped, staged
from jaxset._batch.tiles import batch_shape, lane_by_lane, lazily, map_tiles
from jaxset._mesh import nearest, simplex, winding
from jaxset._mesh.mesh import Mesh
from jaxset._problem.tolerances import default_tol, eps


class Location(NamedTuple):
    facet: Array  # the nearest
    tested: Array
    enclosed: Array
    weights: Array  # of the nearest point, in that facet
    valid: Array  # whether the point and the vertices are finite


def _search(inputs: tuple[Mesh, Array], rank: int) -> tuple[Array, ...]:
    """Search each mesh of the batch once, for all the points that go with it."""
    batch, own = batch_shape(inputs, rank), batch_shape(inputs[0], rank)
    order = sorted(range(rank), key=lambda axis: own[axis] == 1)
    points = jnp.broadcast_to(inputs[1], (*batch, inputs[1].shape[-1])).transpose(*order, rank)
    points = points.reshape(*own, -1, points.shape[-1])

    def one(inputs: tuple[Mesh, Array]) -> tuple[Array, ...]:
        facet, tested = nearest.search(*inputs)
        return facet, tested, winding.encloses(*inputs) if inputs[0].closed else facet < 0

    found = map_tiles(lane_by_lane(one), (inputs[0], points), rank, 1)
    shape = [batch[axis] for axis in order]
    return tuple(jnp.moveaxis(a.reshape(shape), range(rank), order) for a in found)


def locate(mesh: Mesh, y: Array) -> Location:
    mesh, y = lax.stop_gradient((mesh, y))
    valid = jnp.isfinite(y).all() & jnp.isfinite(mesh.size())
    y = jnp.where(valid, y, 0)
    like: tuple[Any, ...] = shaped(jnp.int32), shaped(jnp.int32), shaped(bool)
    facet, tested, enclosed = staged(_search, (mesh, y), 0, like)
    return Location(facet, tested, enclosed, nearest.weights_on(corners_of(mesh, facet), y), valid)


def corners_of(mesh: Mesh, facet: Array) -> Array:
    return mesh.vertices[mesh.facets[facet]]


def flattest(
    mesh: Mesh, facet: Array, weights: Array, x: Array, pull: Array
) -> tuple[Array, Array]:
    """Among the facets that hold x, the one with the most corners level with it, and those corners.

    `pull` is the force on x. Where a flat side is cut into facets, x moves freely across the seams.
    """
    vertices, k = mesh.facets[facet], len(weights)
    order = jnp.argsort(mesh.facets.ravel())
    start = jnp.searchsorted(mesh.facets.ravel()[order], vertices[jnp.argmax(weights)])
    doubt = default_tol(x.dtype) / 8 * size(pull) + eps(x.dtype) * size(x) * 4

    def level(facet: Array) -> Array:
        spokes, shared = corners_of(mesh, facet) - x, mesh.facets[facet][:, None] == vertices
        holds = (shared.any(0) | (weights == 0)).all()
        on_face = (shared & (weights > 0)).any(1)
        return holds & (on_face | (jnp.abs(dot(spokes, pull)) <= doubt * size(spokes)))

    def better(i: Array, best: Array) -> Array:
        other = (order.at[start + i].get(mode="clip") // k).astype(best.dtype)
        return jnp.where(level(other).sum() > level(best).sum(), other, best)

    best = lax.fori_loop(0, mesh.widest_star, better, facet)
    return best, level(best)


def rounding_at(mesh: Mesh, y: Array) -> Array:
    """The distance from the boundary that counts as none."""
    # Faces are measured from their own corners, so the origin's distance costs only y's last bit.
    own = eps(y.dtype) * jnp.abs(y).max()
    return lax.stop_gradient(own + default_tol(y.dtype) * mesh.size() / 2)


def outward_signs(mesh: Mesh) -> Array:
    """`mesh.signs`, reversed if the vertices have been moved into their mirror image."""
    corners = mesh.corners
    areas = simplex.cross(corners[:, 1:] - corners[:, :1])
    volumes = dot(areas, corners[:, 0] - corners[0, 0])
    return mesh.signs * jnp.where((mesh.signs * volumes).sum() < 0, -1, 1).astype(corners.dtype)


def signed_distance(mesh: Mesh, y: Array) -> Array:
    """Negative where the mesh encloses y."""
    at = locate(mesh, y)
    y, corners = (jnp.where(at.valid, a, 0) for a in (y, corners_of(mesh, at.facet)))
    foot = nearest.foot(corners, at.weights > 0, y)
    gap = y - (nearest.point_at(corners, at.weights) + (foot - lax.stop_gradient(foot)))
    length = lax.stop_gradient(jnp.sqrt(dot(gap, gap)))
    apart = length > rounding_at(mesh, y)
    sign = jnp.where(at.enclosed, -1, 1).astype(y.dtype)
    moving = sign * jnp.sqrt(jnp.where(apart, dot(gap, gap), 1))
    if mesh.facets.shape[1] == len(y):
        # So near the boundary, the gap's direction is all rounding, and the facet's normal is not.
        normal = simplex.normal(corners)
        outward = lax.stop_gradient(outward_signs(mesh))[at.facet]
        moving = jnp.where(apart, moving, outward * dot(normal, y - corners[0]))
    return jnp.where(at.valid, sign * length + (moving - lax.stop_gradient(moving)), jnp.nan)


def contains(mesh: Mesh, y: Array, tol: Any = None) -> Array:
    distance = lax.stop_gradient(signed_distance(mesh, y)) * (-1 if mesh.negated else 1)
    return distance <= (rounding_at(mesh, y) if tol is None else tol)


def contains_lazily(mesh: Mesh, y: Array, needed: Array) -> Array:
    """False unless `needed`."""
    return lazily(needed, lambda: contains(mesh, y), needed)
