"""The interior search, on a `balanced` tile: follow the central path, and cross over to the set.

Nearly always the first candidate is the answer. If the check refuses it, the path goes further and
shows a better set. Once the path is exhausted, the crossover goes on by itself.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._kkt import regularised
from jaxset._kkt.balance import Matrices
from jaxset._kkt.regularised import Regularisation
from jaxset._problem import check
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import Candidate, Job
from jaxset._problem.plan import is_sparse
from jaxset._problem.tolerances import default_tol, eps, half_precision, underflow_floor
from jaxset._search import certificates, crossover, path
from jaxset._solution import Stats

_MOST_CANDIDATES = 30
_STRICT_CANDIDATES = 15  # an unstable system far from the origin can need a dozen
_OUTGROWN = 16  # multipliers that have grown so much are chasing a conflict
_MOST_RUNS = 8  # along the path
LONGEST_RUN = 40
_FEW_STEPS = 4  # of the crossover, or short ones of the path: about what a run costs
_WHOLE_SWAPS = 2  # steps from a fresh set that swap every wrong row, which is quick but may cycle
# A sparse factor forms no normal equations, and so bears less regularisation. Runs after the first
# use this share of it, since what stops a large LP is often a slope too slight for proximal steps.
_WEAKER = 1 / 16


class Memory(NamedTuple):
    on_path: path.Iterate
    on_set: crossover.Iterate
    candidates: Array
    runs: Array  # along the path
    is_fresh: Array  # whether `on_set` is yet to be tried, which the path waits for
    has_restarted: Array  # from zero multipliers, since the last run
    path_is_exhausted: Array
    tried_certificate: Array  # or a ray, for the last candidate
    has_guessed: Array  # either, for any candidate
    reserve: Point  # the first candidate that solved its set; until then its x is NaN


def _without_void_rows(job: Job) -> Problem:
    """A zero row that holds, or a row with no penalty, has no part in the answer."""
    problem = job.problem
    void = (problem.norm == 0) & (problem.violation(jnp.zeros_like(problem.low)) <= job.tol)
    void |= problem.cap is not None and problem.cap == 0
    return problem.without(void)


def first_memory(job: Job) -> Memory:
    """The memory before any step. The job's start counts in the lanes where its x is finite."""
    problem = _without_void_rows(job)
    on_path = path.first(problem)
    none = jnp.zeros_like(problem.C_times(on_path.x))
    count = jnp.zeros_like(on_path.gap, jnp.int32)
    point = Point(on_path.x, none, none)
    is_warm = count > 0
    activity = none
    if job.start is not None:
        x, y, sides = job.start
        sides = jnp.where(problem.is_equality & (sides == 0), 1, problem.usable(sides))
        is_warm = lanes.every(jnp.isfinite(x))
        point = lanes.choose(is_warm, Point(x, jnp.where(jnp.isfinite(y), y, 0), sides), point)
        activity = problem.C_times(point.x)
    on_set = crossover.Iterate.at(point, activity, _even(problem, point, on_path.regularisation))
    reserve = Point(jnp.full_like(on_path.x, jnp.nan), none, none)
    no = count > 0
    return Memory(on_path, on_set, count, count, is_warm, is_warm, no, no, no, reserve)


def _even(problem: Problem, point: Point, now: Regularisation) -> Regularisation:
    """The crossover's, with a primal weight at which rounding moves x and y by little."""
    of_rows = point.multipliers[: problem.layout.general]
    ratio = lanes.largest_of(of_rows, problem.P_times(point.x)) / lanes.largest(point.x)
    ratio = jnp.where((ratio > 0) & (ratio < jnp.inf), ratio, now.primal_weight)
    return Regularisation.first(problem, ratio)._replace(lift=now.lift)


def _along_the_path(
    problem: Problem, matrices: Matrices, memory: Memory, most: Array
) -> tuple[Memory, Point, Array]:
    """Take one more run of at most so many steps. Also gives its point, and its steps."""
    start = memory.on_path
    if is_sparse(problem):
        weaker = regularised.strength(problem, _WEAKER)
        strength = jnp.where(memory.runs > 0, weaker, start.regularisation.strength)
        start = start._replace(regularisation=start.regularisation._replace(strength=strength))
    # Short steps lead back to the centre, so each run is more patient with them than the last.
    run = path.followed(problem, matrices, start, most, _FEW_STEPS << memory.runs)
    point = path.point_of(problem, run.now)
    activity = problem.C_times(point.x)
    # While huge multipliers are growing to their size, only the residuals fall.
    gains = (run.now.gap < start.gap / 2) | (run.left < 1 / 8)
    fresh = crossover.Iterate.at(point, activity, _even(problem, point, run.now.regularisation))
    new = memory._replace(
        on_path=run.now,
        on_set=lanes.choose(gains | (memory.runs == 0), fresh, memory.on_set),
        runs=memory.runs + 1,
        is_fresh=gains | (memory.runs == 0),
        has_restarted=jnp.zeros_like(gains),
        path_is_exhausted=run.has_ended | (memory.runs + 1 >= _MOST_RUNS),
    )
    new, point = lanes.choose(most > 0, (new, point), (memory, memory.on_set.point))
    return new, point, run.steps


class _Crossing(NamedTuple):
    now: crossover.Iterate
    steps: Array
    going: Array
    is_done: Array
    has_ties: Array | None


def _crossed_over(
    problem: Problem,
    matrices: Matrices,
    first: crossover.Iterate,
    goal: crossover.Goal,
    is_fresh: Array,
    most: Array,
) -> _Crossing:
    """Take at most so many steps of the crossover."""

    def step(state: _Crossing) -> _Crossing:
        swaps_all = is_fresh & (state.steps < _WHOLE_SWAPS)
        now, verdict = crossover.step(problem, matrices, state.now, goal, swaps_all, state.going)
        # With many rows wrong, the path is the quicker way to mend them.
        is_far = is_fresh & goal.is_an_answer & (verdict.wrong > 4 + len(problem.q) // 4)
        going = ~verdict.is_done & ~is_far & (state.steps + 1 < most)
        is_done = verdict.is_done | verdict.is_near
        new = _Crossing(now, state.steps + 1, going, is_done, verdict.has_ties)
        return lanes.choose(state.going, new, state)

    no = most < 0
    state = _Crossing(first, jnp.zeros_like(most), most > 0, no, no if goal.finds_ties else None)
    return lax.while_loop(lambda state: lanes.some(state.going), step, state)


def _as_candidate(given: Problem, point: Point) -> Point:
    """The point with sides for the void rows, and no multipliers if the gradient has no terms."""
    # Entries that have decayed this far would pass for their size alone.
    least = underflow_floor(point.x.dtype) / default_tol(point.x.dtype)
    x, multipliers = (check.without_noise(a, 0, least) for a in (point.x, point.multipliers))
    sides = point.sides
    cleared = check.without_noise(x, 0, eps(x.dtype) * lanes.largest(x))
    is_level = lanes.every((given.q == 0) & (given.P_times(cleared) == 0))
    if given.cap is not None:
        activity = given.C_times(x)
        unpriced = (given.cap == 0) & (given.violation(activity) > 0)
        is_level &= lanes.every(~point.paying)
        sides = jnp.where(unpriced, 2 * given.facing(activity), sides)
    return Point(jnp.where(is_level, cleared, x), jnp.where(is_level, 0, multipliers), sides)


def _goal(job: Job, last: Candidate, memory: Memory, guess: certificates.Guess) -> crossover.Goal:
    """A certificate that the check has refused shows the rows that conflict by a rounding."""
    floor = check.floor(job, memory.on_set.point, last.certificate)
    # The check puts x within its bounds, so they must hold exactly.
    applies = ~guess.exists & (lanes.positions(floor) < job.problem.layout.general)
    return crossover.Goal(
        ~guess.is_infeasible,
        ~guess.is_unbounded,
        jnp.where(applies, floor, 0),
        memory.candidates > 1,
        last.has_ties is not None,
    )


def _after_crossing(problem: Problem, memory: Memory, found: _Crossing, is_guess: Array) -> Memory:
    """The memory for the next candidate, should the check refuse this one.

    If this one solves its set, huge multipliers must cancel in it. So they restart from zero, as
    does an x that is all but zero, which steps only ever approach.
    """
    restarts = found.is_done & ~is_guess & ~memory.has_restarted
    x, _, sides = found.now.point
    x = jnp.where(lanes.largest(x) < half_precision(problem.data_dtype), 0, x)
    point = Point(x, jnp.zeros_like(found.now.activity), sides)
    regularisation = Regularisation.first(problem, 1 + lanes.largest(problem.q))
    afresh = crossover.Iterate.at(point, found.now.activity, regularisation)
    on_set = lanes.choose(restarts, afresh, found.now)
    is_first = restarts & jnp.isnan(memory.reserve.x[0])
    return memory._replace(
        on_set=lanes.choose(is_guess, memory.on_set, on_set),
        candidates=memory.candidates + 1,
        is_fresh=jnp.where(is_guess, memory.is_fresh, restarts),
        has_restarted=restarts,
        tried_certificate=is_guess,
        has_guessed=memory.has_guessed | is_guess,
        reserve=lanes.choose(is_first, found.now.point, memory.reserve),
    )


def _offered(memory: Memory, point: Point, can_continue: Array, data: Any) -> tuple[Point, Array]:
    """For rounded data: the point to offer, and the share of their tolerance that its rows may use.

    A wrong set can meet its rows within the tolerance, but seldom within one rounding. Rows that
    conflict by the data's rounding may do no better, or only with huge multipliers. So in the end
    the reserve is offered with the whole tolerance.
    """
    is_strict = can_continue & (memory.candidates <= _STRICT_CANDIDATES)
    is_due = (memory.candidates == _STRICT_CANDIDATES + 1) | ~can_continue
    now, before = (lanes.largest(a.multipliers) for a in (point, memory.reserve))
    is_due |= is_strict & (now > _OUTGROWN * before)
    point = lanes.choose(is_due & ~jnp.isnan(memory.reserve.x[0]), memory.reserve, point)
    return point, jnp.where(is_strict, eps(data) / default_tol(data), 1).astype(point.x.dtype)


def propose(job: Job, last: Candidate, live: Array) -> Candidate:
    """Follow the path further, and cross over to an answer, a certificate or a ray."""
    problem = _without_void_rows(job)
    matrices = job.factors
    memory = last.memory
    left = job.max_steps - last.stats.steps
    waits = memory.is_fresh
    follows = live & ~waits & ~memory.path_is_exhausted
    most = jnp.where(follows, jnp.minimum(left, LONGEST_RUN), 0)
    memory, point, path_steps = _along_the_path(problem, matrices, memory, most)

    may_guess = ~waits & (follows | ~memory.tried_certificate)
    guess = certificates.guessed(problem, point, may_guess, ~memory.has_guessed)
    regularisation = memory.on_set.regularisation._replace(primal_weight=guess.primal_weight)
    on_guess = crossover.Iterate.at(guess.point, guess.activity, regularisation)
    first = lanes.choose(guess.exists, on_guess, memory.on_set)
    most = _FEW_STEPS * jnp.where(guess.exists, 1, jnp.where(memory.path_is_exhausted, 3, 2))
    most = jnp.where(live, jnp.minimum(most, left - path_steps + 1), 0)
    goal = _goal(job, last, memory, guess)
    found = _crossed_over(guess.homogeneous(problem), matrices, first, goal, memory.is_fresh, most)

    memory = _after_crossing(problem, memory, found, guess.exists)
    reached = found.now.point
    more = path_steps + found.steps
    # A weight of the wrong sign is too small for the sums to miss it.
    weights = problem.with_bounded_sides(reached.multipliers)
    stats = Stats(last.stats.steps + more - 1, last.stats.solves + more, last.stats.fast_fails)
    # A guess is judged at its own point, which is not exact and so is not offered as an answer.
    point = point._replace(multipliers=jnp.zeros_like(point.multipliers))
    point = lanes.choose(guess.exists, point, reached)
    can_continue = (stats.steps < job.max_steps) & (memory.candidates < _MOST_CANDIDATES)
    share = None
    if problem.data_dtype != problem.q.dtype:
        point, share = _offered(memory, point, can_continue, problem.data_dtype)
    return Candidate(
        point=_as_candidate(job.problem, point),
        stats=stats,
        memory=memory,
        can_continue=can_continue,
        certificate=jnp.where(guess.is_infeasible, weights, last.certificate),
        ray=None if problem.P is None else jnp.where(guess.is_unbounded, reached.x, 0),
        has_ties=found.has_ties,
        share=share,
    )
