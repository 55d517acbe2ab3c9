"""The stages that every QP goes through."""

import functools

import jax
import jax.numpy as jnp

from jaxset._affine import setup
from jaxset._batch import lanes, tiles
from jaxset._batch.staging import staged
from jaxset._problem.outcome import Job, Outcome, outcome_like, then
from jaxset._problem.plan import is_long, plan_for, require_a_table
from jaxset._problem.presolve import postsolve
from jaxset._quadratic.dual import DUAL
from jaxset._quadratic.propose import (
    GREEDY,
    LAYERS,
    PIVOTING,
    SPLITTING,
    presolved,
    propose,
)
from jaxset._quadratic.rescue import driver
from jaxset._search import survivors
from jaxset._solution import OPEN, Stats

_ORDERS = {
    ("layers", "table"): LAYERS,
    ("greedy", "table"): GREEDY,
    ("block", "cholesky"): PIVOTING,
    ("block", "shared"): SPLITTING,
    ("dual", "cholesky"): DUAL,
}


def _rescue(resumes: bool, inputs: tuple[Job, Outcome | None]) -> Outcome:
    """Presolve, rescue and postsolve a tile. It may go on from the set that an order reached."""
    (job, last), spent = inputs, None
    if resumes and last is not None:
        usable = (last.stats.steps > 0) & (last.stats.steps <= job.max_steps)
        start = job.start or jax.tree.map(jnp.zeros_like, last.point)
        spent = lanes.choose(usable, last.stats, Stats(0, 1, 0))
        start = lanes.choose(usable, last.point, start)
        job = job._replace(start=start, max_steps=job.max_steps - spent.steps)
    job, done = presolved(job, lanes.width_of(inputs), caps_masks=False)
    job = job._replace(factors=job.factors or setup.prepare_any(job.problem))
    found = driver.solve(job, done.status)
    return postsolve(
        done, found if spent is None else found._replace(stats=then(spent, found.stats.steps))
    )


def _stages(job: Job, rank: int) -> Outcome:
    """Plan, propose, check and rescue. Each tile is presolved on its way in and postsolved after."""
    problem, batch = job.problem, tiles.batch_shape(job, rank)
    plan = plan_for(problem, job.method, rank, tiles.batch_size(job, rank), job.start is not None)

    def factors() -> setup.Setup | None:
        needs_G = problem.P is not None  # for the units
        return setup.shared_factors(setup.prepare_any, job, needs_G, rank, plan.rescue_width)

    if plan.order is None:
        inputs = job._replace(factors=factors()), None
        return tiles.map_tiles(functools.partial(_rescue, False), inputs, rank, plan.width)
    order, blank = _ORDERS[plan.order, plan.black_box], tiles.filled(outcome_like(problem), batch)
    outcome = propose(order, job, rank, plan.width)._replace(ray=blank.ray)
    if not order.has_rescue:
        return outcome
    left, outcome = outcome.status == OPEN, outcome._replace(certificate=blank.certificate)
    job = job._replace(factors=tiles.only_if(left, factors))
    kernel = functools.partial(_rescue, order.hands_on)
    return tiles.update_where(kernel, job, left, outcome, plan.rescue_width)


def solve(job: Job) -> Outcome:
    """The outcomes of a batch with its axes in front. They have no derivatives."""
    problem = job.problem
    if not is_long(problem, job.method):
        require_a_table(problem)
        if job.method == "layers":
            survivors.check_size(problem.q.shape[-1], problem.layout.inequalities)
    return staged(_stages, job, problem.q.ndim - 1, outcome_like(problem), in_chunks=True)
