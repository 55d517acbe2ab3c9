"""The verbs on a solid, compiled."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._batch.settings import standard_promotion
from jaxset._batch.sharding import keeping_shards
from jaxset._mesh.mesh import Mesh
from jaxset._nonconvex import meshes, unions
from jaxset._nonconvex.answers import as_solution
from jaxset._nonconvex.goals import Distance, Function, Goal, Quadratic
from jaxset._nonconvex.queries import Shape, match, over_batch
from jaxset._problem.arguments import Argument, shaped_like
from jaxset._problem.arrays import check_trailing
from jaxset._problem.form import Problem
from jaxset._problem.options import Options
from jaxset._smooth.task import Task, choose_black_box
from jaxset._solution import Solution


def _solve(
    goal: Goal, region: Mesh | Problem, negated: bool, options: Options, count: int | None = None
) -> Solution:
    if isinstance(region, Mesh):
        answer = meshes.solve(goal, region, negated, options, count)
    else:
        answer = unions.solve(goal, region, negated, options, count)
    return as_solution(jax.tree.map(lambda a: a[0], answer) if count is None else answer)


@functools.partial(jax.jit, static_argnames="negated")
@standard_promotion
def project(
    point: Argument, shape: Shape, negated: bool, options: Options, M: Array | None = None
) -> Solution:
    """`M` is the matrix of an inner product."""
    region, y = match(shape, point)

    def one(shared: tuple[Any, Options, Array | None], y: Array) -> Solution:
        region, options, M = shared
        goal = Distance(y) if M is None else Quadratic(y, M, jnp.zeros_like(y))
        return _solve(goal, region, negated, options)

    return shaped_like(point, over_batch(one, (region, options, M), {"y": (y, 1)}))


@functools.partial(jax.jit, static_argnames="negated")
@standard_promotion
def solve_qp(
    matrix: Argument, point: Argument, shape: Shape, negated: bool, options: Options
) -> Solution:
    region, q = match(shape, point, *matrix.typed())
    P = matrix.flat(q.dtype)
    check_trailing("P", P, q.shape[-1:] * 2, "to match q")

    def one(shared: tuple[Any, Options], P: Array, q: Array) -> Solution:
        region, options = shared
        return _solve(Quadratic(jnp.zeros_like(q), P / 2 + P.T / 2, q), region, negated, options)

    return over_batch(one, (region, options), {"P": (P, 2), "q": (q, 1)})


@functools.partial(jax.jit, static_argnames=("negated", "count"))
@standard_promotion
def minimize(
    task: Task, shape: Shape, negated: bool, options: Options, count: int | None = None
) -> Solution:
    region, x = match(shape, task.start)
    goal = Function(choose_black_box(task, x))

    def one(goal: Goal, region: Any, options: Options) -> Solution:
        return _solve(goal, region, negated, options, count)

    return shaped_like(task.start, keeping_shards(one, x, 0, goal, region, options))
