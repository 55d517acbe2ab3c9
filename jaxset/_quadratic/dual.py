"""The search for a long vector and few rows: Newton steps in the multipliers w of a projection.

For given w the nearest point is x = clip(y - N'w), with N the rows' normals. While the same
coordinates stay clipped and no multiplier changes sign, the dual is a small QP in the Gram matrix
of the normals' other coordinates. A step solves that, then moves w to the top of the true dual
along the line. Nothing is n-by-n.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._batch.staging import shaped
from jaxset._kkt.projection import gram_of
from jaxset._kkt.triangular import inverse_of, is_definite
from jaxset._problem import check
from jaxset._problem.form import Layout, Point, Problem
from jaxset._problem.outcome import Candidate, Job, Method, then
from jaxset._problem.tolerances import default_tol, eps
from jaxset._quadratic.driver import Engine
from jaxset._quadratic.step import solve_step
from jaxset._solution import Stats

HEAD_START = 16  # steps, where the interior search follows. It needs about as many for any problem
_MOST_STALLS = 100  # steps in a row that leave the rows' error no smaller
_MOST_TRIALS = 100
_MOST_LONE_STEPS = 24  # a multiplier that needs more is far off, as where masks must give way


class Factors(NamedTuple):
    definite: Array  # an inner product may not be
    weight: Any = None  # that gives the Gram matrix a unit diagonal
    gram: Any = None  # without bounds it never changes


def _ridge(gram: Array) -> float:
    """Enough to make dependent rows' Gram matrix definite. Later steps take it out again."""
    return max(64 * (len(gram) + 4) * eps(gram.dtype), 1e-10)


def _gram(problem: Problem, weight: Array, free: Array | None) -> Array:
    gram = gram_of(problem, free)
    gram = (gram / 2 + gram.swapaxes(0, 1) / 2) * weight[None] * weight[:, None]
    return gram + _ridge(gram) * jnp.eye(len(gram), dtype=gram.dtype)[..., None]


def _prepare(problem: Problem) -> Factors:
    if not problem.C:
        return Factors(jnp.ones(1, bool))
    squares = lanes.total(problem.C[0] * (problem.normals or problem.C)[0], 1)
    weight = lax.rsqrt(jnp.where(squares != 0, jnp.abs(squares), 1))
    gram: Any = None if problem.layout.bounds else _gram(problem, weight, None)
    definite = is_definite(lanes.in_front(gram)) if problem.normals else jnp.ones(1, bool)
    return Factors(definite, weight, gram)


def _certificate(problem: Problem, gram: Array, weight: Array, free: Array, d: Array) -> Array:
    """The part of a step in w that moves no free coordinate, with the bounds that take its push."""
    rows = problem.rows(0, len(d))
    used = (d != 0) & jnp.isfinite(rows.bounds_towards(d)) & rows.is_hard
    gram = jnp.where(used[None] & used[:, None], gram, jnp.eye(len(d), dtype=d.dtype)[..., None])

    def refine(_: Array, d: Array) -> Array:
        error = jnp.where(
            used, rows.C_times(jnp.where(free, rows.C_transpose_times(d), 0)) * weight, 0
        )
        return d - weight * jnp.linalg.solve(lanes.in_front(gram), error.T[..., None])[..., 0].T

    d = lax.fori_loop(0, 3, refine, jnp.where(used, d, 0))
    size = jnp.abs(d / rows.weight)
    d = rows.with_bounded_sides(jnp.where(size > default_tol(d.dtype) * lanes.largest(size), d, 0))
    noise = default_tol(d.dtype) / 4 * rows.C_transpose_terms(d)
    push = check.without_noise(rows.C_transpose_times(d), 0, noise)
    return problem.with_bounded_sides(lanes.concatenate([d, -push[: problem.layout.bounds]]))


def _line_search(problem: Problem, v: Array, push: Array, slope: Array, reach: Array) -> Array:
    """The t up to `reach` at which the dual stops rising, when v moves by -t * push.

    The dual's slope is piecewise linear and falls from `slope`. Newton steps find its root within a
    bracket.
    """
    start = problem.clip(v)

    def trial(state: tuple[Array, ...]) -> tuple[Array, ...]:
        t, low, high, searching, count = state
        moved = v - t * push
        x = problem.clip(moved)
        rise = slope + lanes.dot(push, x - start)
        low = jnp.where(rise > 0, t, low)
        high = jnp.where(rise > 0, high, t)
        searching &= (jnp.abs(rise) > slope / 64) & (low < reach) & (high - low > 1e-6 * t)
        guess = t + rise / lanes.total(jnp.where(x == moved, push * push, 0))
        middle = jnp.where(low > 0, jnp.sqrt(low * high), high / 16)
        middle = jnp.where(high == jnp.inf, 16 * t, middle)
        guess = jnp.minimum(jnp.where((guess > low) & (guess < high), guess, middle), reach)
        return jnp.where(searching, guess, t), low, high, searching, count + 1

    zero = jnp.zeros_like(slope)
    first: tuple[Array, ...] = zero + 1, zero, zero + jnp.inf, slope > 0, jnp.int32(0)
    return lax.while_loop(lambda s: lanes.some(s[3]) & (s[4] < _MOST_TRIALS), trial, first)[0]


class _Record(NamedTuple):
    error: Array  # the least so far
    stalls: Array


class _Iterate(NamedTuple):
    w: Array
    unclipped: Array  # y - N'w, updated step by step so that each one refines the last
    stats: Stats
    certificate: Array
    was_tight: Array  # whether the point before this one met the rows' conditions
    going: Array
    record: _Record


def _sides(rows: Problem, w: Array, excess: check.Residual) -> Array:
    """A soft row at its whole penalty pays if it is beyond its bound."""
    if rows.cap is None:
        return jnp.sign(w)
    return jnp.where((jnp.abs(w) == rows.cap) & (excess.value > 0), 2 * excess.facing, jnp.sign(w))


def _within(job: Job, gram: Array, pull: Array, low: Array, high: Array) -> tuple[Array, Any]:
    """The d in a box that minimises d'Kd / 2 - pull'd, and how many solves it took."""
    if len(pull) == 1:
        return jnp.clip(pull / gram[0], low, high), 1
    if not job.problem.layout.ineq:  # an equality's multiplier has no limits
        return jnp.clip(inverse_of(gram)[0](pull), low, high), 1
    layout = Layout(0, 0, len(pull), frozenset({"lb", "ub"}))
    box = Problem(-pull, gram, (), low, high, None, layout)
    # Multipliers that are pushed against their bounds start there, so that the push rounds nothing.
    stays = jnp.where(pull < 0, low, high) == 0
    start = Point(pull, jnp.where(stays, pull, 0), jnp.where(stays, jnp.sign(pull), 0))
    tol = jnp.minimum(job.tol, default_tol(pull.dtype))
    most = jnp.full_like(job.max_steps, 2**30)
    small = lanes.in_front(Job(box, tol, most, Method("auto"), start))
    found = lanes.behind(solve_step((small, None), 1))
    return found.point.x, found.solves


def _newton(job: Job, now: _Iterate, excess: check.Residual) -> _Iterate:
    """One step, in which each multiplier keeps to the side that its row faces."""
    problem, (_, weight, gram), (w, v, stats, _, _, live, _) = job.problem, job.factors, now
    rows = problem.rows(0, len(w))
    free = problem.clip(v) == v
    gram = _gram(problem, weight, free) if gram is None else gram
    cap = jnp.inf if rows.cap is None else rows.cap
    off = jnp.isinf(excess.value) | ~live
    pull = jnp.where(off, 0, excess.significant * excess.facing)
    either = rows.low == rows.high
    least, most = (jnp.where(either | (excess.facing == s), s * cap, 0) for s in (-1, 1))
    low, high = (jnp.where(off, 0, limit - w) for limit in (least, most))
    d, solves = _within(job, gram, pull * weight, low / weight, high / weight)
    d = jnp.where(d <= low / weight, low, jnp.where(d >= high / weight, high, d * weight))
    d = jnp.where(jnp.isfinite(d), d, 0)

    # Where the ridge alone limits the step, the dual may be unbounded.
    of_ridge = _ridge(gram) * lanes.largest(d / weight)
    suspect = live & (of_ridge > 1e-3 * lanes.largest(pull * weight * (d != 0)))
    none = jnp.zeros_like(now.certificate)
    weights = lanes.if_any(suspect, lambda: _certificate(problem, gram, weight, free, d), none)
    push = rows.C_transpose_times(d)
    t = jnp.ones_like(w[0])
    if problem.layout.bounds:
        room = lanes.least(jnp.where(d != 0, jnp.where(d > 0, high, low) / d, jnp.inf))
        # A slope that the rows' rounding could explain is not followed beyond the step.
        doubt = lanes.total(jnp.where(off, 0, jnp.abs(d) * excess.allowed)) / 4
        reach = jnp.where(lanes.dot(d, pull) > doubt, jnp.clip(room, 1, 2.0**20), 1)
        t = _line_search(problem, v, push, lanes.dot(d, pull), reach)
    moved = jnp.where(t * d <= low, least, jnp.where(t * d >= high, most, w + t * d))
    # An entry that two steps have cancelled to far below its own rounding is zero.
    stepped = v - t * push
    tiny = jnp.abs(stepped) <= eps(v.dtype) * jnp.abs(problem.q)
    stepped = jnp.where(tiny, check.without_noise(stepped, v), stepped)
    stats = Stats(stats.steps + 1, stats.solves + solves, stats.fast_fails)
    new = _Iterate(
        jnp.where(off, w, moved), stepped, stats, weights, now.was_tight, live, now.record
    )
    return lanes.choose(live, new._replace(certificate=jnp.where(suspect, weights, 0)), now)


class _Bracket(NamedTuple):
    w: Array
    least: Array  # the multiplier lies between these
    most: Array
    stride: Array  # by which a step is lengthened while no coordinate is free
    steps: Array
    going: Array


def _along_one_row(job: Job, rows: Problem, w: Array, live: Array) -> tuple[Array, Array]:
    """Newton's steps on a lone multiplier, each of which is only two sums. Also gives their count.

    They stop where the row holds, which is nearly always the answer.
    """
    (a,), (low,), (high,) = rows.C[0], rows.low, rows.high
    cap = jnp.inf if rows.cap is None else rows.cap[0]
    last_step = jnp.minimum(job.max_steps, _MOST_LONE_STEPS)

    def step(now: _Bracket) -> _Bracket:
        v = -rows.q - now.w * a
        x = job.problem.clip(v)
        # A CPU would not vectorise the sums with this work fused into them.
        activity, slope = map(lanes.total, lanes.unfused((a * x, jnp.where(x == v, a * a, 0))))
        bound = jnp.where(now.w > 0, high, jnp.where(now.w < 0, low, jnp.clip(activity, low, high)))
        excess = activity - bound
        least = jnp.where(excess > 0, now.w, now.least)
        most = jnp.where(excess > 0, now.most, now.w)
        w = now.w + excess / jnp.where(slope > 0, slope, rows.norm[0] ** 2 / now.stride)
        w = jnp.where((w > least) & (w < most), w, least / 2 + most / 2)
        w = jnp.clip(jnp.where((w * now.w < 0) & (low < high), 0, w), -cap, cap)
        going = now.going & (jnp.abs(excess) > job.tol / 4 * jnp.abs(bound))
        going &= (w != now.w) & jnp.isfinite(w) & (now.steps < last_step)
        stride = jnp.where(slope > 0, now.stride, 8 * now.stride)
        return _Bracket(jnp.where(going, w, now.w), least, most, stride, now.steps + going, going)

    far = jnp.full_like(w[0], jnp.inf)
    first = _Bracket(w[0], -far, far, jnp.ones_like(far), jnp.zeros_like(far, jnp.int32), live)
    last = lanes.repeat(lambda now: now.going, step, first)
    return last.w[None], last.steps


def _first_multipliers(job: Job, rows: Problem) -> Array:
    """Zeros, or a warm start's where they give the dual a higher value."""
    cold = jnp.zeros_like(rows.high + job.problem.q[:1])
    if job.start is None:
        return cold
    warm = rows.with_bounded_sides(job.start.multipliers[: len(cold)].astype(cold.dtype))
    warm = warm if rows.cap is None else jnp.clip(warm, -rows.cap, rows.cap)

    def dual_value(w: Array) -> Array:
        x = job.problem.clip(-rows.q - rows.C_transpose_times(w))
        gap = x + rows.q
        lowered = -rows._replace(normals=()).C_transpose_times(w) if rows.normals else gap
        paid = jnp.where(w != 0, w * (rows.C_times(x) - rows.row_bounds(w)), 0)
        return lanes.dot(gap, lowered) / 2 + lanes.total(paid)

    return jnp.where(dual_value(warm) > dual_value(cold), warm, cold)


def _propose(job: Job, last: Candidate, live: Array) -> Candidate:
    """Step until the rows' conditions hold twice running, or a certificate is in sight.

    The second step takes out what the ridge left within the tolerance.
    """
    problem, count, y = job.problem, job.problem.layout.general, -job.problem.q
    if not count:
        pushes = y - problem.clip(y)
        stats = last.stats._replace(solves=last.stats.solves + 1)
        point = Point(problem.clip(y), pushes, jnp.sign(pushes))
        return last._replace(point=point, stats=stats, can_continue=False)
    rows = problem.rows(0, count)
    v, tries, record = last.memory
    w = jnp.where(tries == 0, _first_multipliers(job, rows), last.point.multipliers[:count])
    stats = last.stats._replace(solves=jnp.maximum(last.stats.solves, 1))
    if count == 1 and problem.layout.bounds:
        w, steps = _along_one_row(job, rows, w, live & (tries == 0))
        stats = then(stats, steps, steps)
    # At first, and where the steps' rounding has built up, x is computed afresh.
    fresh = y - rows.C_transpose_times(w)
    astray = jnp.abs(v - fresh) > job.tol / 2 * (jnp.abs(y) + rows.C_transpose_terms(w))
    v = jnp.where(astray | (tries == 0), fresh, v)

    def can_go_on(stats: Stats, record: _Record) -> Array:
        return (stats.steps < job.max_steps) & (record.stalls < _MOST_STALLS)

    def examine(now: _Iterate) -> tuple[_Iterate, check.Residual]:
        excess = check.primal(rows, problem.clip(now.unclipped), job.tol, now.w)
        point = Point(y, now.w, _sides(rows, now.w, excess))
        least, stalls = now.record
        tight = check.is_complementary(point, excess)
        error = lanes.largest(jnp.maximum(check.slackness_error(point, excess), 0) * rows.weight)
        gains = (error < 0.99 * least) | ((now.stats.steps == last.stats.steps) & (tries == 0))
        record = _Record(jnp.where(gains, error, least), jnp.where(gains, 0, stalls + now.going))
        going = now.going & ~(tight & now.was_tight) & can_go_on(now.stats, record)
        going &= tight | lanes.every(now.certificate == 0)
        return now._replace(was_tight=tight, going=going, record=record), excess

    first = _Iterate(w, v, stats, jnp.zeros_like(last.point.sides), tries == 0, live, record)
    (w, v, stats, certificate, _, _, record), excess = lax.while_loop(
        lambda state: lanes.some(state[0].going),
        lambda state: examine(_newton(job, *state)),
        examine(first),
    )
    pushes = (v - problem.clip(v))[: problem.layout.bounds]
    sides = lanes.concatenate([_sides(rows, w, excess), jnp.sign(pushes)])
    point = Point(problem.clip(v), lanes.concatenate([w, pushes]), sides)
    return Candidate(point, stats, (v, tries + 1, record), can_go_on(stats, record), certificate)


def _memory_like(problem: Problem) -> tuple[Array, Array, _Record]:
    """For a tile: the unclipped point, how many candidates there have been, and the record."""
    dtype, count = problem.q.dtype, shaped(jnp.int32)
    return shaped(dtype, len(problem.q)), count, _Record(shaped(dtype), count)


DUAL = Engine(_prepare, _propose, _memory_like, is_last=True)
