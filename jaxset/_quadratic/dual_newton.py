"""Project a long vector onto a few rows and any bounds, by Newton steps in the multipliers w.

For given w the nearest point is x = clip(y - N'w), with N the rows' normals. While the same
coordinates stay clipped, the dual is a small quadratic program in the Gram matrix of the normals'
other coordinates. A step solves that by an ordinary search, then moves w to the top of the true
dual along the line. Without bounds the first step is the answer, and any others refine it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch.lanes import behind, in_front
from jaxset._batch.staging import one_of, shaped, staged
from jaxset._batch.tiles import batch_shape, map_tiles
from jaxset._batch.tuning import platform
from jaxset._problem import conditions, stacked
from jaxset._problem.conditions import Point
from jaxset._problem.data import Limits, Problem
from jaxset._problem.offsets import without_offsets
from jaxset._problem.rows import Layout, Rows, rows_of
from jaxset._problem.tolerances import default_tol, eps
from jaxset._quadratic import dense
from jaxset._solution import OPEN, Solution, Stats, Status

_MOST_STEPS = 100
_MOST_TRIALS = 100


class DualProblem(NamedTuple):
    """A projection whose rows have been stacked: those of G, then those of A."""

    problem: Problem
    rows: Array  # they act by the dot product
    normals: Array  # the directions in which they push x: the rows, but for an inner product
    sides: Array
    low: Array  # the range of w
    high: Array

    @property
    def tiles(self) -> tuple[Rows, Rows]:
        """The rows and the normals without the bounds, for a batch with one axis."""
        rows = rows_of(behind(self.problem._replace(lb=None, ub=None)))
        return rows, rows._replace(C=behind(self.normals))

    @property
    def has_bounds(self) -> bool:
        return self.problem.lb is not None or self.problem.ub is not None

    def clip(self, v: Array) -> Array:
        return jnp.clip(v, self.problem.lb, self.problem.ub)

    def gram(self, free: Array) -> Array:
        normals = (
            jnp.where(free[..., None, :], self.normals, 0) if self.has_bounds else self.normals
        )
        gram = jnp.einsum("...in,...jn->...ij", self.rows, normals, precision="highest")
        return gram / 2 + gram.mT / 2


class DualIterate(NamedTuple):
    w: Array
    unclipped: Array  # y - N'w, updated step by step so that each one refines the last
    status: Array
    certificate: Array  # on all rows, bounds included
    stats: Stats
    taken: Array
    passed: Array  # whether the point before this one passed the check


Inputs = tuple[Problem, Problem | None, Limits, Array]  # with the normals and the first w


def dual_of(problem: Problem, normals: Problem | None) -> DualProblem:
    layout = Layout.of(problem, -1)._replace(lb=0, ub=0)
    rows = stacked.join([problem.G, problem.A], -2)
    low = jnp.where(stacked.is_equality(layout, problem.q), -jnp.inf, 0).astype(rows.dtype)
    return DualProblem(
        problem,
        rows,
        rows if normals is None else stacked.join([normals.G, normals.A], -2),
        stacked.join([problem.h, problem.b]),
        low,
        stacked.penalties(problem)[..., : sum(layout)],
    )


def _first_status(span: DualProblem, squares: Array) -> tuple[Array, Array]:
    """What the data alone decide, with the certificate for bounds that cannot hold."""
    problem, tile = span.problem, behind(span.problem)
    valid = conditions.is_valid(tile, rows_of(tile)) & jnp.isfinite(span.normals).all((-2, -1))
    impossible = stacked.sides(problem) == -jnp.inf
    if problem.lb is not None and problem.ub is not None:
        crossed = problem.lb > problem.ub
        impossible |= stacked.join([jnp.zeros_like(span.low, bool), crossed, crossed])
    status = jnp.where(impossible.any(-1), Status.INFEASIBLE, OPEN)
    status = jnp.where((squares < 0).any(-1), Status.NONCONVEX, status)
    status = jnp.where(valid, status, Status.INVALID_INPUT)
    return status.astype(jnp.int32), impossible.astype(squares.dtype)


def _without_push(
    span: DualProblem, gram: Array, weight: Array, free: Array, direction: Array
) -> Array:
    """The part of a step in w that leaves the free coordinates where they are."""
    used = (direction > 0) | ((direction < 0) & (span.low < 0))
    used &= span.high == jnp.inf
    identity = jnp.eye(gram.shape[-1], dtype=gram.dtype)
    gram = jnp.where(used[..., None] & used[..., None, :], gram, identity)

    def refine(_: Array, direction: Array) -> Array:
        push = jnp.where(free, stacked.apply_transposed(span.normals, direction), 0)
        error = jnp.where(used, stacked.apply(span.rows, push) * weight, 0)
        return direction - weight * jnp.linalg.solve(gram, error[..., None])[..., 0]

    return lax.fori_loop(0, 3, refine, jnp.where(used, direction, 0))


def _farkas(span: DualProblem, direction: Array, x: Array, allowed: Array) -> tuple[Array, Array]:
    """Complete weights on the rows with those on the bounds, and test them as a certificate."""
    problem, tol = span.problem, default_tol(x.dtype)
    weights = jnp.where(span.high == jnp.inf, jnp.maximum(direction, span.low), 0)
    norms = stacked.norm(span.rows)
    size = jnp.abs(weights) * jnp.where(norms > 0, norms, 1)
    weights = jnp.where(size > tol * size.max(-1, keepdims=True), weights, 0)
    normal, blocks = stacked.apply_transposed(span.rows, weights), [weights]
    for sign, bound in ((1, problem.lb), (-1, problem.ub)):
        if bound is not None:
            blocks.append(jnp.where(jnp.isfinite(bound), jnp.maximum(sign * normal, 0), 0))
    everything = stacked.join(blocks)
    allowed = jnp.pad(allowed, ((0, 0), (0, everything.shape[-1] - allowed.shape[-1])))
    proven = conditions.is_farkas(rows_of(behind(problem)), *behind((everything, x, allowed)))
    return everything / jnp.abs(everything).max(-1, keepdims=True), proven


def _line_search(
    span: DualProblem, v: Array, push: Array, slope: Array, reach: Array, live: Array
) -> Array:
    """The t up to `reach` at which the dual stops rising, when v moves by -t * push.

    The dual's slope is piecewise linear and falls from `slope`. Newton steps find its root within a
    bracket.
    """
    start = span.clip(v)

    def trial(state: tuple[Array, ...]) -> tuple[Array, ...]:
        t, low, high, searching, count = state
        moved = v - t[..., None] * push
        x = span.clip(moved)
        rise = slope + (push * (x - start)).sum(-1)
        low, high = jnp.where(rise > 0, t, low), jnp.where(rise > 0, high, t)
        searching &= (jnp.abs(rise) > slope / 64) & (low < reach) & (high - low > 1e-6 * t)
        guess = t + rise / jnp.where(x == moved, push * push, 0).sum(-1)
        middle = jnp.where(
            high == jnp.inf, 16 * t, jnp.where(low > 0, jnp.sqrt(low * high), high / 16)
        )
        guess = jnp.minimum(jnp.where((guess > low) & (guess < high), guess, middle), reach)
        return jnp.where(searching, guess, t), low, high, searching, count + 1

    zero = jnp.zeros_like(slope)
    first: tuple[Array, ...] = (
        zero + 1,
        zero,
        zero + jnp.inf,
        live & (slope > 0),
        jnp.zeros((), jnp.int32),
    )
    return lax.while_loop(lambda state: state[3].any() & (state[4] < _MOST_TRIALS), trial, first)[0]


class _State(NamedTuple):
    found: DualIterate
    excess: Array
    allowed: Array


def _check(span: DualProblem, limits: Limits, found: DualIterate) -> _State:
    """Close the problems that pass the final check, or have no steps left.

    Clipping meets the bounds' conditions by itself, so the check is of the unclipped point.
    """
    (rows, normals), (w, v, y) = span.tiles, behind((found.w, found.unclipped, -span.problem.q))
    excess = conditions.primal(rows, behind(span.clip(found.unclipped)), limits.tol)
    saturated = None if rows.penalty is None else (w == rows.penalty) & (excess.value > 0)
    active = (w != 0) | rows.equality
    point = Point(v, w, active if saturated is None else active & ~saturated, saturated)
    balance = conditions.dual(normals, conditions.gradient_of(Problem(-y), v), point, limits.tol)
    passes = conditions.is_complementary(rows, point, excess) & conditions.is_stationary(balance)
    # Where the steps' rounding has built up, x is computed afresh.
    astray = (jnp.abs(balance.value) > balance.allowed) & (found.status == OPEN)
    found = found._replace(unclipped=in_front(jnp.where(astray, v - balance.value, v)))
    spent = found.stats.steps >= limits.max_steps
    # One more step after the first pass takes out what the damping left within the tolerance.
    status = jnp.where(spent, Status.MAX_STEPS, OPEN)
    status = jnp.where(passes & (found.passed | spent), Status.OPTIMAL, status)
    status = jnp.where(found.status == OPEN, status.astype(jnp.int32), found.status)
    return _State(
        found._replace(status=status, passed=passes),
        *in_front((excess.significant, excess.allowed)),
    )


def _newton(small: Problem, limits: Limits, method: str) -> Solution:
    steps = jnp.full_like(limits.max_steps, 200 + 50 * small.q.shape[-1])
    tight = Limits(jnp.minimum(limits.tol, default_tol(small.q.dtype)), steps)
    return dense.solve(small, tight, None, method)


def _step(
    span: DualProblem, limits: Limits, method: str, weight: Array, gram: Array, state: _State
) -> DualIterate:
    """One Newton step. `gram` is that of the unit rows, over the coordinates not clipped."""
    found, excess, allowed = state
    w, v, live = found.w, found.unclipped, found.status == OPEN
    x, count = span.clip(v), w.shape[-1]
    # Enough damping to make dependent rows' Gram matrix definite. Later steps take it out again.
    damping = max(64 * (count + 4) * eps(v.dtype), 1e-10)
    gram += damping * jnp.eye(count, dtype=v.dtype)
    off = jnp.isinf(excess) | ~live[..., None]
    pull = jnp.where(off, 0, excess)
    low, high = (jnp.where(off, 0, end - w) for end in (span.low, span.high))
    small = Problem(-pull * weight, gram, lb=low / weight, ub=high / weight)
    newton = _newton(small, limits, method)
    d = jnp.where(newton.active.lb, low, jnp.where(newton.active.ub, high, newton.x * weight))
    d = jnp.where(jnp.isfinite(d), d, 0)

    # Where the damping alone limits the step, the dual may be unbounded.
    damped = damping * jnp.abs(d / weight).max(-1)
    suspect = live & (damped > 1e-3 * jnp.abs(pull * weight * (d != 0)).max(-1))
    certificate, proven = lax.cond(
        suspect.any(),
        lambda: _farkas(span, _without_push(span, gram, weight, x == v, d), x, allowed),
        lambda: (found.certificate, suspect),
    )
    status = jnp.where(suspect & proven, Status.INFEASIBLE, found.status)
    status = jnp.where(live & (newton.status == Status.NONCONVEX), Status.NONCONVEX, status)
    push, t = stacked.apply_transposed(span.normals, d), jnp.ones_like(w[..., 0])
    if span.has_bounds:
        room = jnp.where(d != 0, jnp.where(d > 0, high, low) / d, jnp.inf)
        # A slope that the rows' rounding could explain is not followed beyond the step.
        slope, doubt = (d * pull).sum(-1), jnp.where(off, 0, jnp.abs(d) * allowed).sum(-1) / 4
        reach = jnp.where(slope > doubt, jnp.clip(room.min(-1), 1, 2.0**20), 1)
        t = _line_search(span, v, push, slope, reach, status == OPEN)
    moved, moving = t[..., None] * d, (status == OPEN)[..., None]
    w = jnp.where(moved <= low, span.low, jnp.where(moved >= high, span.high, w + moved))
    stepped = v - t[..., None] * push
    # An entry that two steps have cancelled to far below its own rounding is zero.
    tiny = jnp.abs(stepped) <= eps(v.dtype) * jnp.abs(span.problem.q)
    stepped = jnp.where(tiny, conditions.without_noise(stepped, v, 0), stepped)
    work = Stats(jnp.ones_like(status), *newton.stats[1:])
    return found._replace(
        w=jnp.where(moving & ~off, w, found.w),
        unclipped=jnp.where(moving, stepped, v),
        status=status,
        certificate=jnp.where((suspect & proven)[..., None], certificate, found.certificate),
        stats=jax.tree.map(lambda a, b: a + jnp.where(live, b, 0), found.stats, work),
        taken=found.taken + 1,
    )


def _search(method: str, inputs: Inputs) -> DualIterate:
    """One tile, with its lanes in front."""
    span, limits = dual_of(*inputs[:2]), inputs[2]
    start = jnp.broadcast_to(inputs[3], (*batch_shape(inputs, 1), inputs[3].shape[-1]))
    squares = (span.rows * span.normals).sum(-1)
    weight = lax.rsqrt(jnp.where(squares > 0, squares, 1))
    fixed_gram = None if span.has_bounds else span.gram(span.problem.q)

    def step(state: _State) -> _State:
        v = state.found.unclipped
        gram = span.gram(span.clip(v) == v) if fixed_gram is None else fixed_gram
        gram = gram * weight[..., None] * weight[..., None, :]
        return _check(span, limits, _step(span, limits, method, weight, gram, state))

    status, certificate = _first_status(span, squares)
    status = jnp.broadcast_to(status, start.shape[:-1])
    certificate = jnp.broadcast_to(certificate, (*status.shape, certificate.shape[-1]))
    zero, v = (
        jnp.zeros_like(status),
        -span.problem.q - stacked.apply_transposed(span.normals, start),
    )
    stats = Stats(zero, zero + 1, zero)
    found = lax.while_loop(
        lambda state: (state.found.status == OPEN).any() & (state.found.taken < _MOST_STEPS),
        step,
        _check(
            span, limits, DualIterate(start, v, status, certificate, stats, jnp.int32(0), zero == 0)
        ),
    ).found
    return found._replace(
        taken=found.taken + zero,
        status=jnp.where(found.status == OPEN, Status.INACCURATE, found.status),
        certificate=jnp.where((found.status == Status.INFEASIBLE)[..., None], found.certificate, 0),
    )


def _search_without_offsets(method: str, inputs: Inputs) -> DualIterate:
    problem, normals, limits, start = inputs
    A = (normals or problem).A
    if A is None:
        return _search(method, inputs)
    q, taken = without_offsets(problem._replace(A=A))
    taken = jnp.pad(taken, ((0, 0), (start.shape[-1] - taken.shape[-1], 0)))
    start = jnp.where(start == 0, 0, start + taken)
    found = _search(method, (problem._replace(q=q), normals, limits, start))
    return found._replace(w=found.w - taken)


def _in_tiles(method: str, inputs: Inputs, rank: int) -> DualIterate:
    width = platform().width(inputs[0].q.shape[-1] * inputs[3].shape[-1])
    return map_tiles(
        lambda tile: behind(_search_without_offsets(method, in_front(tile))), inputs, rank, width
    )


def search(
    problem: Problem, normals: Problem | None, limits: Limits, start: Array, method: str
) -> DualIterate:
    """Start from the multipliers `start`."""
    rank, count = start.ndim - 1, shaped(jnp.int32)
    w, x = one_of((start, problem.q), rank)
    certificate = shaped(x.dtype, sum(Layout.of(problem, -1)))
    like = DualIterate(w, x, count, certificate, Stats(count, count, count), count, shaped(bool))
    return staged(
        functools.partial(_in_tiles, method), (problem, normals, limits, start), rank, like
    )
