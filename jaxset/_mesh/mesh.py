"""The arrays that describe a mesh, and how they are built from a caller's."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._mesh import hierarchy, repair, topology
from jaxset._mesh.orientation import orient
from jaxset._problem.arrays import as_array, is_typed, plain

MOST_DIMENSIONS = 8
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Mesh:
    """Only `vertices` holds positions, so that moving them leaves nothing stale."""

    vertices: Array
    facets: Array  # ascending vertex indices, in the hierarchy's order
    signs: Array  # that turn the normals outward; 2 where two bodies share a facet, 0 on a surface
    labels: Array  # each facet's place among the caller's faces
    twins: Array  # as in `topology.Ridges`
    lattice: Any  # a `topology.Lattice` of JAX arrays
    closed: bool = dataclasses.field(metadata=_STATIC)
    manifold: bool = dataclasses.field(metadata=_STATIC)  # every ridge joins two facets
    widest_star: int = dataclasses.field(metadata=_STATIC)  # the most facets at one vertex
    is_typed: bool = dataclasses.field(metadata=_STATIC)
    negated = False

    @property
    def corners(self) -> Array:
        return self.vertices[self.facets]

    def typed(self) -> list[Array]:
        return [self.vertices] if self.is_typed else []

    def extent(self) -> tuple[Array, Array]:
        corners = self.corners
        return corners.min((0, 1)), corners.max((0, 1))

    def size(self) -> Array:
        low, high = self.extent()
        return (high - low).max()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Outside(Mesh):
    """The solid on the other side. JAX's caches tell dataclasses apart by fields, not by class."""

    negated: bool = dataclasses.field(default=True, metadata=_STATIC)


def concrete(name: str, value: Any) -> np.ndarray:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        raise TypeError(
            f"{name} is traced, but a Solid is built outside jit and grad. Build it once, and move "
            "its vertices with solid.with_vertices(v)."
        )
    return np.asarray(plain(name, value))


def read_points(name: str, value: Any) -> np.ndarray:
    points = concrete(name, value)
    if points.dtype.kind not in "iuf" and not jnp.issubdtype(points.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers, but got dtype {points.dtype}.")
    if points.ndim != 2 or not 1 <= points.shape[1] <= MOST_DIMENSIONS:
        raise ValueError(
            f"{name} has shape {points.shape}, but needs shape (points, n) with n from 1 to "
            f"{MOST_DIMENSIONS}. In more dimensions, use Solid.union."
        )
    points = points.astype(float)
    (bad,) = np.nonzero(~np.isfinite(points).all(1))
    if len(bad):
        raise ValueError(
            f"{name} must be finite, but {len(bad)} are not; the first is {name}[{bad[0]}] = "
            f"{points[bad[0]]}."
        )
    return points


def _read_faces(value: Any, points: np.ndarray, surface: bool) -> np.ndarray:
    faces, (count, n) = concrete("faces", value), points.shape
    if faces.ndim != 2 or not len(faces) or faces.shape[1] not in range(1 if surface else n, n + 1):
        raise ValueError(
            f"faces has shape {faces.shape}, but needs shape (count, {n}) with at least one row: "
            f"a face in {n} dimensions is a simplex. Split larger faces into simplices."
        )
    if faces.dtype.kind not in "iu":
        raise TypeError(f"faces must hold integer indices, but got dtype {faces.dtype}.")
    if faces.min() < 0 or faces.max() >= count:
        raise ValueError(
            f"faces has an index out of range: they run from {faces.min()} to {faces.max()}, but "
            f"{count} vertices allow 0 to {count - 1}."
        )
    return faces.astype(int)


def _merge_distances(points: np.ndarray, merge_tol: Any) -> list[float]:
    """The distances within which to merge vertices, in the order to try them."""
    size = float(np.linalg.norm(np.ptp(points, axis=0)))
    if merge_tol is not None:
        if not isinstance(merge_tol, numbers.Real) or not 0 <= float(merge_tol) < 1:
            raise ValueError(
                "merge_tol must be a fraction of the mesh's size, from 0 up to 1, but got "
                f"{merge_tol!r}."
            )
        return [float(merge_tol) * size]
    with np.errstate(over="ignore"):
        single = (points.astype(np.float32) == points).all()
    last_bits = 4 * float(np.finfo(np.float32).eps * np.abs(points).max())
    return [1e-9 * size, min(last_bits, 1e-4 * size)] if single else [1e-9 * size]


def _repaired(
    points: np.ndarray, given: np.ndarray, surface: bool, merge_tol: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The faces with their vertices merged, which of them to keep, and those faces' signs."""
    distances, counts = _merge_distances(points[np.unique(given)], merge_tol), []
    given = np.sort(given, 1)
    is_closed = not surface and given.shape[1] > 1 and (topology.ridges(given).counts == 2).all()
    for within in distances:
        merged = repair.merge(points, given, within)
        facets = np.sort(merged, 1)
        if surface:
            kept = topology.classes(facets)[1]
            return facets, kept, np.zeros(len(kept))
        if is_closed:  # the caller's indices tell bodies apart, even where they share an edge
            kept, signs = repair.joined(merged, orient(points, given)[0])
            if len(kept):
                return facets, kept, signs
        kept, open_ridges = repair.close(points, facets, within)
        if len(kept):
            return facets, kept, orient(points, facets[kept])[0]
        counts.append(open_ridges)
    fault = f"has {min(counts)} open edges" if min(counts) else "has no face with any area"
    raise ValueError(
        f"The mesh {fault}, so it encloses nothing. Pass surface=True to use its faces alone, "
        "or raise merge_tol if its vertices nearly meet."
    )


def build(vertices: Any, faces: Any, surface: bool, merge_tol: Any) -> Mesh:
    points = read_points("vertices", vertices)
    merged, kept, signs = _repaired(points, _read_faces(faces, points, surface), surface, merge_tol)
    order = hierarchy.arrange(points[merged[kept]].mean(1))
    kept, signs = kept[order], signs[order]
    facets = merged[kept]
    ridges = topology.ridges(facets)
    indices: dict[str, Any] = dict(facets=facets, signs=signs, labels=kept, twins=ridges.twins)
    indices |= dict(lattice=topology.lattice(facets))
    return Mesh(
        as_array("vertices", vertices if is_typed(vertices) else points),
        **jax.tree.map(lambda a: jnp.asarray(a.astype(np.int32)), indices),
        closed=not surface,
        manifold=bool((ridges.counts == 2).all()),
        widest_star=int(np.bincount(facets.ravel()).max()),
        is_typed=is_typed(vertices),
    )
