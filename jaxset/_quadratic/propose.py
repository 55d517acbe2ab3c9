"""Run an order of search over a batch, and put each of its candidates to the check."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import cholesky, setup, weighted
from jaxset._batch import lanes, tiles
from jaxset._batch.staging import shaped
from jaxset._batch.tuning import platform
from jaxset._problem import check
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import Candidate, Job, Outcome, outcome_like
from jaxset._problem.presolve import Presolved, around
from jaxset._problem.tolerances import underflow_floor
from jaxset._search import greedy, interior, pivoting, splitting, subsets
from jaxset._solution import OPEN, Status


class Order(NamedTuple):
    """An order of search, with its black box. The functions take a tile."""

    prepare: Callable[[Problem], Any]  # factors the matrices, and says whether P is `definite`
    propose: Callable[[Job, Candidate, Array], Candidate]  # from the last, in the marked lanes
    memory_like: Callable[[Problem], Any] | None = None  # if it may have more than one candidate
    passes: int = 1  # above 1, each candidate takes a pass over the problems that are left
    needs_G: bool = True  # whether `prepare` reads it
    hands_on: bool = True  # whether the rescue should go on from its last set
    has_rescue: bool = True  # without one it gets the true costs, and may propose certificates


GREEDY = Order(setup.prepare, greedy.propose, needs_G=False, hands_on=False)
LAYERS = Order(setup.prepare, subsets.propose, needs_G=False)
PIVOTING = Order(cholesky.prepare, pivoting.propose, pivoting.memory_like)
SPLITTING = Order(splitting.prepare, splitting.propose, splitting.memory_like, splitting.PASSES)
INTERIOR = Order(weighted.prepare, interior.propose, interior.memory_like, has_rescue=False)


def _blank(order: Order, problem: Problem, axis: int) -> Outcome:
    """The shapes and dtypes of one problem's outcome, as an order leaves it."""
    like, memory = outcome_like(problem, axis), order.memory_like and order.memory_like(problem)
    certificate = None if order.has_rescue else like.certificate
    ray = like.ray if order is INTERIOR and problem.P is not None else None
    return like._replace(certificate=certificate, ray=ray, memory=(memory, shaped(bool)))


def blank_tile(order: Order, problem: Problem, width: int) -> Outcome:
    return lanes.behind(tiles.filled(_blank(order, problem, 0), (width,)))


def _judged(job: Job, done: Presolved, new: Candidate) -> tuple[Point, dict[Status, Array]]:
    """A candidate's point as it would be returned, and what the check finds proved.

    A ray proves a problem unbounded only if it has a feasible point, which `finish` then seeks.
    """
    problem, point = job.problem, new.point
    if done.has_ray is not None:  # feasibility is settled near the origin, where rows are strict
        doubt = functools.partial(check.is_far, problem, point.x)
        is_far = done.has_ray & lanes.if_any(done.has_ray, doubt, done.has_ray)
        point = point._replace(x=point.x / jnp.where(is_far, lanes.largest(point.x), 1))
    point = lanes.unfused(check.in_range(problem, point))
    # Even a capped cost is large. An order that can refine is asked to take its rounding out.
    masked = False if done.extra is None else ~lanes.every(done.extra == 0)
    found = check.residuals(problem, point, jnp.where(masked & new.hopeful, job.tol / 4, job.tol))
    if job.unit is not None:
        least = underflow_floor(point.x.dtype)
        found = found._replace(
            excess=found.excess.widened(least), balance=found.balance.widened(least)
        )
    excess, weights, gap = found.excess, new.certificate, jnp.zeros_like(point.x[0])
    if weights is not None:
        gap = lanes.if_any(weights != 0, lambda: check.conflict(problem, weights, point.x), gap)
    floor = check.floor(problem, point.x, job.tol, job.unit, gap > 0)
    if new.needs_floor is not None:
        found = found._replace(excess=excess.widened(jnp.where(new.needs_floor, floor, 0)))
    optimal = check.is_optimal(point, found) & done.keeps_masks(problem, point)
    if new.ray is not None and problem.has_a_matrix:
        optimal &= ~check.hides_a_ray(problem, point)
    if done.has_ray is not None and new.ray is not None:

        def is_feasible() -> Array:
            return check.is_feasible(problem, check.primal(problem, point.x, job.tol))

        optimal |= done.has_ray & lanes.if_any(done.has_ray, is_feasible, optimal)
    proofs = {Status.OPTIMAL: optimal & (new.stats.steps <= job.max_steps)}
    if weights is not None:
        proofs[Status.INFEASIBLE] = check.is_beyond_doubt(gap, weights, excess.allowed + floor)
    if new.ray is not None:
        is_ray = functools.partial(check.is_ray, problem, new.ray)
        proofs[Status.UNBOUNDED] = lanes.if_any(new.ray != 0, is_ray, optimal & False)
    return point, proofs


def on_tile(order: Order, job: Job, done: Presolved, last: Outcome | None) -> Outcome:
    job = job._replace(factors=job.factors or order.prepare(job.problem))
    last = last or blank_tile(order, job.problem, len(done.status))
    is_looped = order.memory_like is not None and order.passes == 1

    def attempt(state: tuple[Array, Candidate]) -> tuple[Array, Candidate]:
        status, live = state[0], state[1].hopeful
        new = order.propose(job, state[1], live)
        point, proofs = _judged(job, done, new)
        status = check.status_of(status, {kind: live & proof for kind, proof in proofs.items()})
        if new.memory is not None:  # the order goes on from the point as it made it
            point = lanes.choose(status == OPEN, new.point, point)
        hopeful = live & (status == OPEN) & new.hopeful
        new = new._replace(point=point, hopeful=hopeful, needs_floor=None)
        return status, lanes.choose(live, new, state[1]) if is_looped else new

    point = last.point._replace(sides=last.point.sides.astype(last.x.dtype))
    hopeful = (done.status == OPEN) & job.factors.definite
    first = Candidate(point, last.stats, last.memory[0], hopeful, last.certificate, last.ray)
    state = done.status, first
    if is_looped:
        status, found = lax.while_loop(lambda s: lanes.some(s[1].hopeful), attempt, state)
    else:
        status, found = attempt(state)
    if order.has_rescue:  # which writes out the certificate
        status = jnp.where(status == Status.INFEASIBLE, OPEN, status)
    else:
        status = check.given_up(status, job.factors.definite, found.stats.steps >= job.max_steps)
    memory = (found.memory, found.hopeful) if order.passes > 1 else None
    return Outcome(found.point, status, found.stats, found.certificate, found.ray, memory)


def propose(order: Order, job: Job, rank: int, width: int) -> Outcome:
    """The outcomes, with an open status where the order has failed, and with no rays."""
    kernel = functools.partial(around, on_tile, order, not order.has_rescue)
    job = job._replace(factors=setup.shared_factors(order.prepare, job, order.needs_G, rank, width))
    if order.passes == 1:
        return tiles.map_tiles(kernel, (job, None), rank, width)

    def one_pass(last: Outcome) -> Outcome:
        return tiles.update_where(kernel, job, last.memory[1], last, width, is_rare=False)

    blank = tiles.filled(_blank(order, job.problem, -1), tiles.batch_shape(job, rank))
    memory = blank.memory[0], blank.memory[1] | job.factors.definite
    first = blank._replace(status=blank.status + OPEN, memory=memory)
    # Outside jit the rescue is yet to be compiled, which a few more passes usually spare.
    passes = order.passes + (8 if platform().eager else 0)
    return tiles.repeated(passes, one_pass, first)._replace(memory=None)
