"""The nearest point of a mesh. The hierarchy skips only boxes that lie beyond a point found."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._batch.algebra import dot
from jaxset._batch.staging import shaped
from jaxset._batch.tiles import each_problem
from jaxset._mesh import hierarchy, simplex
from jaxset._mesh.hierarchy import LEAF
from jaxset._mesh.mesh import Mesh
from jaxset._mesh.topology import subsets
from jaxset._problem.tolerances import eps


def _tables(corners: Array) -> list[Array]:
    """For each size of face, (facets, row, n, face): its first corner, edges and their duals.

    The vertices are left out, since they are the ends of the edges.
    """
    tables, k = [], corners.shape[1]
    for size in range(k, min(k, 2) - 1, -1):
        own = corners[:, np.array(list(itertools.combinations(range(k), size)))]
        rows = [own[..., :1, :], own[..., 1:, :] - own[..., :1, :], simplex.frame(own).duals]
        tables.append(jnp.moveaxis(jnp.concatenate(rows, -2), 1, -1))
    return tables


def _distances2(table: Array, y: Array) -> Array:
    """To the foot on each face, or to some point of it if the foot is outside.

    Every figure is thus a true distance to the facet, however thin, and the least is the answer.
    """
    n, edges = table.shape[1], len(table) // 2
    gap = [y[i] - table[0, i] for i in range(n)]
    weights, room = [], jnp.ones_like(gap[0])
    for dual in table[1 + edges :]:
        weight = functools.reduce(jnp.add, (dual[i] * gap[i] for i in range(n)))
        weight = jnp.where(weight > 0, weight, 0)
        weights.append(jnp.where(weight < room, weight, room))
        room -= weights[-1]
    inside = room > 0
    for weight, edge in zip(weights, table[1 : 1 + edges], strict=True):
        gap = [gap[i] - weight * edge[i] for i in range(n)]
        inside &= weight > 0
    # A foot inside a face wins a tie with that face's boundary, which can be sqrt(eps) away.
    favour = jnp.where(inside, 1 - 8 * edges * eps(y.dtype), 1).astype(y.dtype)
    return favour * functools.reduce(jnp.add, (g * g for g in gap))


def search(mesh: Mesh, points: Array) -> tuple[Array, Array]:
    """Each finite point's nearest facet, and how many the hierarchy could not rule out."""
    corners = mesh.corners
    tree, tables = hierarchy.fit(corners), [hierarchy.by_leaf(t) for t in _tables(corners)]
    State = tuple[Array, Array, Array]

    def packet(y: Array) -> tuple[Array, Array]:
        def bound(low: Array, high: Array) -> Array:
            gaps = (
                jnp.maximum(jnp.maximum(low[i] - y[i], y[i] - high[i]), 0) for i in range(len(y))
            )
            return functools.reduce(jnp.add, (gap * gap for gap in gaps)) * (1 - 64 * eps(y.dtype))

        def visit(state: State, leaf: Array) -> State:
            best, facet, tested = state
            own = (lax.dynamic_index_in_dim(table, leaf, 0, False)[..., None] for table in tables)
            each = functools.reduce(
                jnp.minimum, (lanes.least(_distances2(table, y)) for table in own)
            )
            # Matching `each` with its own minimum can find nothing: a compiler may compute it
            # twice, and round it differently.
            for place, distance2 in enumerate(jnp.unstack(lanes.unfused(each))):
                better = distance2 < best
                best = jnp.where(better, distance2, best)
                facet = jnp.where(better, leaf * LEAF + place, facet)
            return best, facet, tested + LEAF

        zero = jnp.zeros_like(y[0], jnp.int32)
        first = jnp.full_like(y[0], jnp.inf), zero, zero
        _, facet, tested = hierarchy.walk(tree, bound, lambda state: state[0], visit, first)
        return jnp.minimum(facet, len(corners) - 1), jnp.minimum(tested, len(corners))

    return hierarchy.in_packets(packet, points)


def weights_on(corners: Array, y: Array) -> Array:
    """The barycentric weights of a simplex's point nearest to y: exactly 0 off its face.

    The face is the one that best meets the optimality conditions, which tell near ties apart far
    better than distances do.
    """
    like, entries = shaped(y.dtype, len(corners)), 2 ** len(corners) * corners.size
    return each_problem(_weights, (corners, y), like, entries)


def _weights(inputs: tuple[Array, Array]) -> Array:
    (corners, y), k = inputs, len(inputs[0])
    picks = np.array([[*face, *[face[0]] * (k - len(face))] for face in subsets(k)])
    own = corners[picks]
    rest = dot(simplex.frame(own).duals, (y - own[:, 0])[:, None])
    weights = jnp.maximum(jnp.concatenate([1 - rest.sum(1, keepdims=True), rest], 1), 0)
    weights = (weights[..., None] * np.eye(k, dtype=y.dtype)[picks]).sum(1)
    weights /= weights.sum(1, keepdims=True)
    offsets = corners - corners[0]
    feet = (weights[..., None] * offsets).sum(1)
    pull = dot(((y - corners[0]) - feet)[:, None], offsets - feet[:, None]).max(1)
    return lax.dynamic_index_in_dim(weights, jnp.argmin(pull), 0, False)


def point_at(corners: Array, weights: Array) -> Array:
    base = corners[jnp.argmax(weights)]
    return lax.stop_gradient(base + (weights[:, None] * (corners - base)).sum(0))


def foot(corners: Array, on_face: Array, y: Array) -> Array:
    """The point nearest to y in the affine space of the marked corners."""
    first = jnp.argmax(on_face)
    base = corners[first]
    face = jnp.where(on_face[:, None], corners, base)
    axes = simplex.frame(face[(first + jnp.arange(len(face))) % len(face)]).axes
    return base + (dot(axes, y - base)[:, None] * axes).sum(0) if len(axes) else base
