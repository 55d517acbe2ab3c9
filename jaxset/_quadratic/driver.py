"""Run a search over a batch, and put each of its candidates to the check."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes, tiles
from jaxset._batch.staging import shaped
from jaxset._batch.tuning import platform
from jaxset._kkt import regularised, setup, table
from jaxset._problem import check
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import Candidate, Job, Outcome, outcome_like
from jaxset._problem.presolve import Presolved, with_presolve
from jaxset._problem.tolerances import eps, underflow_floor
from jaxset._search import greedy, interior, parametric, simplex, splitting, subsets
from jaxset._solution import OPEN, Stats, Status


class Engine(NamedTuple):
    """A search, with its KKT solver. The functions take a tile."""

    prepare: Callable[[Problem], Any]  # factors the matrices, and says whether P is `definite`
    propose: Callable[[Job, Candidate, Array], Candidate]  # from the last, in the marked lanes
    memory_like: Callable[[Problem], Any] | None = None  # if it starts with a memory of zeros
    passes: int = 1  # above 1, each candidate takes a pass over the problems that are left
    needs_G: bool = True  # whether `prepare` reads it
    is_last: bool = False  # then it gets the true costs, and gives every problem a status
    takes_singular_P: bool = False  # then it may choose how far x goes along a flat direction
    leaves_noise: bool = False  # in an entry of x that a row holds at zero


GREEDY = Engine(table.prepare, greedy.propose, needs_G=False)
LAYERS = Engine(table.prepare, subsets.propose, needs_G=False)
TABLEAU = Engine(parametric.prepare, parametric.propose, takes_singular_P=True, leaves_noise=True)
SPLITTING = Engine(
    splitting.prepare, splitting.propose, splitting.memory_like, splitting.PASSES, leaves_noise=True
)
SIMPLEX = Engine(simplex.prepare, simplex.propose, takes_singular_P=True)
INTERIOR = Engine(regularised.prepare, interior.propose, is_last=True, takes_singular_P=True)


def _blank(engine: Engine, problem: Problem, axis: int) -> Outcome:
    """The shapes and dtypes of one problem's outcome, as a search leaves it."""
    like = outcome_like(problem, axis)
    memory = engine.memory_like and engine.memory_like(problem)
    certificate = like.certificate if engine.is_last else None
    ray = like.ray if engine.is_last and problem.P is not None else None
    return like._replace(certificate=certificate, ray=ray, memory=(memory, shaped(bool)))


def blank_tile(engine: Engine, problem: Problem, width: int) -> Outcome:
    """An outcome of zeros, from which a search begins."""
    return lanes.behind(tiles.filled(_blank(engine, problem, 0), (width,)))


def _residuals(
    job: Job, done: Presolved, new: Candidate, point: Point, floor: Any
) -> check.Residuals:
    """The residuals of the optimality conditions, with all that they are allowed."""
    problem, tol = job.problem, job.tol
    if problem.data_dtype != problem.q.dtype:  # the point is yet to be rounded
        tol = jnp.maximum(tol - eps(problem.data_dtype), 0)
    if done.extra is not None:  # a search that can refine must take out a capped mask's rounding
        tol = jnp.where(~lanes.every(done.extra == 0) & new.can_continue, tol / 4, tol)
    excess, gradient, balance = check.residuals(problem, point, tol)
    if job.unit is not None:  # the tile is balanced
        least = underflow_floor(point.x.dtype)
        excess = excess.widened(least + floor)
        balance = balance.widened(least)
    elif new.certificate is not None:
        excess = excess.widened(jnp.where(new.certificate != 0, floor, 0))
    return check.Residuals(excess, gradient, balance)


def _proofs(
    engine: Engine, job: Job, done: Presolved, new: Candidate, point: Point
) -> dict[Status, Array]:
    """What a candidate proves, with its point `in_range`. Only here does a QP become `OPTIMAL`.

    A last search's finding may still rest on the region having a point. `confirmed` sees to that.
    """
    problem = job.problem
    floor: Any = None if new.certificate is None else check.floor(job, point, new.certificate)
    found = _residuals(job, done, new, point, floor)
    no = jnp.zeros_like(point.x[0], bool)
    proofs = {}
    if (weights := new.certificate) is not None:

        def is_infeasible() -> Array:
            return check.is_certificate(problem, weights, point.x, found.excess.allowed)

        proofs[Status.INFEASIBLE] = lanes.if_any(weights != 0, is_infeasible, no)
    if (ray := new.ray) is not None:
        proofs[Status.UNBOUNDED] = lanes.if_any(ray != 0, lambda: check.is_ray(problem, ray), no)

    # A retry takes its unit of length from a failed x, which must earn nothing.
    length = None if job.unit is None else jnp.minimum(job.unit, 1)
    optimal = check.is_optimal(point, found) & done.keeps_masks(problem, point)
    if new.share is not None:
        strict = found.excess._replace(allowed=new.share * found.excess.allowed)
        optimal &= check.is_complementary(point, strict)
    if engine.takes_singular_P and problem.P is not None:
        optimal &= ~check.is_too_far(problem, point, found.gradient, length)
    if new.certificate is None:  # a quick search leaves the doubt to the fallback
        optimal &= ~check.may_hide_a_conflict(problem, point.x, found.excess)
    if (seeks := job.seeks_feasibility) is not None:

        def is_feasible() -> Array:
            excess = check.primal(problem, point.x, job.tol)
            unit = 0.0 if length is None else length
            hides = check.may_hide_a_conflict(problem, point.x, excess, unit)
            return check.is_feasible(problem, excess.widened(floor)) & ~hides

        optimal = lanes.if_any(seeks, is_feasible, optimal)
    return proofs | {Status.OPTIMAL: optimal & (new.stats.steps <= job.max_steps)}


def checked(engine: Engine, job: Job, done: Presolved, last: Outcome) -> Outcome:
    """Put a search's candidates to the check, until each open problem of a tile has a status.

    A search that is not the last leaves open those that it cannot solve.
    """
    is_looped = last.memory[0] is not None and engine.passes == 1

    def attempt(state: tuple[Array, Candidate]) -> tuple[Array, Candidate]:
        status, live = state[0], state[1].can_continue
        new = engine.propose(job, state[1], live)
        point = check.with_exact_zeros(job.problem, new.point) if engine.leaves_noise else new.point
        point = lanes.unfused(check.in_range(job.problem, point))
        proofs = _proofs(engine, job, done, new, point)
        status = check.status_of(status, {kind: live & proof for kind, proof in proofs.items()})
        if new.memory is not None:  # the search goes on from the point as it made it
            point = lanes.choose(status == OPEN, new.point, point)
        new = new._replace(
            point=point, can_continue=live & (status == OPEN) & new.can_continue, share=None
        )
        return status, lanes.choose(live, new, state[1]) if is_looped else new

    point = last.point._replace(sides=last.point.sides.astype(last.x.dtype))
    live = (done.status == OPEN) & job.factors.definite
    evidence = last.certificate, last.ray, last.has_ties
    first = Candidate(point, last.stats, last.memory[0], live, *evidence)
    state = done.status, first
    if is_looped:
        status, found = lax.while_loop(lambda s: lanes.some(s[1].can_continue), attempt, state)
    else:
        status, found = attempt(state)
    point = found.point
    if engine.is_last:
        status = check.given_up(status, job.factors.definite, found.stats.steps >= job.max_steps)
    else:  # the fallback writes out a certificate, and starts from any point that is left
        status = jnp.where(status == Status.INFEASIBLE, OPEN, status)
        point = point._replace(x=jnp.where(job.factors.definite, point.x, jnp.nan))
    memory = (found.memory, found.can_continue) if engine.passes > 1 else None
    return Outcome(point, status, found.stats, found.certificate, found.ray, memory, found.has_ties)


def _as_given(job: Job, x: Array) -> tuple[Problem, Array]:
    return job.problem, x


def confirmed(
    solve: Callable[[Job, Array, Stats], Outcome],
    job: Job,
    first: Outcome,
    in_even_units: Callable[[Job, Array], tuple[Problem, Array]] = _as_given,
) -> Outcome:
    """Solve a tile, and then without its costs wherever the region may yet be empty.

    That is so after a ray, a failure, or an answer that `may_hide_a_conflict`. Without costs the
    search stays near the origin, where the rows are allowed least. What is near depends on the
    variables' units, so the problem and x are judged `in_even_units`.
    """
    problem = job.problem

    def is_in_doubt(found: Outcome) -> Array:
        even, x = in_even_units(job, found.x)
        is_far = found.ok & check.may_hide_a_conflict(even, x, check.primal(even, x, job.tol))
        return is_far | (found.status == Status.UNBOUNDED) | (found.status == Status.INACCURATE)

    def one_round(state: tuple[Outcome, Array, Array]) -> tuple[Outcome, Array, Array]:
        last, live, is_second = state
        costless = problem._replace(q=jnp.where(is_second, 0, problem.q))
        asked = job.cold_where(is_second)._replace(problem=costless, seeks_feasibility=is_second)
        found = solve(asked, jnp.where(live, OPEN, last.status), last.stats)
        # A failure keeps its point, unless the region proves empty. The others need a feasible one.
        has_failed = (last.status == Status.INACCURATE) & (found.status != Status.INFEASIBLE)
        new = lanes.choose(live & ~(is_second & (found.ok | has_failed)), found, last)
        new = new._replace(stats=lanes.choose(live, found.stats, last.stats))
        return new, live & ~is_second & is_in_doubt(found), jnp.ones_like(is_second)

    state = first, first.status == OPEN, jnp.zeros(1, bool)
    return lax.while_loop(lambda state: lanes.some(state[1]), one_round, state)[0]


def unsolved(blank: Outcome, status: Array, stats: Stats) -> Outcome:
    """A `blank_tile` as the first state of a loop whose rounds are `checked`."""
    point = blank.point._replace(sides=blank.point.multipliers)
    return blank._replace(point=point, status=status, stats=stats, memory=None)


def _on_tile(engine: Engine, job: Job, done: Presolved, last: Outcome | None) -> Outcome:
    job = job._replace(factors=job.factors or engine.prepare(job.problem))
    blank = last or blank_tile(engine, job.problem, len(done.status))
    # Bounds hold exactly, so it takes two other rows to hide a conflict.
    if not engine.is_last or job.problem.layout.general < 2:
        return checked(engine, job, done, blank)

    def solve(job: Job, status: Array, stats: Stats) -> Outcome:
        return checked(engine, job, done._replace(status=status), blank._replace(stats=stats))

    return confirmed(solve, job, unsolved(blank, done.status, blank.stats))


def propose(engine: Engine, job: Job, rank: int, width: int) -> Outcome:
    """The outcomes of a batch, with an open status where the search has failed, and no rays."""
    kernel = functools.partial(with_presolve, _on_tile, engine, engine.is_last)
    factors = setup.shared_factors(engine.prepare, job, engine.needs_G, rank, width)
    job = job._replace(factors=factors)
    if engine.passes == 1:
        return tiles.map_tiles(kernel, (job, None), rank, width, job.wanted)

    def one_pass(_: Array, last: Outcome) -> Outcome:
        return tiles.update_where(kernel, job, last.memory[1], last, width, is_rare=False)

    blank = tiles.filled(_blank(engine, job.problem, -1), tiles.batch_shape(job, rank))
    live = blank.memory[1] | job.factors.definite
    memory = blank.memory[0], live if job.wanted is None else live & job.wanted
    point = blank.point._replace(x=blank.x + float("nan"))
    first = blank._replace(point=point, status=blank.status + OPEN, memory=memory)
    # The fallback may be yet to be compiled, which a few more passes usually spare.
    passes = engine.passes + (0 if platform().has_fallback else 8)
    return lax.fori_loop(jnp.int32(0), jnp.int32(passes), one_pass, first)._replace(memory=None)
