"""The verbs on a polyhedron: read the arguments, solve, and give the answer its derivatives.

Reading and finishing are compiled apart from the search. Outside `jit` they are all that a new
batch size compiles.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import algebra
from jaxset._batch.settings import standard_promotion
from jaxset._batch.sharding import keeping_shards, mesh_of
from jaxset._batch.tiles import each
from jaxset._derivative.rule import attach
from jaxset._problem.arguments import Argument, Blocks, assemble, shaped_like
from jaxset._problem.form import Problem
from jaxset._problem.options import Options, job_of
from jaxset._problem.outcome import Job, Method, Outcome
from jaxset._problem.plan import is_long, require_a_table
from jaxset._quadratic import gram, pipeline
from jaxset._quadratic.inner import Inner, lowered, with_inner
from jaxset._solution import Solution


def _value(problem: Problem, outcome: Outcome) -> Array:
    x, multipliers, _ = outcome.point
    value = problem.objective(x)
    if problem.normals:  # x - y is -N'w, and lowering that gives -C'w
        value = -((x + problem.q) * problem._replace(normals=()).force(multipliers)).sum() / 2
    return value + problem.penalties(x, outcome.point.held)


@jax.jit
@standard_promotion
def _finish(problem: Problem, outcome: Outcome, smoothing: Any, method: Method) -> Solution:
    # The rule for rows alone would need n-by-n arrays for these.
    by_gram = is_long(problem, method) and not problem.layout.bounds
    by_gram &= bool(problem.normals) or smoothing is not None

    def one(problem: Problem, outcome: Outcome) -> Solution:
        value = _value(lax.stop_gradient(problem), outcome)
        return (gram.attach if by_gram else attach)(problem, outcome, value, smoothing, method)

    return each(one, problem.q.ndim - 1, problem, outcome)


def _solve(job: Job, smoothing: Any) -> Solution:
    if smoothing is not None and job.problem.layout.bounds:
        require_a_table(job.problem)
    return _finish(job.problem, pipeline.solve(job), smoothing, job.method)


@jax.jit
def _solve_on_a_mesh(job: Job, smoothing: Any) -> Solution:
    return keeping_shards(_solve, job.problem, job.problem.q.ndim - 1, job, smoothing)


def solve(job: Job, smoothing: Any) -> Solution:
    """In flat arrays."""
    return (_solve if mesh_of(job).empty else _solve_on_a_mesh)(job, smoothing)


@jax.jit
@standard_promotion
def _read(point: Argument, blocks: Blocks, P: Argument | None, options: Options) -> Job:
    problem = assemble(point, blocks, P)
    return job_of(problem if P else problem._replace(q=-problem.q), options, point.is_tree)


_shaped_like = jax.jit(shaped_like)


def solve_qp(P: Argument | None, point: Argument, blocks: Blocks, options: Options) -> Solution:
    """Without P, the point is projected."""
    solution = solve(_read(point, blocks, P, options), options.smoothing)
    return _shaped_like(point, solution) if point.is_tree else solution


@standard_promotion
def project_by(inner: Inner, y: Argument, blocks: Blocks, options: Options) -> Solution:
    job = _read(y, blocks, None, options)
    problem = job.problem
    if is_long(problem, Method("auto")) and not problem.layout.bounds:
        problem = problem._replace(C=lowered(inner, y, problem.C), normals=problem.C)
        return _shaped_like(y, solve(job._replace(problem=problem), options.smoothing))
    require_a_table(problem)
    quadratic = with_inner(inner, y, problem)
    solution = solve(job._replace(problem=quadratic), options.smoothing)
    return _shaped_like(y, _with_distance(-problem.q, quadratic, solution))


@jax.jit
@standard_promotion
def _with_distance(y: Array, quadratic: Problem, solution: Solution) -> Solution:
    """The constant that the quadratic lacks gives the derivatives of the value.

    Adding it cancels digits, so the value itself is computed from x - y.
    """

    def value(y: Array, quadratic: Problem, solution: Solution) -> Array:
        centre, gap = jnp.where(solution.ok, y, 0), solution.x - y
        shifted = solution.value + (centre * quadratic.curved(centre)).sum() / 2
        held = algebra.join([solution.duals.eq > 0, solution.active.ineq])
        held = jnp.pad(held, (0, quadratic.layout.count - len(held)))
        exact = (gap * quadratic.curved(gap)).sum() / 2 + quadratic.penalties(solution.x, held)
        return lax.stop_gradient(exact) + (shifted - lax.stop_gradient(shifted))

    return dataclasses.replace(solution, value=each(value, y.ndim - 1, y, quadratic, solution))


def project_gram(matrix: Argument, excess: Argument, options: Options) -> Solution:
    job, weight = gram.read(matrix, excess, options)
    return gram.as_projection(solve(job, options.smoothing), weight)
