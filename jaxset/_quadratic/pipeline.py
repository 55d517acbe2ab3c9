"""The stages that every QP goes through.

    plan -> presolve -> propose -> check -> rescue -> postsolve -> derivative

Any order of search may propose a set, and one check judges it. Presolve and postsolve work on a
tile, so they stand `around` the proposal and the rescue, each of which cuts its own tiles.
"""

import functools
from typing import Any

import jax
from jax import Array, lax

from jaxset._affine import setup, weighted
from jaxset._batch import tiles
from jaxset._batch.eager import is_on_host
from jaxset._batch.settings import compiled, standard_promotion
from jaxset._batch.sharding import keeping_shards, mesh_of
from jaxset._batch.staging import staged
from jaxset._derivative import rule
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import Job, Method, Outcome, as_solution, outcome_like
from jaxset._problem.plan import is_long, plan_for, require_a_table
from jaxset._problem.presolve import around
from jaxset._quadratic import gram
from jaxset._quadratic.dual import DUAL, HEAD_START
from jaxset._quadratic.finish import finish
from jaxset._quadratic.propose import GREEDY, LAYERS, PIVOTING, SPLITTING, propose
from jaxset._quadratic.rescue.driver import rescue
from jaxset._search import survivors
from jaxset._solution import OPEN, Solution, Status

_ORDERS = dict(layers=LAYERS, greedy=GREEDY, block=PIVOTING, dual=DUAL)


def _stages(job: Job, rank: int) -> Outcome:
    batch, is_warm = tiles.batch_shape(job, rank), job.start is not None
    plan = plan_for(job.problem, job.method, rank, tiles.batch_size(job, rank), is_warm)
    order = SPLITTING if plan.black_box == "shared" else _ORDERS.get(plan.order or "")
    if plan.rescue == "interior":
        prepare: Any = weighted.prepare
        kernel = functools.partial(around, finish, None, True)
    else:
        job, prepare = job._replace(problem=job.problem.written_out()), setup.prepare_any
        kernel = functools.partial(around, rescue, bool(order and order.hands_on), True)

    def factors() -> Any:
        needs_G = plan.rescue == "interior" or job.problem.P is not None  # for the units
        return setup.shared_factors(prepare, job, needs_G, rank, plan.rescue_width)

    if order is None:
        return tiles.map_tiles(kernel, (job._replace(factors=factors()), None), rank, plan.width)
    blank = tiles.filled(outcome_like(job.problem), batch)
    most = job.max_steps.clip(max=HEAD_START) if order is DUAL and plan.rescue else job.max_steps
    outcome = propose(order, job._replace(max_steps=most), rank, plan.width)
    certificate = blank.certificate if order.has_rescue else outcome.certificate
    outcome = outcome._replace(certificate=certificate, ray=blank.ray)
    if plan.rescue is None:
        return outcome
    left = (outcome.status == OPEN) | (outcome.status >= int(Status.MAX_STEPS))
    job = job._replace(factors=None)  # a rescue is rare, so its factors wait until then
    job = job._replace(factors=tiles.only_if(left, factors))
    return tiles.update_where(kernel, job, left, outcome, plan.rescue_width)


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
