"""Whether a solid contains points, and how far they are from its boundary."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch.algebra import apply
from jaxset._batch.settings import standard_promotion
from jaxset._batch.staging import shaped
from jaxset._batch.tiles import each_problem
from jaxset._mesh import locate
from jaxset._mesh.mesh import Mesh
from jaxset._nonconvex import unions
from jaxset._nonconvex.goals import Distance
from jaxset._nonconvex.queries import Shape, match, over_batch
from jaxset._problem.arguments import Argument
from jaxset._problem.form import Problem
from jaxset._problem.options import Options
from jaxset._solution import Status


@functools.partial(jax.jit, static_argnums=1)
@standard_promotion
def contains(shape: Shape, negated: bool, point: Argument, tol: Array | None) -> Array:
    region, y = lax.stop_gradient(match(shape, point))

    def one(shared: tuple[Mesh | Problem, Array | None], y: Array) -> Array:
        region, tol = shared
        if isinstance(region, Mesh):
            return locate.contains(region, negated, y, tol)
        cells = unions.cells_of(region, negated)
        entries = sum(leaf.size for leaf in jax.tree.leaves(cells))
        return each_problem(
            lambda inputs: unions.holds(*inputs).any(1).all(),
            (cells, y, tol),
            shaped(bool),
            entries,
        )

    return over_batch(one, (region, tol), {"y": (y, 1)})


def _from_pieces(pieces: Problem, y: Array) -> Array:
    nearest = jax.tree.map(
        lambda a: a[0], unions.solve(Distance(y), pieces, False, Options(), None)
    )
    ok = nearest.status == Status.OPTIMAL
    C, h = unions.half_spaces(jax.tree.map(lambda a: a[nearest.face], pieces))
    y, x = jnp.where(ok, y, 0), jnp.where(ok, nearest.x, 0)
    # Inside a convex piece, and beside a facet, the distance is that from the nearest plane.
    height = jnp.where(h < jnp.inf, apply(C, y) - jnp.where(h < jnp.inf, h, 0), -jnp.inf).max()
    squared = jnp.square(y - x).sum()
    apart = (
        (height > 0) & (squared > (1 + 1e-6 * (y.dtype.itemsize < 8)) * height**2) & (squared > 0)
    )
    distance = jnp.where(apart, jnp.sqrt(jnp.where(apart, squared, 1)), height)
    return jnp.where(ok, distance, jnp.where(nearest.status == Status.INFEASIBLE, jnp.inf, jnp.nan))


@functools.partial(jax.jit, static_argnums=1)
@standard_promotion
def signed_distance(shape: Shape, negated: bool, point: Argument) -> Array:
    region, y = match(shape, point)

    def one(region: Mesh | Problem, y: Array) -> Array:
        return (
            locate.signed_distance(region, y)
            if isinstance(region, Mesh)
            else _from_pieces(region, y)
        )

    distance = over_batch(one, region, {"y": (y, 1)})
    return -distance if negated else distance
