"""The interior order, on a `balanced` tile: follow the central path, and cross over to the set.

Nearly always the first candidate is the answer. If the check refuses it, the path goes further and
shows a better set. Once the path can go no further, the crossover goes on by itself.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._batch.staging import shaped
from jaxset._problem import check
from jaxset._problem.form import Point, Problem
from jaxset._problem.outcome import Candidate, Job
from jaxset._search import crossover, evidence, path
from jaxset._search.refinement import Aim
from jaxset._solution import Stats

_MOST_CANDIDATES = 30
_MOST_RUNS = 8  # along the path
LONGEST_RUN = 40
_STRICT_CANDIDATES = 3  # after these, every other one asks for the check's floor
_AIM = 1.75  # refinement aims at half of what it is allowed, and a conflict may need nearly all
_BOLD_STEPS = 2  # of the crossover, from a fresh set
_FEW_STEPS = 4  # of the crossover: about what a run along the path costs


class Memory(NamedTuple):
    on_path: path.Iterate
    on_set: crossover.Iterate
    candidates: Array
    has_stalled: Array  # whether a run along the path has gained nothing
    is_spent: Array  # whether the path can go no further
    verdict: crossover.Verdict
    was_doubted: Array  # whether the last candidate was a certificate or a ray


def memory_like(problem: Problem) -> Memory:
    on_path, count, flag = path.iterate_like(problem), shaped(jnp.int32), shaped(bool)
    by_row = shaped(problem.q.dtype, problem.layout.count)
    on_set = crossover.Iterate(
        Point(on_path.x, by_row, by_row), by_row, on_path.damping, count, flag
    )
    return Memory(on_path, on_set, count, flag, flag, crossover.Verdict(flag, flag, count), flag)


def _without_void_rows(job: Job) -> Problem:
    """A zero row that holds, or a row with no penalty, has no part in the answer."""
    problem = job.problem
    void = (problem.norm == 0) & (problem.beyond(jnp.zeros_like(problem.low)) <= job.tol)
    void |= problem.cap is not None and problem.cap == 0
    low, high = jnp.where(void, -jnp.inf, problem.low), jnp.where(void, jnp.inf, problem.high)
    return problem._replace(low=low, high=high)


def _as_candidate(given: Problem, point: Point) -> Point:
    x, multipliers, sides = point
    # Where the objective exerts no force at all, neither need the rows.
    forceless = lanes.every((given.q == 0) & (given.curved(x) == 0))
    if given.cap is not None:
        height = given.times(x)
        unpriced = (given.cap == 0) & (given.beyond(height) > 0)
        forceless &= lanes.every(~point.paying)
        sides = jnp.where(unpriced, 2 * given.facing(height), sides)
    return Point(x, jnp.where(forceless, 0, multipliers), sides)


class _Crossing(NamedTuple):
    now: crossover.Iterate
    steps: Array
    going: Array
    verdict: crossover.Verdict


def propose(job: Job, last: Candidate, live: Array) -> Candidate:
    problem, memory, matrices = _without_void_rows(job), last.memory, job.factors
    runs, left = memory.candidates - (job.start is not None), job.max_steps - last.stats.steps
    is_warm, is_fresh = runs < 0, runs == 0
    follows = live & (is_fresh | ((runs > 0) & ~memory.is_spent & ~memory.verdict.runs_away))
    start = lanes.choose(runs <= 0, path.first(problem), memory.on_path)
    most = jnp.where(follows, jnp.minimum(left, LONGEST_RUN), 0)
    run = path.followed(problem, matrices, start, most, memory.has_stalled)
    # While huge multipliers are growing to their size, only the residuals fall.
    gains = (run.now.gap < start.gap / 2) | (run.left < 1 / 8)
    is_spent = run.has_ended | (runs >= _MOST_RUNS) | (~gains & memory.has_stalled)
    is_spent = jnp.where(follows, is_spent, memory.is_spent)
    has_stalled = memory.has_stalled | (follows & ~gains & (runs > 0))

    shown = path.point_of(problem, run.now)
    if job.start is not None:
        x, y, sides = job.start
        sides = jnp.where(problem.is_equality & (sides == 0), 1, problem.usable(sides))
        shown = lanes.choose(is_warm, Point(x, y, sides), shown)
    is_read = (follows & (is_fresh | gains)) | is_warm
    suspicion = evidence.suspected(problem, lanes.choose(follows, shown, memory.on_set.point))
    is_lenient = (runs >= _STRICT_CANDIDATES) & (runs % 2 == 1)
    may_doubt = ~is_warm & ~is_lenient & (follows | ~memory.was_doubted)
    is_empty, is_endless = suspicion.is_empty & may_doubt, suspicion.is_endless & may_doubt
    is_doubted, damping = is_empty | is_endless, run.now.damping

    def begun(point: Point, stiffness: Array) -> crossover.Iterate:
        height = problem.times(point.x)
        own = damping._replace(stiffness=stiffness)
        return crossover.Iterate(point, height, own, 0 * most, most < 0)

    kept = lanes.choose(is_read, begun(shown, damping.stiffness), memory.on_set)
    # The check has refused a point that meets its equations, so huge multipliers must cancel in it.
    forgets = memory.verdict.is_done & ~is_read
    blank = begun(kept.point._replace(multipliers=0 * kept.height), 1 + lanes.largest(problem.q))
    kept = lanes.choose(forgets, blank, kept)
    first = lanes.choose(is_doubted, begun(suspicion.point, suspicion.stiffness), kept)
    earlier: Any = last.certificate  # one that the check has refused may show a slight conflict
    conflicts = lanes.dot(earlier, jnp.where(earlier != 0, problem.ends(earlier), 0)) < 0
    floor = check.floor(problem, kept.point.x, job.tol, job.unit, conflicts)
    floor = jnp.where(is_lenient, floor, 0)
    posed, aim = suspicion.posed(problem, is_doubted), Aim(~is_empty, ~is_endless, _AIM * floor)
    most = _FEW_STEPS * jnp.where(is_spent, 3, jnp.where(is_doubted | is_warm, 1, 2))
    most = jnp.minimum(most, left - run.steps + 1)

    def cross(state: _Crossing) -> _Crossing:
        is_bold, steps = (follows | forgets) & (state.steps < _BOLD_STEPS), state.steps + 1
        # Noise breeds noise. It is not cleared at every step, since answers have small entries too.
        is_rough = is_bold | ((steps % 4 == 1) & (runs % 3 > 0))
        now, verdict = crossover.step(
            posed, matrices, state.now, aim, is_bold, is_rough, state.going
        )
        # With many rows wrong, the path is the quicker way to mend them.
        is_near = is_spent | is_doubted | (verdict.wrong <= 4 + len(problem.q) // 4)
        going = ~verdict.is_done & ~verdict.runs_away & is_near & (steps < most)
        return lanes.choose(state.going, _Crossing(now, steps, going, verdict), state)

    state = _Crossing(first, 0 * run.steps, live, memory.verdict)
    found, steps, _, verdict = lax.while_loop(lambda s: lanes.some(s.going), cross, state)
    kept, count = lanes.choose(is_doubted, kept, found), memory.candidates + 1
    verdict = lanes.choose(is_doubted, jax.tree.map(jnp.zeros_like, verdict), verdict)
    more = run.steps + steps
    stats = Stats(last.stats.steps + more - 1, last.stats.solves + more, last.stats.fast_fails)
    return Candidate(
        point=_as_candidate(job.problem, kept.point),
        stats=stats,
        memory=Memory(run.now, kept, count, has_stalled, is_spent, verdict, is_doubted),
        hopeful=(stats.steps < job.max_steps) & (count < _MOST_CANDIDATES),
        certificate=jnp.where(is_empty, found.point.multipliers, earlier),
        ray=None if problem.P is None else jnp.where(is_endless, found.point.x, 0),
        needs_floor=is_lenient,
    )
