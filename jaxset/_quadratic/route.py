"""The verbs on a polyhedron: read the arguments into the one form, and run the pipeline.

Reading is compiled apart from the search, which outside `jit` then serves every batch size.
"""

import jax

from jaxset._batch.settings import compiled, standard_promotion
from jaxset._problem.arguments import Argument, Blocks, assemble, shaped_like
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
        C = tuple(lowered(inner, y, block) for block in problem.C)
        problem = problem._replace(C=C, normals=problem.C)
    else:
        require_a_table(problem)
        problem = with_inner(inner, y, problem)
    return _shaped_like(y, pipeline.solve(job._replace(problem=problem), options.smoothing))


def project_gram(matrix: Argument, excess: Argument, options: Options) -> Solution:
    job, weight = gram.read(matrix, excess, options)
    return gram.as_projection(pipeline.solve(job, options.smoothing), weight)
