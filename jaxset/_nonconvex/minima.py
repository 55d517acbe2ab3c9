"""Pick the true local minima from Algorithm 2's candidates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch.algebra import dot, size
from jaxset._mesh import locate
from jaxset._mesh.mesh import Mesh
from jaxset._nonconvex import faces
from jaxset._nonconvex.answers import Answer, coincide, is_fatal
from jaxset._nonconvex.bounds import SPACE, solve_on
from jaxset._nonconvex.goals import Goal
from jaxset._problem.tolerances import eps
from jaxset._solution import Status


def _is_minimum(goal: Goal, mesh: Mesh, face: Array, x: Array) -> Array:
    """Whether no direction from a candidate leads downhill within the solid."""
    meets = (mesh.lattice.faces_of == face).any(1)
    (star,) = jnp.nonzero(meets, size=mesh.widest_star, fill_value=mesh.lattice.owners[face])
    spokes = (mesh.vertices[mesh.facets[star]] - x).reshape(-1, len(x))
    # A little way along, the slope is clear of the weights that were counted as zero.
    share = 4 * faces.least_weight(x.dtype)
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


def search(goal: Goal, mesh: Mesh, count: int) -> Answer:
    known, whole, stats = faces.search(goal, mesh)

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
