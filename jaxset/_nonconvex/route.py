"""The public functions on a solid, and its `contains` and `signed_distance`, compiled."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch.algebra import apply
from jaxset._batch.settings import compiled, standard_promotion
from jaxset._batch.sharding import keeping_shards
from jaxset._batch.staging import shaped
from jaxset._batch.tiles import each_problem
from jaxset._mesh import locate
from jaxset._mesh.mesh import Mesh
from jaxset._nonconvex import meshes, unions
from jaxset._nonconvex.goals import Goal, as_solution
from jaxset._nonconvex.queries import Shape, Union, match, over_batch
from jaxset._problem.arguments import Argument, shaped_like
from jaxset._problem.arrays import check_trailing
from jaxset._problem.options import Options
from jaxset._smooth.task import Task, choose_black_box
from jaxset._solution import Solution, Status


def _solve(goal: Goal, shape: Shape, options: Options, count: int | None = None) -> Solution:
    goal = goal._replace(options=options._replace(smoothing=None, warm_start=None))
    solve: Any = meshes.solve if isinstance(shape, Mesh) else unions.solve
    answer = solve(goal, shape, options.smoothing, count)
    return as_solution(jax.tree.map(lambda a: a[0], answer) if count is None else answer)


@compiled
def solve_qp(
    P: Argument | None, point: Argument, shape: Shape, options: Options, M: Array | None = None
) -> Solution:
    """Without P, the point is projected, by the inner product whose matrix is M."""

    def one(shared: tuple[Shape, Options, Array | None], q: Array, P: Any = None) -> Solution:
        goal = Goal(q, shared[2]) if P is None else Goal(jnp.zeros_like(q), P / 2 + P.T / 2, q)
        return _solve(goal, *shared[:2])

    shape, q = match(shape, point, *(P.typed() if P else ()))
    if P:
        check_trailing("P", P.value, q.shape[-1:] * 2, "to match q")
    arrays = dict(q=q, P=P.flat(q.dtype)) if P else dict(y=q)
    return shaped_like(point, over_batch(one, (shape, options, M), **arrays))


@functools.partial(jax.jit, static_argnames="count")
@standard_promotion
def minimize(task: Task, shape: Shape, options: Options, count: int | None = None) -> Solution:
    shape, x = match(shape, task.start)
    goal, solve = Goal(x, task=choose_black_box(task, x)), functools.partial(_solve, count=count)
    return shaped_like(task.start, keeping_shards(solve, x, 0, goal, shape, options))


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
