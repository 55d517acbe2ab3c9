"""Choose how a quadratic problem on a polyhedron is solved, and compile it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxset._batch.settings import standard_promotion
from jaxset._batch.sharding import keeping_shards
from jaxset._problem import stacked
from jaxset._problem.arguments import Argument, Blocks, assemble, with_signed_rows
from jaxset._problem.data import Problem
from jaxset._problem.options import Options
from jaxset._quadratic import few_rows
from jaxset._quadratic.dense import check_size, solve_dense
from jaxset._quadratic.inner import Inner, lower_rows, with_inner
from jaxset._solution import Solution


@jax.jit
@standard_promotion
def solve_qp(P: Argument, q: Argument, blocks: Blocks, options: Options) -> Solution:
    problem = assemble(q, blocks, P)
    solution = keeping_shards(solve_dense, problem, problem.q.ndim - 1, problem, options, q)
    return as_written(q, problem, solution)


@jax.jit
@standard_promotion
def project(y: Argument, blocks: Blocks, options: Options) -> Solution:
    problem = assemble(y, blocks)
    problem = problem._replace(q=-problem.q)
    return as_written(
        y, problem, keeping_shards(nearest, problem, problem.q.ndim - 1, problem, options, y)
    )


def nearest(problem: Problem, options: Options, point: Argument) -> Solution:
    """Project -q, in flat arrays."""
    if few_rows.suits(problem, options, has_inner=False):
        return few_rows.project(problem, None, options, point)
    return solve_dense(problem, options, point)


def project_by(inner: Inner, y: Argument, blocks: Blocks, options: Options) -> Solution:
    problem = assemble(y, blocks)
    if few_rows.suits(problem, options, has_inner=True):
        return _project_lowered(y, problem, lower_rows(inner, y, problem), options)
    check_size(problem)
    return _project_in_metric(y, problem, with_inner(inner, y, problem), options)


@jax.jit
@standard_promotion
def _project_lowered(y: Argument, problem: Problem, lowered: Problem, options: Options) -> Solution:
    arguments = lowered._replace(q=-problem.q), problem, options, y
    return as_written(
        y, problem, keeping_shards(few_rows.project, problem, problem.q.ndim - 1, *arguments)
    )


@jax.jit
@standard_promotion
def _project_in_metric(
    y: Argument, problem: Problem, quadratic: Problem, options: Options
) -> Solution:
    solution = keeping_shards(solve_dense, problem, problem.q.ndim - 1, quadratic, options, y)
    assert quadratic.P is not None
    # The constant that the quadratic lacks gives the derivatives. Adding it cancels digits, so the
    # value itself is computed from x - y.
    centre = jnp.where(solution.ok[..., None], problem.q, 0)
    shifted = solution.value + (centre * stacked.apply(quadratic.P, centre)).sum(-1) / 2
    gap = solution.x - problem.q
    value = (gap * stacked.apply(quadratic.P, gap)).sum(-1) / 2 + stacked.penalty_paid(
        quadratic, solution.x, solution.active
    )
    value = lax.stop_gradient(value) + (shifted - lax.stop_gradient(shifted))
    return as_written(y, problem, dataclasses.replace(solution, value=value))


def as_written(point: Argument, problem: Problem, solution: Solution) -> Solution:
    """The solution in the terms of the caller's point and rows."""
    return shaped_like(point, with_signed_rows(problem, solution))


def shaped_like(point: Argument, solution: Solution) -> Solution:
    """Give the point's structure to the fields that have an entry for each coordinate."""

    def bounds(blocks: Any) -> Any:
        return blocks._replace(lb=point.unflatten(blocks.lb), ub=point.unflatten(blocks.ub))

    return dataclasses.replace(
        solution,
        x=point.unflatten(solution.x),
        ray=point.unflatten(solution.ray),
        duals=bounds(solution.duals),
        active=bounds(solution.active),
        certificate=bounds(solution.certificate),
    )
