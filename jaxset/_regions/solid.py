"""A polyhedron that need not be convex."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._mesh.mesh import Mesh, Outside, build, read_points
from jaxset._mesh.orientation import orient
from jaxset._nonconvex import route
from jaxset._nonconvex.queries import Shape, Union
from jaxset._problem.arguments import read_point
from jaxset._problem.arrays import as_array, is_typed, plain
from jaxset._regions.pieces import Pieces, read_pieces
from jaxset._regions.polyhedron import Polyhedron, blocks_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solid:
    """A closed set with flat faces, convex or not: an immutable pytree.

    Build it with `from_mesh`, `from_polygon` or `union`. It goes wherever a `Polyhedron` does in
    `project`, `solve_qp` and `minimize`, which then find the global minimum.

    >>> ell = jaxset.Solid.from_polygon([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]])
    >>> solution = jaxset.project([1.75, 1.5], ell)
    >>> print(solution.x, solution.face)
    [1.75 1.  ] 2
    """

    _shape: Mesh | Pieces
    _negated: bool = dataclasses.field(default=False, metadata={"static": True})

    def __post_init__(self) -> None:
        if isinstance(self._shape, Array | np.ndarray | list | Polyhedron):
            raise TypeError(
                "Build a Solid with Solid.from_mesh, Solid.from_polygon or Solid.union."
            )

    def __repr__(self) -> str:
        if isinstance(self._shape, Pieces):
            text = f"union of {len(self._shape.pieces)} pieces"
        else:
            kind = "mesh" if self._shape.closed else "surface"
            text = f"{kind} with faces of shape {np.shape(self._shape.facets)}"
        return f"Solid({'complement of a ' * self._negated}{text})"

    @classmethod
    def from_mesh(
        cls, vertices: Any, faces: Any, *, surface: bool = False, merge_tol: float | None = None
    ) -> "Solid":
        """The solid that a closed mesh encloses. Call it outside `jit`.

        Args:
            vertices: Shape `(count, n)`, with n up to 8. Unused ones are ignored.
            faces: Simplices, as rows of n indices: triangles in 3D. They may be wound either way,
                repeated, or of no area. A body that lies wholly inside another is a cavity.
            surface: Take the faces alone, closed or not, with nothing inside. They may then have
                fewer than n corners, as the segments of a path in space do.
            merge_tol: Vertices nearer than this fraction of the mesh's size are one. The default is
                1e-9, or the last bits of float32 data if it takes that to close the mesh.

        >>> corners = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
        >>> solid = jaxset.Solid.from_mesh(corners, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]])
        >>> print(solid.contains([[0.2, 0.2, 0.2], [1.0, 1.0, 1.0]]))
        [ True False]
        """
        return cls(build(vertices, faces, bool(surface), merge_tol))

    @classmethod
    def from_polygon(cls, shell: Any, holes: Iterable[Any] = ()) -> "Solid":
        """The plane region within the ring `shell` and outside the rings `holes`.

        A ring has shape `(count, 2)`, runs either way, and may repeat its first point at the end.
        Each hole lies inside the shell, and overlaps no other.
        The solid's vertices are the rings' points in order, and face i is the edge from vertex i.

        >>> square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
        >>> frame = jaxset.Solid.from_polygon(3 * square, holes=[square])
        >>> print(frame.signed_distance([[0.0, 0.0], [2.5, 0.0]]))
        [ 1.  -0.5]
        """
        rings = {"shell": shell} | {f"holes[{i}]": hole for i, hole in enumerate(holes)}
        points, edges, before = [], [], 0
        for name, given in rings.items():
            ring = read_points(name, given)
            if ring.shape[1] != 2 or len(ring) < 3 or np.linalg.matrix_rank(ring - ring[0]) < 2:
                raise ValueError(
                    f"{name} has shape {ring.shape}, but needs shape (count, 2), with at least "
                    "three points that are not in line."
                )
            starts = np.arange(len(ring))
            points.append(ring)
            edges.append(before + np.stack([starts, np.roll(starts, -1)], 1))
            before += len(ring)
        typed = [plain("a ring", ring).dtype for ring in rings.values() if is_typed(ring)]
        vertices, faces = np.concatenate(points), np.concatenate(edges)
        in_cavity = orient(vertices, np.sort(faces, 1))[1]
        for name, ring_edges in list(zip(rings, edges, strict=True))[1:]:
            if not in_cavity[ring_edges[0, 0]]:
                raise ValueError(f"{name} must lie inside the shell, and overlap no other hole.")
        vertices = vertices.astype(np.result_type(*typed)) if typed else vertices.tolist()
        return cls.from_mesh(vertices, faces)

    @classmethod
    def union(cls, pieces: Iterable[Polyhedron]) -> "Solid":
        """The union of convex polyhedra, which may overlap or be unbounded. Face i is piece i.

        >>> ends = jaxset.Solid.union([jaxset.Polyhedron(ub=[-1]), jaxset.Polyhedron(lb=[2])])
        >>> print(jaxset.project([1.0], ends).x)
        [2.]
        """
        return cls(read_pieces(pieces))

    def complement(self) -> "Solid":
        """Everything outside, with the boundary. A union's pieces must be bounded and not touch.

        >>> free = jaxset.Solid.from_polygon([[0, 0], [4, 0], [0, 4]]).complement()
        >>> print(jaxset.project([1.0, 0.5], free).x)
        [1. 0.]
        """
        if isinstance(self._shape, Pieces):
            self._shape.require_separate("complement()")
        elif not self._shape.closed:
            raise ValueError("A surface has no inside, and so no complement. Close its mesh first.")
        return Solid(self._shape, not self._negated)

    @property
    def vertices(self) -> Array:
        """The vertices, in the order given. A union has none.

        >>> print(jaxset.Solid.from_polygon([[0, 0], [4, 0], [0, 4]]).vertices[1])
        [4. 0.]
        """
        if isinstance(self._shape, Pieces):
            raise AttributeError("A union has no vertices.")
        return self._shape.vertices

    def with_vertices(self, vertices: Any) -> "Solid":
        """The same faces on moved vertices, of the shape first given. It works inside `jit`.

        Derivatives flow to `vertices`. Of vertices that were merged, only one is read. The faces
        must not come to cross each other.

        >>> wedge = jaxset.Solid.from_polygon([[0, 0], [4, 0], [0, 4]])
        >>> def height(lift):
        ...     moved = wedge.with_vertices(wedge.vertices + jnp.array([[0, 1]]) * lift)
        ...     return moved.signed_distance([1.0, -1.0])
        >>> print(jax.grad(height)(0.0))
        1.0
        """
        if isinstance(self._shape, Pieces):
            raise ValueError("A union has no vertices to move. Build it from moved pieces instead.")
        moved = as_array("vertices", vertices)
        if moved.shape != self.vertices.shape:
            raise ValueError(
                f"vertices has shape {moved.shape}, but needs shape {self.vertices.shape}, as when "
                "the solid was built. Batch solids with jax.vmap."
            )
        mesh = dataclasses.replace(self._shape, vertices=moved, is_typed=is_typed(vertices))
        return Solid(mesh, self._negated)

    def contains(self, y: Any, tol: Any = None) -> Array:
        """Whether each point of `y`, of shape `(..., n)`, is in the solid or on its boundary.

        By default this allows for rounding, and is true of every `OPTIMAL` x. A given `tol` is a
        distance; for a union, from the plane of each row.

        >>> wedge = jaxset.Solid.from_polygon([[0, 0], [4, 0], [0, 4]])
        >>> print(wedge.contains([[2.0, 2.0], [2.0, 2.1]]))
        [ True False]
        """
        tol = None if tol is None else jnp.asarray(tol)
        return route.contains(shape_of(self), read_point("y", y), tol)

    def signed_distance(self, y: Any) -> Array:
        """Each point's distance from the boundary, negative inside. It is differentiable.

        A surface has no inside. A union's pieces must be bounded and not touch. Where a mesh's
        bodies overlap, it is NaN at a point whose nearest face is buried.

        >>> wedge = jaxset.Solid.from_polygon([[0, 0], [4, 0], [0, 4]])
        >>> print(wedge.signed_distance([[1.0, 0.5], [-3.0, -4.0]]))
        [-0.5  5. ]
        """
        if isinstance(self._shape, Pieces):
            self._shape.require_separate("signed_distance()")
        return route.signed_distance(shape_of(self), read_point("y", y))


def shape_of(solid: Solid) -> Shape:
    """What the searches see of a solid."""
    if isinstance(solid._shape, Pieces):
        return Union(tuple(map(blocks_of, solid._shape.pieces)), solid._negated)
    return Outside(**vars(solid._shape)) if solid._negated else solid._shape
