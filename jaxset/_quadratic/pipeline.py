"""The stages that every QP goes through.

    plan -> presolve -> search -> check -> fallback -> postsolve -> derivative

Any search may propose a set, and one check judges it. Presolve and postsolve work on a tile, so the
search and the fallback, which cut their own tiles, each run between them.
"""

import functools
from typing import Any

import jax
from jax import Array, lax

from jaxset._batch import tiles
from jaxset._batch.eager import is_on_host
from jaxset._batch.settings import compiled, standard_promotion
from jaxset._batch.sharding import keeping_shards, mesh_of
from jaxset._batch.staging import staged
from jaxset._derivative import rule
from jaxset._kkt import regularised, setup
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import Job, Method, Outcome, as_solution, outcome_like
from jaxset._problem.plan import Search, is_long, plan_for, require_a_table
from jaxset._problem.precision import with_float64
from jaxset._quadratic import driver, fallback, gram
from jaxset._quadratic.dual import DUAL, HEAD_START
from jaxset._search import survivors
from jaxset._solution import OPEN, Solution, Status

_ENGINES = {
    Search.LAYERS: driver.LAYERS,
    Search.GREEDY: driver.GREEDY,
    Search.TABLEAU: driver.TABLEAU,
    Search.SPLITTING: driver.SPLITTING,
    Search.DUAL: DUAL,
    Search.SIMPLEX: driver.SIMPLEX,
}
_FALLBACK = functools.partial(fallback.on_tile)


def _stages(job: Job, rank: int) -> Outcome:
    is_warm = job.start is not None
    plan = plan_for(job.problem, job.method, rank, tiles.batch_size(job, rank), is_warm)
    width = plan.interior_width

    def factors() -> Any:
        return setup.shared_factors(regularised.prepare, job, True, rank, width)

    if plan.search is None:
        with with_float64():
            return tiles.map_tiles(_FALLBACK, (job._replace(factors=factors()), None), rank, width)
    engine = _ENGINES[plan.search]
    blank = tiles.filled(outcome_like(job.problem), tiles.batch_shape(job, rank))
    most = job.max_steps.clip(max=HEAD_START) if engine is DUAL and width else job.max_steps
    outcome = driver.propose(engine, job._replace(max_steps=most), rank, plan.width)
    certificate = outcome.certificate if engine.is_last else blank.certificate
    outcome = outcome._replace(certificate=certificate, ray=blank.ray)
    if not width:
        return outcome
    left = (outcome.status == OPEN) | (outcome.status >= int(Status.MAX_STEPS))
    job = job._replace(factors=None)  # the fallback is rare, so its factors wait until then
    with with_float64():
        known = job._replace(factors=tiles.only_if(left, factors))
        return tiles.update_where(_FALLBACK, known, left, outcome, width)


def search(job: Job) -> Outcome:
    """The outcomes of a batch with its axes in front. They have no derivatives."""
    problem = job.problem
    if not is_long(problem, job.method):
        require_a_table(problem)
        if job.method == "layers":
            survivors.check_size(problem.q.shape[-1], problem.layout.inequalities)
    return staged(_stages, job, problem.q.ndim - 1, outcome_like(problem), in_chunks=True)


@compiled
def _values(problem: Problem, point: Point) -> Array:
    return tiles.each(Problem.value, problem.q.ndim - 1, lax.stop_gradient(problem), point)


@compiled
def _with_derivatives(
    problem: Problem, found: Outcome, smoothing: Any, method: Method, constants: Any
) -> Solution:
    by_gram = problem.normals or (smoothing is not None and not problem.layout.bounds)
    attach: Any = functools.partial(rule.attach, constants=constants)
    attach = gram.attach if by_gram and is_long(problem, method) else attach
    one = functools.partial(attach, smoothing=smoothing, method=method)
    return tiles.each(one, problem.q.ndim - 1, problem, found, _values(problem, found.point))


@standard_promotion
def _solve(job: Job, smoothing: Any, known: Outcome | None = None) -> Solution:
    if smoothing is not None and job.problem.layout.bounds:
        require_a_table(job.problem)
    problem, found = job.problem, known or search(job)
    if problem.q.ndim == 1 or not is_on_host((problem, found)):
        return _with_derivatives(problem, found, smoothing, job.method, job.factors)
    # No derivative is being taken, and NumPy compiles nothing for a new batch size.
    solution = as_solution(problem.layout, jax.device_get(found), _values(problem, found.point))
    return jax.device_put(solution, found.x.sharding if found.x.committed else None)


@compiled
def _solve_on_a_mesh(job: Job, smoothing: Any) -> Solution:
    return keeping_shards(_solve, job.problem, job.problem.q.ndim - 1, job, smoothing)


def solve(job: Job, smoothing: Any, known: Outcome | None = None) -> Solution:
    """The solutions in flat arrays, with their derivatives. `known` is what `search` has found."""
    if known or mesh_of(job).empty:
        return _solve(job, smoothing, known)
    return _solve_on_a_mesh(job, smoothing)
