"""The paper's Algorithm 2: test every face of a mesh, one layer of codimension at a time.

A face *fails fast* if the objective is known to fall from the minimiser of its affine space into
the solid. Two things show that without a solve:

- The whole space's minimiser is strictly on the inner side of every facet that meets the face.
- Some surviving ancestor's minimiser is strictly on that ancestor's side of the face: its weights
  on the corners that the face lacks are all positive.

Ridges that are reflex are pruned, since one of their facets always leads downhill. No lower face
is: a vertex among reflex edges can hold the minimum. The black box solves the rest, and a survivor
whose minimiser lies inside it is a *candidate*. Every strict local minimum is one.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxset._affine.space import Space
from jaxset._batch.algebra import dot, size
from jaxset._mesh import locate, simplex
from jaxset._mesh.mesh import Mesh
from jaxset._mesh.topology import subsets
from jaxset._nonconvex.bounds import SPACE, solve_on
from jaxset._nonconvex.goals import Answer, Goal, coincide, is_fatal
from jaxset._problem.tolerances import eps
from jaxset._solution import Stats, Status

_CHUNK = 32


class Faces(NamedTuple):
    """What is known of each face of the lattice."""

    x: Array  # the minimiser of its affine space
    value: Array  # infinite unless it is a candidate
    positive: Array  # a bit for each corner on which x has a positive weight; none if x is unknown
    sure: Array  # whether x is stationary, or lies far away


def _least_weight(dtype: jnp.dtype) -> float:
    """A smaller weight counts as zero, which leaves the point to a smaller face."""
    return eps(dtype) ** 0.6


def _solve(
    goal: Goal, mesh: Mesh, corners: Array, axes: Array
) -> tuple[Array, Array, Array, Array]:
    """The minimiser along `axes` through these corners, its value, and if it is near and sure."""
    rows, centre, n = simplex.normal_space(axes), corners.mean(0), corners.shape[1]
    mix = jnp.diag((rows != 0).any(1).astype(rows.dtype))
    space = Space(jnp.ones(n, bool), centre, rows, dot(rows, centre), None, rows, mix)

    def within(x: Array) -> Array:
        return size(x - centre) <= mesh.size() / eps(x.dtype) ** 0.5

    x = goal.on(space, centre, within)
    value, gradient = goal(x)
    scale = jnp.maximum(size(gradient), size(goal(centre)[1]))
    stationary = size(space.tangent(gradient)) <= _least_weight(x.dtype) * scale
    return x, value, within(x), stationary | (jnp.isfinite(x).all() & ~within(x))


def _on_face(goal: Goal, mesh: Mesh, face: Array) -> Faces:
    indices = mesh.lattice.corners[face]
    corners, own = mesh.vertices[indices], (indices != indices[0]).at[0].set(True)
    axes, duals = simplex.frame(corners)
    x, value, near, sure = _solve(goal, mesh, corners, axes)
    rest = dot(duals, x - corners[0])
    weights = jnp.concatenate([1 - rest.sum(keepdims=True), rest])
    # A face with no area has no weights to speak of. Its own faces stand in for it.
    near &= ((axes != 0).any(1) == own[1:]).all()
    positive = (weights > _least_weight(x.dtype)) & near
    inside = (positive == own).all() & jnp.isfinite(value)
    bits = (positive << jnp.arange(len(own))).sum(dtype=jnp.int32)
    return Faces(x, jnp.where(inside, value, jnp.inf), bits, sure)


def _flagged(mesh: Mesh, flags: Array) -> Array:
    """For flags laid out like `faces_of`, the faces that have one."""
    blank = jnp.zeros_like(flags, jnp.int32, shape=len(mesh.lattice.owners))
    return blank.at[mesh.lattice.faces_of].max(flags.astype(jnp.int32)) > 0


def _ruled_out(mesh: Mesh, x: Array, known: Array) -> Array:
    """The faces that fail fast against the whole space's minimiser x, or are reflex ridges."""
    corners, (count, k) = mesh.corners, mesh.facets.shape
    signs = -locate.outward_signs(mesh) if mesh.negated else locate.outward_signs(mesh)
    normals = simplex.normal(corners) * signs[:, None]
    margin = _least_weight(x.dtype)
    inner = known & (dot(normals, x - corners[:, 0]) < -margin * size(x - corners[:, 0]))
    out = ~_flagged(mesh, jnp.broadcast_to(~inner[:, None], mesh.lattice.faces_of.shape))
    if k == 1:
        return out
    apexes = corners.reshape(count * k, -1)[mesh.twins] - corners[:, :1]
    rise = dot(normals[:, None], apexes) - margin * size(apexes)
    reflex = (mesh.twins >= 0) & (rise > 0) & (normals != 0).any(1)[mesh.twins // k]
    # The ridges follow the whole facet in `subsets`, from the one that lacks the last corner.
    return out | _flagged(mesh, jnp.pad(reflex[:, ::-1], ((0, 0), (1, 2**k - 2 - k))))


def _fail_fast(mesh: Mesh, positive: Array) -> Array:
    faces = subsets(mesh.facets.shape[1])
    if len(faces) == 1:
        return positive < 0
    # For each face of a facet and each of its ancestors, the corners that only the latter has.
    pairs = [
        (i, j, sum(1 << place for place, corner in enumerate(ancestor) if corner not in face))
        for i, face in enumerate(faces)
        for j, ancestor in enumerate(faces)
        if set(face) < set(ancestor)
    ]
    child, ancestor, lacks = np.array(pairs, np.int32).T
    faces_of = mesh.lattice.faces_of
    fails = positive[faces_of[:, ancestor]] & lacks == lacks
    return jnp.zeros_like(positive).at[faces_of[:, child]].max(fails.astype(positive.dtype)) > 0


def search(goal: Goal, mesh: Mesh) -> tuple[Faces, Array, Stats]:
    """All the faces, the whole space's minimiser, and the work done."""
    total, k = mesh.lattice.corners.shape
    n, chunk = mesh.vertices.shape[1], min(_CHUNK, math.isqrt(total) + 1)
    whole, _, near, sure = _solve(goal, mesh, goal.start[None], jnp.eye(n, dtype=goal.start.dtype))
    out = jnp.zeros(total, bool)
    if mesh.closed and mesh.manifold:
        out = _ruled_out(mesh, whole, near)
    sizes = 1 + (mesh.lattice.corners != mesh.lattice.corners[:, :1]).sum(1)

    def layer(depth: Array, state: tuple[Faces, Array]) -> tuple[Faces, Array]:
        faces, solves = state
        survives = (sizes == k - depth) & ~out & ~_fail_fast(mesh, faces.positive)
        (survivors,) = jnp.nonzero(survives, size=total + chunk, fill_value=total)
        count = survives.sum(dtype=jnp.int32)

        def solve(i: Array, faces: Faces) -> Faces:
            some = lax.dynamic_slice_in_dim(survivors, i * chunk, chunk)
            new = jax.vmap(partial(_on_face, goal, mesh))(jnp.where(some < total, some, some[0]))
            return jax.tree.map(lambda a, b: a.at[some].set(b, mode="drop"), faces, new)

        return lax.fori_loop(jnp.int32(0), -(-count // chunk), solve, faces), solves + count

    x = jnp.zeros_like(whole, shape=(total, n))
    first = Faces(x, x[:, 0] + jnp.inf, x[:, 0].astype(jnp.int32), jnp.broadcast_to(sure, total))
    faces, solves = lax.fori_loop(0, k, layer, (first, jnp.ones_like(whole[0], jnp.int32)))
    return faces, whole, Stats(jnp.full_like(solves, k), solves, 1 + total - solves)


def _is_minimum(goal: Goal, mesh: Mesh, face: Array, x: Array) -> Array:
    """Whether no direction from a candidate leads downhill within the solid."""
    meets = (mesh.lattice.faces_of == face).any(1)
    (star,) = jnp.nonzero(meets, size=mesh.widest_star, fill_value=mesh.lattice.owners[face])
    spokes = (mesh.vertices[mesh.facets[star]] - x).reshape(-1, len(x))
    # A little way along, the slope is clear of the weights that were counted as zero.
    share = 4 * _least_weight(x.dtype)
    gradients = jax.vmap(lambda spoke: goal(x + share * spoke)[1])(spokes)
    doubt = size(gradients) * (share * size(spokes) + 4 * eps(x.dtype) * size(x))
    level = ~(dot(gradients, spokes) < -doubt).any()
    if not mesh.closed:
        return level
    # The boundary stays out of the downhill half-space, so all of that is inside or none of it is.
    gradient = goal(x)[1]
    below = x - 4 * locate.rounding_at(mesh, x) * gradient / size(gradient)
    return level & ~locate.contains_lazily(mesh, below, level)


class _Found(NamedTuple):
    values: Array  # of the candidates not yet examined
    points: Array
    facets: Array
    filled: Array


def minima(goal: Goal, mesh: Mesh, count: int) -> Answer:
    """The best of the candidates that are true local minima."""
    known, whole, stats = search(goal, mesh)

    def examine(found: _Found) -> _Found:
        face = jnp.argmin(found.values)
        x = known.x[face]
        used = jnp.arange(count) < found.filled
        new = ~(used & coincide(found.points, x, mesh.size())).any()
        new &= _is_minimum(goal, mesh, face, x)
        place = jnp.where(new, found.filled, count)
        return _Found(
            found.values.at[face].set(jnp.inf),
            found.points.at[place].set(x, mode="drop"),
            found.facets.at[place].set(mesh.lattice.owners[face], mode="drop"),
            found.filled + new,
        )

    inside = locate.contains(mesh, whole)
    points = jnp.broadcast_to(jnp.where(inside, whole, goal.start), (count, len(whole)))
    facets = jnp.full_like(inside, SPACE, jnp.int32, shape=count)
    first = _Found(known.value, points, facets, inside.astype(jnp.int32))
    found = lax.while_loop(
        lambda f: (f.filled < count) & (f.values.min() < jnp.inf), examine, first
    )

    # One more solve, on the whole space, looks for bad data and negative curvature.
    facets = jnp.append(found.facets, SPACE)
    starts = jnp.concatenate([found.points, goal.start[None]])
    solved = jax.vmap(lambda f, x: solve_on(goal, mesh, f, x))(facets, starts)
    x = solved.x[:count]
    status = jnp.where(jnp.arange(count) < found.filled, solved.status[:count], Status.INFEASIBLE)
    status = jnp.where(is_fatal(solved.status[count]), solved.status[count], status)
    stats = jax.tree.map(lambda a: jnp.broadcast_to(a, count), stats)
    return Answer(x, jax.vmap(goal.__call__)(x)[0], status, found.facets, jnp.zeros_like(x), stats)
