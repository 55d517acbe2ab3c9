"""Whether a solid contains points, and how far they are from its boundary."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch.algebra import apply
from jaxset._batch.settings import compiled
from jaxset._batch.staging import shaped
from jaxset._batch.tiles import each_problem
from jaxset._mesh import locate
from jaxset._mesh.mesh import Mesh
from jaxset._nonconvex import unions
from jaxset._nonconvex.goals import Goal
from jaxset._nonconvex.queries import Shape, Union, match, over_batch
from jaxset._problem.arguments import Argument
from jaxset._solution import Status


@compiled
def contains(shape: Shape, point: Argument, tol: Array | None) -> Array:
    def one(shared: tuple[Shape, Array | None], y: Array) -> Array:
        shape, tol = shared
        if isinstance(shape, Mesh):
            return locate.contains(shape, y, tol)
        inputs = unions.cells_of(shape), y, tol
        entries = sum(leaf.size for leaf in jax.tree.leaves(inputs[0]))
        return each_problem(lambda a: unions.holds(*a).any(1).all(), inputs, shaped(bool), entries)

    shape, y = lax.stop_gradient(match(shape, point))
    return over_batch(one, (shape, tol), y=y)


def _from_pieces(union: Union, y: Array) -> Array:
    pieces = union.pieces
    nearest = jax.tree.map(lambda a: a[0], unions.solve(Goal(y), Union(pieces, False), None, None))
    ok = nearest.status == Status.OPTIMAL
    C, h = unions.half_spaces(jax.tree.map(lambda a: a[nearest.face], pieces))
    y, x = jnp.where(ok, y, 0), jnp.where(ok, nearest.x, 0)
    # Inside a convex piece, and beside a facet, the distance is that from the nearest plane.
    height = jnp.where(h < jnp.inf, apply(C, y) - jnp.where(h < jnp.inf, h, 0), -jnp.inf).max()
    squared = jnp.square(y - x).sum()
    apart = (height > 0) & (squared > (1 + 1e-6 * (y.dtype.itemsize < 8)) * height**2)
    distance = jnp.where(apart, jnp.sqrt(jnp.where(apart, squared, 1)), height)
    return jnp.where(ok, distance, jnp.where(nearest.status == Status.INFEASIBLE, jnp.inf, jnp.nan))


@compiled
def signed_distance(shape: Shape, point: Argument) -> Array:
    shape, y = match(shape, point)
    one = locate.signed_distance if isinstance(shape, Mesh) else _from_pieces
    return over_batch(one, shape, y=y) * (-1 if shape.negated else 1)
