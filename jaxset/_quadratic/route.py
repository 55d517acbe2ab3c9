"""The public functions on a polyhedron: read the arguments into the one form, and run the pipeline.

Reading is compiled apart from the search, which outside `jit` then serves every batch size.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._batch import algebra, tiles
from jaxset._batch.settings import compiled, standard_promotion
from jaxset._batch.sharding import keeping_shards
from jaxset._derivative.rule import finite
from jaxset._problem.arguments import (
    Argument,
    Blocks,
    assemble,
    in_one_kind,
    shaped_like,
    working_dtype,
)
from jaxset._problem.constants import constants_of
from jaxset._problem.form import Problem
from jaxset._problem.options import Options, job_of
from jaxset._problem.outcome import Job, Method
from jaxset._problem.plan import is_long, require_a_table
from jaxset._problem.tolerances import default_tol
from jaxset._quadratic import gram, pipeline
from jaxset._solution import Solution

Inner = Callable[[Any, Any], Array]


@compiled
def read(point: Argument, blocks: Blocks, P: Argument | None, options: Options) -> Job:
    problem = assemble(point, blocks, P, options.method)
    return job_of(problem if P else problem._replace(q=-problem.q), options, point.is_tree)


_shaped_like = jax.jit(shaped_like)


def solve_qp(P: Argument | None, point: Argument, blocks: Blocks, options: Options) -> Solution:
    """Without P, the point is projected."""
    job = read(point, blocks, P, options)
    if not is_long(job.problem, job.method):
        given = {name: blocks.fields.get(name) for name in "AG"} | {"P": P and P.value}
        job = job._replace(factors=constants_of(given, job.problem))
    solution = pipeline.solve(job, options.smoothing)
    return _shaped_like(point, solution) if point.is_tree else solution


@compiled
def read_lp(c: Argument, blocks: Blocks, options: Options) -> Job:
    problem = assemble(c, blocks, method="interior").linear()
    return job_of(in_one_kind(problem, options.method), options)


def solve_lp(c: Argument, blocks: Blocks, options: Options) -> Solution:
    return pipeline.solve(read_lp(c, blocks, options), options.smoothing)


def _lowered(inner: Inner, point: Argument, vectors: Array) -> Array:
    """Mu for each vector u, where inner(u, v) = u'Mv. It is a gradient, so M is never formed."""

    def product(u: Array, v: Array) -> Array:
        result = jnp.asarray(inner(point.unflatten(u), point.unflatten(v)))
        if result.shape != ():
            raise ValueError(
                f"inner must return a scalar for two points, but returned shape {result.shape}."
            )
        return result

    flat = vectors.reshape(-1, vectors.shape[-1])
    with jax.default_matmul_precision("highest"):
        flat = jax.vmap(lambda u: jax.grad(product, 1)(u, jnp.zeros_like(u)))(flat)
    return flat.reshape(vectors.shape)


def matrix_of(inner: Inner, point: Argument, like: Array) -> Array:
    return _lowered(inner, point, jnp.eye(like.shape[-1], dtype=like.dtype))


def _with_inner(inner: Inner, point: Argument, problem: Problem) -> Problem:
    """A projection as a quadratic program."""
    M = matrix_of(inner, point, problem.q)
    M = (M / 2 + M.T / 2).reshape((1,) * (problem.q.ndim - 1) + M.shape)
    # A failed problem's NaN goes in after the products, so that it stays out of M's derivative.
    C = tuple(jnp.where(jnp.isfinite(a), _lowered(inner, point, finite(a)), a) for a in problem.C)
    q = jax.lax.stop_gradient(algebra.apply(M, problem.q))
    return problem._replace(P=M, q=q, C=C, centre=-problem.q)


@standard_promotion
def read_by(inner: Inner, y: Argument, blocks: Blocks, options: Options) -> Job:
    job = read(y, blocks, None, options)
    problem = in_one_kind(job.problem, None)
    if is_long(problem, Method("auto")) and not problem.layout.bounds:
        C = tuple(_lowered(inner, y, block) for block in problem.C)
        problem = problem._replace(C=C, normals=problem.C)
    else:
        require_a_table(problem)
        problem = _with_inner(inner, y, problem)
    return job._replace(problem=problem)


def project_by(inner: Inner, y: Argument, blocks: Blocks, options: Options) -> Solution:
    return _shaped_like(y, pipeline.solve(read_by(inner, y, blocks, options), options.smoothing))


def project_gram(matrix: Argument, excess: Argument, options: Options) -> Solution:
    job, weight = gram.read(matrix, excess, options)
    return gram.as_projection(pipeline.solve(job, options.smoothing), weight)


@compiled
def measure(point: Argument, blocks: Blocks) -> tuple[Array, Array]:
    """A point's violation, and whether rounding explains it."""
    problem = assemble(point, blocks, method="interior")
    dtype, rank = problem.q.dtype, problem.q.ndim - 1
    # Twice the solver's own allowance, in the coarser dtype, covers summing in another order.
    tol = 2 * max(default_tol(dtype), default_tol(working_dtype(point.typed() or [problem.q])))

    def one(problem: Problem) -> tuple[Array, Array]:
        x = problem.q
        excess = problem.violation(problem.C_times(problem.q))
        excess = excess if problem.cap is None else jnp.where(problem.cap < jnp.inf, 0, excess)
        inside = (excess - tol * problem.measured().scales(x) <= 0).all() & jnp.isfinite(x).all()
        worst = jnp.where(excess > 0, excess, 0).max()
        return jnp.where(jnp.isnan(excess).any() | jnp.isnan(x).any(), jnp.nan, worst), inside

    return keeping_shards(lambda problem: tiles.each(one, rank, problem), problem, rank, problem)
