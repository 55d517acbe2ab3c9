"""The stages that every QP goes through.

    plan -> presolve -> search -> check -> fallback -> postsolve -> derivative

Any search may propose a set, and one check judges it. Presolve and postsolve work on a tile, so the
search and the fallback, which cut their own tiles, each run between them.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import eager, notices, tiles
from jaxset._batch.program import Kept, Unfinished
from jaxset._batch.settings import compiled, standard_promotion
from jaxset._batch.sharding import keeping_shards, mesh_of
from jaxset._batch.staging import staged
from jaxset._batch.tuning import platform
from jaxset._derivative import rule
from jaxset._kkt import regularised, setup
from jaxset._problem.form import Problem
from jaxset._problem.outcome import Job, Outcome, kept_of, outcome_like, restored
from jaxset._problem.plan import Plan, Search, is_long, plan_for, require_a_table
from jaxset._problem.precision import with_float64
from jaxset._quadratic import driver, fallback, gram
from jaxset._quadratic.dual import DUAL, HEAD_START
from jaxset._search import survivors
from jaxset._solution import OPEN, Solution, Status, per_problem

_ENGINES = {
    Search.LAYERS: driver.LAYERS,
    Search.GREEDY: driver.GREEDY,
    Search.TABLEAU: driver.TABLEAU,
    Search.SPLITTING: driver.SPLITTING,
    Search.DUAL: DUAL,
    Search.SIMPLEX: driver.SIMPLEX,
}


def _plan(job: Job, rank: int) -> Plan:
    is_warm = job.start is not None
    return plan_for(job.problem, job.method, rank, tiles.batch_size(job, rank), is_warm)


def _with_fallback(job: Job, rank: int, outcome: Outcome, left: Array) -> Outcome:
    width = _plan(job, rank).interior_width
    left = left if job.wanted is None else left & job.wanted
    job = job._replace(factors=None)  # the fallback is rare, so its factors wait until then
    factors = functools.partial(setup.shared_factors, regularised.prepare, job, True, rank, width)
    with with_float64():
        known = job._replace(factors=tiles.only_if(left, factors))
        return tiles.update_where(fallback.on_tile, known, left, outcome, width)


def _stages(job: Job, rank: int) -> Outcome:
    plan = _plan(job, rank)
    width = plan.interior_width
    notices.uses(*plan.names())
    if plan.search is None:
        with with_float64():
            factors = setup.shared_factors(regularised.prepare, job, True, rank, width)
            known = job._replace(factors=factors)
            return tiles.map_tiles(fallback.on_tile, (known, None), rank, width, job.wanted)
    engine = _ENGINES[plan.search]
    blank = tiles.filled(outcome_like(job.problem), tiles.batch_shape(job, rank))
    most = job.max_steps.clip(max=HEAD_START) if engine is DUAL and width else job.max_steps
    outcome = driver.propose(engine, job._replace(max_steps=most), rank, plan.width)
    certificate = outcome.certificate if engine.is_last else blank.certificate
    outcome = outcome._replace(certificate=certificate, ray=blank.ray)
    if not width:
        return outcome
    left = (outcome.status == OPEN) | (outcome.status >= int(Status.MAX_STEPS))
    if not platform().has_fallback:
        return outcome._replace(status=jnp.where(left, OPEN, outcome.status))
    return _with_fallback(job, rank, outcome, left)


def _finished(inputs: tuple[Job, Kept], rank: int) -> Outcome:
    """No certificate is kept, so a wanted problem that has one is solved again."""
    job, kept = inputs
    outcome = restored(kept, job.problem)
    return _with_fallback(job, rank, outcome, ~outcome.ok)


def search(job: Job) -> Outcome:
    """The outcomes of a batch with its axes in front. They have no derivatives."""
    problem = job.problem
    if not is_long(problem, job.method):
        require_a_table(problem)
        if job.method == "layers":
            survivors.check_size(problem.q.shape[-1], problem.layout.inequalities)
    return staged(_stages, job, problem.q.ndim - 1, outcome_like(problem))


@compiled
def _with_derivatives(job: Job, found: Outcome, smoothing: Any) -> Solution:
    problem, rank = job.problem, job.problem.q.ndim - 1
    by_gram = problem.normals or (smoothing is not None and not problem.layout.bounds)
    attach: Any = functools.partial(rule.attach, constants=job.factors)
    attach = gram.attach if by_gram and is_long(problem, job.method) else attach
    one = functools.partial(attach, smoothing=smoothing, method=job.method)
    values = tiles.each(Problem.value, rank, lax.stop_gradient(problem), found.point)
    return tiles.each(one, rank, problem, found, values)


@standard_promotion
def _solve(job: Job, smoothing: Any) -> Solution:
    return _with_derivatives(job, search(job), smoothing)


def solve_chunk(
    wanted: Array, kept: Kept | None, job: Job, smoothing: Any
) -> tuple[Solution, Kept]:
    """The solutions outside `jit`, as a `Program` calls for them."""
    _require_smoothable(job, smoothing)
    job = job._replace(wanted=per_problem(wanted, job.tol))
    if kept is None:
        found = search(job)
    elif isinstance(kept, Unfinished):
        found = staged(_finished, (job, kept), job.tol.ndim, outcome_like(job.problem))
    else:
        return _with_derivatives(job, restored(kept, job.problem), smoothing), kept
    return _with_derivatives(job, found, None), kept_of(found)


def _require_smoothable(job: Job, smoothing: Any) -> None:
    if smoothing is not None and job.problem.layout.bounds:
        require_a_table(job.problem)


@compiled
def _solve_on_a_mesh(job: Job, smoothing: Any) -> Solution:
    return keeping_shards(_solve, job.problem, job.problem.q.ndim - 1, job, smoothing)


def solve(job: Job, smoothing: Any) -> Solution:
    """The solutions in flat arrays, with their derivatives."""
    _require_smoothable(job, smoothing)
    if not mesh_of(job).empty:
        return _solve_on_a_mesh(job, smoothing)
    if eager.is_compiling():
        return _solve(job, smoothing)
    smoothing = None if smoothing is None else jnp.asarray(smoothing, job.tol.dtype)
    # A batch of one does not show what a larger one would share.
    rank = job.tol.ndim if tiles.batch_size(job, job.tol.ndim) != 1 else 0
    ranks = [rank] * len(jax.tree.leaves(job)) + [0] * (smoothing is not None)
    return eager.call(solve_chunk, (job, smoothing), ranks)
