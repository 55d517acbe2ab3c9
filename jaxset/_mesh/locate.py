"""Where one point stands in relation to a mesh. Under `vmap`, all points are searched together."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxset._batch.algebra import dot, size
from jaxset._batch.staging import shaped, staged
from jaxset._batch.tiles import batch_shape, lane_by_lane, lazily, map_tiles
from jaxset._mesh import nearest, simplex, winding
from jaxset._mesh.mesh import Mesh
from jaxset._problem.tolerances import default_tol, eps

_DIRECTIONS = 6  # of the last probes, each of which is tried both ways


class Location(NamedTuple):
    facet: Array  # the nearest
    tested: Array
    enclosed: Array
    weights: Array  # of the nearest point, in that facet
    valid: Array  # whether the point and the vertices are finite, and `is_buried` found nothing


def _by_mesh(search: Callable[[Mesh, Any], Any], inputs: tuple[Mesh, Any], rank: int) -> Any:
    """Search each mesh of the batch once, for all the points that go with it."""
    batch, own = batch_shape(inputs, rank), batch_shape(inputs[0], rank)
    order = sorted(range(rank), key=lambda axis: own[axis] == 1)

    def gathered(a: Array) -> Array:
        a = jnp.moveaxis(jnp.broadcast_to(a, batch + a.shape[rank:]), order, range(rank))
        return a.reshape(*own, -1, *a.shape[rank:])

    def scattered(a: Array) -> Array:
        return jnp.moveaxis(a.reshape([batch[axis] for axis in order]), range(rank), order)

    kernel: Any = lane_by_lane(lambda one: search(one[0], one[1]))
    found = map_tiles(kernel, (inputs[0], jax.tree.map(gathered, inputs[1])), rank, 1)
    return jax.tree.map(scattered, found)


def _search(mesh: Mesh, points: Array) -> tuple[Array, ...]:
    facet, tested = nearest.search(mesh, points)
    return facet, tested, winding.encloses(mesh, points) if mesh.closed else facet < 0


def _reach(mesh: Mesh) -> Array:
    """How far a probe goes: in float32, 2e-4 of the size. That suits a crease of 1 degree."""
    return 8 * eps(mesh.vertices.dtype) ** (2 / 3) * mesh.size()


def _all_enclosed(mesh: Mesh, inputs: tuple[Array, Array, Array]) -> Array:
    """Each point's own probes, and then those around it. All are from the mesh's lowest corner."""
    own, x, needed = inputs
    around = np.random.default_rng(0).normal(size=(_DIRECTIONS, x.shape[-1]))
    around = np.r_[around, -around].astype(x.dtype)
    around *= 1 / np.linalg.norm(around, axis=1, keepdims=True)
    offsets, count = _reach(mesh) * around, own.shape[1]
    mesh = dataclasses.replace(mesh, vertices=mesh.vertices - mesh.extent()[0])

    def step(i: Array, needed: Array) -> Array:
        probes = jnp.where(i < count, own[:, jnp.minimum(i, count - 1)], x + offsets[i - count])
        return winding.encloses(mesh, probes, needed)

    return lax.fori_loop(jnp.int32(0), jnp.int32(count + len(offsets)), step, needed)


def is_buried(mesh: Mesh, facet: Array, weights: Array, outward: Array, needed: Array) -> Array:
    """Whether a point of a facet has the solid all around it, as where bodies overlap or abut.

    The first probe lies a short way `outward`. At a sharp crease that is solid too, so two more lie
    just above and below the facet, a short way towards its middle. A facet of no area has no above,
    so the rest lie in fixed directions. A point is probed only until one probe is outside.
    """
    mesh, weights, outward = lax.stop_gradient((mesh, weights, outward))
    corners, reach = corners_of(mesh, facet) - mesh.extent()[0], _reach(mesh)
    x = nearest.point_at(corners, weights)
    along = corners.mean(0) - x
    inner = x + along * reach / jnp.maximum(size(along), reach)
    beyond = x + reach * jnp.nan_to_num(outward / size(outward))
    lift = 16 * eps(x.dtype) * mesh.size() * simplex.normal(corners)
    inputs = mesh, (jnp.stack([beyond, inner + lift, inner - lift]), x, needed)
    return staged(functools.partial(_by_mesh, _all_enclosed), inputs, 0, shaped(bool))


def locate(mesh: Mesh, y: Array, needs_a_way_out: bool) -> Location:
    """From inside, the nearest facet may be buried. With `needs_a_way_out`, that is not valid."""
    mesh, y = lax.stop_gradient((mesh, y))
    valid = jnp.isfinite(y).all() & jnp.isfinite(mesh.size())
    y = jnp.where(valid, y, 0)
    like: tuple[Any, ...] = shaped(jnp.int32), shaped(jnp.int32), shaped(bool)
    facet, tested, enclosed = staged(functools.partial(_by_mesh, _search), (mesh, y), 0, like)
    corners = corners_of(mesh, facet)
    weights = nearest.weights_on(corners, y)
    if needs_a_way_out and mesh.closed:
        gap = nearest.point_at(corners, weights) - y
        needed = valid & (enclosed | (size(gap) <= rounding_at(mesh, y)))
        valid &= ~is_buried(mesh, facet, weights, gap, needed)
    return Location(facet, tested, enclosed, weights, valid)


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
    mirror = jnp.where((mesh.signs * volumes).sum() < 0, -1, 1)
    return (jnp.sign(mesh.signs) * mirror).astype(corners.dtype)


def signed_distance(mesh: Mesh, y: Array, needs_a_way_out: bool = True) -> Array:
    """Negative where the mesh encloses y."""
    at = locate(mesh, y, needs_a_way_out)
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
    distance = lax.stop_gradient(signed_distance(mesh, y, needs_a_way_out=mesh.negated))
    distance = -distance if mesh.negated else distance
    return distance <= (rounding_at(mesh, y) if tol is None else tol)


def contains_lazily(mesh: Mesh, y: Array, needed: Array) -> Array:
    """False unless `needed`."""
    return lazily(needed, lambda: contains(mesh, y), needed)
