"""Run an order of search over a batch, and put each of its candidates to the check."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine import cholesky, setup
from jaxset._batch import lanes, tiles
from jaxset._batch.staging import shaped
from jaxset._problem import check
from jaxset._problem.form import Problem
from jaxset._problem.outcome import Candidate, Job, Outcome, outcome_like
from jaxset._problem.presolve import Presolved, postsolve, presolve
from jaxset._problem.tolerances import ordinary_size
from jaxset._search import greedy, pivoting, splitting, subsets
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
SPLITTING = Order(
    splitting.prepare, splitting.propose, splitting.memory_like, splitting.MOST_PASSES
)


def presolved(job: Job, width: int, caps_masks: bool) -> tuple[Job, Presolved]:
    """A tile as the searches see it. The multipliers of a start are only a guess."""
    done, start = presolve(job.problem, job.tol, width, caps_masks), job.start
    if start is not None:
        start = lanes.widen(start._replace(sides=done.problem.usable(start.sides)), width)
    return job._replace(problem=done.problem, start=start), done


def _blank(order: Order, problem: Problem, axis: int) -> tuple[Outcome, Any, Array]:
    """The shapes and dtypes of what `_on_tile` returns for one problem."""
    like = outcome_like(problem, axis)._replace(ray=None)
    like = like._replace(certificate=None) if order.has_rescue else like
    return like, order.memory_like and order.memory_like(problem), shaped(bool)


def _judged(
    job: Job, done: Presolved, status: Array, new: Candidate, live: Array
) -> tuple[Array, Candidate]:
    """The status that a candidate earns in the `live` lanes."""
    problem, point = job.problem, lanes.stored(check.in_range(job.problem, new.point))
    found = check.residuals(problem, point, job.tol)
    optimal = check.is_optimal(point, found) & done.keeps_masks(point)
    proofs = {Status.OPTIMAL: optimal & (new.stats.steps <= job.max_steps)}
    if new.certificate is not None:
        size = jnp.minimum(lanes.largest(point.x), ordinary_size(point.x.dtype))
        allowed = found.excess.allowed + check.leeway(problem, size, job.tol)
        proofs[Status.INFEASIBLE] = lax.cond(
            lanes.some(new.certificate != 0),
            lambda: check.is_farkas(problem, new.certificate, point.x, allowed),
            lambda: jnp.zeros_like(optimal),
        )
    status = check.status_of(status, {kind: live & proof for kind, proof in proofs.items()})
    if new.memory is not None:  # the order goes on from the point as it made it
        point = lanes.choose(status == OPEN, new.point, point)
    return status, new._replace(point=point, hopeful=live & (status == OPEN) & new.hopeful)


def _on_tile(order: Order, inputs: tuple[Job, Any]) -> tuple[Outcome, Any, Array]:
    """Presolve, propose, check and postsolve. Also gives the order's memory, and its hopes."""
    State = tuple[Array, Candidate]
    width = lanes.width_of(inputs)
    job, done = presolved(inputs[0], width, caps_masks=order.has_rescue)
    job = job._replace(factors=job.factors or order.prepare(job.problem))
    blank = lanes.behind(tiles.filled(_blank(order, job.problem, 0), (width,)))
    (point, _, stats, certificate, _), memory, _ = inputs[1] or blank
    point, stats = lanes.widen(
        (point._replace(sides=point.sides.astype(point.x.dtype)), stats), width
    )
    hopeful = (done.status == OPEN) & job.factors.definite

    def attempt(state: State) -> State:
        live = (state[0] == OPEN) & state[1].hopeful
        new = _judged(job, done, state[0], order.propose(job, state[1], live), live)
        return lanes.choose(live, new, state) if loops else new

    state = done.status, Candidate(point, stats, memory, hopeful, certificate)
    loops = order.memory_like is not None and order.passes == 1
    status, last = (
        lax.while_loop(lambda s: lanes.some(s[1].hopeful), attempt, state)
        if loops
        else attempt(state)
    )
    if order.has_rescue:  # which writes out the certificate
        status = jnp.where(status == Status.INFEASIBLE, OPEN, status)
    else:
        status = check.given_up(status, job.factors.definite, last.stats.steps >= job.max_steps)
    outcome = postsolve(done, Outcome(last.point, status, last.stats, last.certificate, None))
    return outcome, last.memory if order.passes > 1 else None, last.hopeful


def propose(order: Order, job: Job, rank: int, width: int) -> Outcome:
    """The outcomes, with an open status where the order has failed, and with no rays."""
    batch, kernel = tiles.batch_shape(job, rank), functools.partial(_on_tile, order)
    factors = setup.shared_factors(order.prepare, job, order.needs_G, rank, width)
    job = job._replace(factors=factors)
    if order.passes == 1:
        return tiles.map_tiles(kernel, (job, None), rank, width)[0]

    def one_pass(state: Any) -> Any:
        return tiles.update_where(kernel, job, state[2], state, width)

    outcome, memory, hopeful = tiles.filled(_blank(order, job.problem, -1), batch)
    first = outcome._replace(status=outcome.status + OPEN), memory, hopeful | factors.definite
    return tiles.repeated(order.passes, one_pass, first)[0]
