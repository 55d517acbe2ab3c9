"""Which points a closed mesh encloses, by counting the facets that a ray passes through.

Space is sheared so that the ray runs along the last axis. A ray that passes within rounding of a
ridge proves nothing, and its point tries again in another direction.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._mesh import hierarchy, simplex
from jaxset._mesh.mesh import Mesh
from jaxset._problem.tolerances import eps

_DIRECTIONS = 5


def _planes(corners: Array, signs: Array) -> tuple[Array, Array]:
    """Rows and points such that a ray hits a facet if all of row.(y - point) are positive.

    Also gives what a hit adds to the winding number.
    """
    normal = simplex.normal(corners)
    rising = jnp.sign(normal[:, -1])
    rows, points = simplex.walls(corners.at[..., -1].set(0))
    if corners.shape[1] == 1:
        rows, points = rows[:, :0], points[:, :0]
    rows = jnp.concatenate([-(normal * rising[:, None])[:, None], rows], 1)
    points = jnp.concatenate([corners[:, :1], points], 1)
    real = (rows != 0).any(-1).all(-1)
    return jnp.stack([rows, points], 1), jnp.where(real, rising.astype(jnp.int32) * signs, 0)


def _count(
    corners: Array, signs: Array, points: Array, needed: Array, margin: Array
) -> tuple[Array, Array]:
    """Each needed point's winding number, and whether it is in doubt."""
    tree, n = hierarchy.fit(corners), points.shape[1]
    planes, gains = _planes(corners, signs)
    gains = hierarchy.by_leaf(gains)
    gains = jnp.where(jnp.arange(gains.size).reshape(gains.shape) < len(corners), gains, 0)
    planes = hierarchy.by_leaf(planes)

    def packet(y: Array, needed: Array) -> tuple[Array, Array]:
        def bound(low: Array, high: Array) -> Array:
            across = [(low[i] - margin <= y[i]) & (y[i] <= high[i] + margin) for i in range(n - 1)]
            hit = functools.reduce(jnp.logical_and, across, needed & (y[-1] <= high[-1]))
            return jnp.where(hit, 0, jnp.inf).astype(y.dtype)

        def visit(state: tuple[Array, Array], leaf: Array) -> tuple[Array, Array]:
            rows, at = lax.dynamic_index_in_dim(planes, leaf, 0, False)[..., None]
            gain = lax.dynamic_index_in_dim(gains, leaf, 0, False)[:, None]
            ahead, *walls = (
                functools.reduce(jnp.add, (row[i] * (y[i] - point[i]) for i in range(n - (j > 0))))
                for j, (row, point) in enumerate(zip(rows, at, strict=True))
            )
            depth = functools.reduce(jnp.minimum, walls, jnp.full_like(ahead, jnp.inf))
            hits = lanes.unfused(jnp.where((ahead > 0) & (depth > 0), gain, 0))
            grazes = (jnp.abs(depth) <= margin) & (gain != 0)
            return state[0] + lanes.total(hits), state[1] | ~lanes.every(~grazes)

        zero = jnp.zeros_like(y[0], jnp.int32)
        return hierarchy.walk(tree, bound, lambda _: jnp.ones_like(y[0]), visit, (zero, zero > 0))

    return hierarchy.in_packets(packet, points, needed)


def _is_oriented(mesh: Mesh) -> Array:
    """Whether each ridge is crossed as often in one direction as in the other."""
    k = mesh.facets.shape[1]
    ridges = mesh.lattice.faces_of[:, 1 : k + 1]
    turns = mesh.signs[:, None] * (-1) ** np.arange(ridges.shape[1], dtype=np.int32)
    return (jnp.zeros_like(turns, shape=len(mesh.lattice.owners)).at[ridges].add(turns) == 0).all()


def encloses(mesh: Mesh, points: Array, needed: Array | bool = True) -> Array:
    """For points of shape (count, n). One within rounding of the boundary may go either way."""
    (low, high), n = mesh.extent(), points.shape[1]
    slopes = np.random.default_rng(0).uniform(0.03, 0.2, (_DIRECTIONS, n)) * (np.arange(n) < n - 1)
    shears = jnp.asarray(slopes * (-2.0) ** np.arange(_DIRECTIONS)[:, None], points.dtype)
    within = ((low <= points) & (points <= high)).all(1) & needed
    points, corners = jnp.where(within[:, None], points, low) - low, mesh.corners - low

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, winding, needed = state
        shear = shears[turn]
        margin = 8 * eps(points.dtype) * (high - low).max() * (1 + jnp.abs(shear).max())
        moved = (a - a[..., -1:] * shear for a in (corners, points))
        count, doubt = _count(next(moved), mesh.signs, next(moved), needed, margin)
        return turn + 1, jnp.where(needed, count, winding), needed & doubt

    zero = jnp.zeros_like(within, jnp.int32)
    _, winding, _ = lax.while_loop(
        lambda state: (state[0] < _DIRECTIONS) & state[2].any(), attempt, (zero[0], zero, within)
    )
    # Where more than two facets meet, their orientations need not agree, but parity still holds.
    return jnp.where(mesh.manifold or _is_oriented(mesh), winding != 0, winding % 2 == 1)
