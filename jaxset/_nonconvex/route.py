"""The verbs on a solid, compiled."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._batch.settings import compiled, standard_promotion
from jaxset._batch.sharding import keeping_shards
from jaxset._mesh.mesh import Mesh
from jaxset._nonconvex import meshes, unions
from jaxset._nonconvex.answers import as_solution
from jaxset._nonconvex.goals import Goal
from jaxset._nonconvex.queries import Shape, match, over_batch
from jaxset._problem.arguments import Argument, shaped_like
from jaxset._problem.arrays import check_trailing
from jaxset._problem.options import Options
from jaxset._smooth.task import Task, choose_black_box
from jaxset._solution import Solution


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
