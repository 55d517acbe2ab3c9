"""The verbs on a polyhedron: read the arguments into the one form, and run the pipeline.

Reading is compiled apart from the search, which outside `jit` then serves every batch size.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch.settings import compiled, standard_promotion
from jaxset._batch.tiles import each
from jaxset._problem.arguments import Argument, Blocks, assemble, shaped_like
from jaxset._problem.form import Problem
from jaxset._problem.options import Options, job_of
from jaxset._problem.outcome import Job, Method
from jaxset._problem.plan import is_long, require_a_table
from jaxset._quadratic import gram, pipeline
from jaxset._quadratic.inner import Inner, lowered, with_inner
from jaxset._solution import Solution


@compiled
def _read(point: Argument, blocks: Blocks, P: Argument | None, options: Options) -> Job:
    problem = assemble(point, blocks, P)
    return job_of(problem if P else problem._replace(q=-problem.q), options, point.is_tree)


_shaped_like = jax.jit(shaped_like)


def solve_qp(P: Argument | None, point: Argument, blocks: Blocks, options: Options) -> Solution:
    """Without P, the point is projected."""
    solution = pipeline.solve(_read(point, blocks, P, options), options.smoothing)
    return _shaped_like(point, solution) if point.is_tree else solution


@standard_promotion
def project_by(inner: Inner, y: Argument, blocks: Blocks, options: Options) -> Solution:
    job = _read(y, blocks, None, options)
    problem = job.problem
    if is_long(problem, Method("auto")) and not problem.layout.bounds:
        problem = problem._replace(C=lowered(inner, y, problem.C), normals=problem.C)
        return _shaped_like(y, pipeline.solve(job._replace(problem=problem), options.smoothing))
    require_a_table(problem)
    quadratic = with_inner(inner, y, problem)
    solution = pipeline.solve(job._replace(problem=quadratic), options.smoothing)
    return _shaped_like(y, _with_distance(-problem.q, quadratic, solution))


@compiled
def _with_distance(y: Array, quadratic: Problem, solution: Solution) -> Solution:
    """The constant that the quadratic lacks gives the derivatives of the value.

    Adding it cancels digits, so the value itself is computed from x - y.
    """

    def value(y: Array, quadratic: Problem, solution: Solution) -> Array:
        centre, gap = jnp.where(solution.ok, y, 0), solution.x - y
        shifted = solution.value + (centre * quadratic.curved(centre)).sum() / 2
        eq, count = quadratic.layout.eq, quadratic.layout.count
        held = jnp.pad(solution.active.ineq, (eq, count - eq - len(solution.active.ineq)))
        exact = (gap * quadratic.curved(gap)).sum() / 2 + quadratic.penalties(solution.x, held)
        return lax.stop_gradient(exact) + (shifted - lax.stop_gradient(shifted))

    return dataclasses.replace(solution, value=each(value, y.ndim - 1, y, quadratic, solution))


def project_gram(matrix: Argument, excess: Argument, options: Options) -> Solution:
    job, weight = gram.read(matrix, excess, options)
    return gram.as_projection(pipeline.solve(job, options.smoothing), weight)
