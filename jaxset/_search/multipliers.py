"""Project a long vector onto a few rows and any bounds, by Newton steps in the multipliers w.

For given w the nearest point is x = clip(y - N'w), with N the rows' normals. While the same
coordinates stay clipped, the dual is a small quadratic program in the Gram matrix of the normals'
other coordinates. A step solves that by an ordinary search, then moves w to the top of the true
dual along the line. Without bounds the first step is the answer, and any others refine it.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset import _quadratic as quadratic
from jaxset import _stacked as stacked
from jaxset._batching import batch_shape
from jaxset._problem import Limits, Problem
from jaxset._rows import Layout
from jaxset._solution import Stats, Status
from jaxset._staging import one_of, shaped, staged
from jaxset._tolerances import default_tol, eps

_OPEN = -1
_MOST_STEPS = 100
_MOST_TRIALS = 100


class Span(NamedTuple):
    """A projection whose rows have been stacked: those of G, then those of A."""

    problem: Problem
    rows: Array  # they act by the dot product
    normals: Array  # the directions in which they push x: the rows, but for an inner product
    sides: Array
    low: Array  # the range of w
    high: Array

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


class Found(NamedTuple):
    w: Array
    unclipped: Array  # y - N'w, updated step by step so that each one refines the last
    status: Array
    certificate: Array  # on all rows, bounds included
    stats: Stats
    taken: Array
    passed: Array  # whether the point before this one passed the check


def span_of(problem: Problem, normals: Problem | None) -> Span:
    layout = Layout.of(problem, -1)._replace(lb=0, ub=0)
    rows = stacked.join([problem.G, problem.A], -2)
    low = jnp.where(stacked.is_equality(layout, problem.q), -jnp.inf, 0).astype(rows.dtype)
    return Span(
        problem,
        rows,
        rows if normals is None else stacked.join([normals.G, normals.A], -2),
        stacked.join([problem.h, problem.b]),
        low,
        stacked.penalties(problem)[..., : sum(layout)],
    )


def _first_status(span: Span, squares: Array) -> tuple[Array, Array]:
    """What the data alone decide, with the certificate for bounds that cannot hold."""
    problem = span.problem
    sides, penalty = stacked.sides(problem), stacked.penalties(problem)
    valid = jnp.isfinite(problem.q).all(-1) & jnp.isfinite(squares).all(-1)
    valid &= (~jnp.isnan(sides) & (penalty >= 0) & ((sides > -jnp.inf) | (penalty == jnp.inf))).all(
        -1
    )
    valid &= ((span.low == 0) | jnp.isfinite(span.sides)).all(-1)
    impossible = sides == -jnp.inf
    if problem.lb is not None and problem.ub is not None:
        crossed = problem.lb > problem.ub
        impossible |= stacked.join([jnp.zeros_like(span.low, bool), crossed, crossed])
    status = jnp.where(impossible.any(-1), Status.INFEASIBLE, _OPEN)
    status = jnp.where((squares < 0).any(-1), Status.NONCONVEX, status)
    return jnp.where(valid, status, Status.INVALID_INPUT).astype(jnp.int32), impossible.astype(
        sides.dtype
    )


def _without_push(span: Span, gram: Array, weight: Array, free: Array, direction: Array) -> Array:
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


def _farkas(span: Span, direction: Array, x: Array, allowed: Array) -> tuple[Array, Array]:
    """Complete weights on the rows with those on the bounds, and test them as a certificate."""
    problem, tol = span.problem, default_tol(x.dtype)
    weights = jnp.where(span.high == jnp.inf, jnp.maximum(direction, span.low), 0)
    norms = stacked.norm(span.rows)
    size = jnp.abs(weights) * jnp.where(norms > 0, norms, 1)
    weights = jnp.where(size > tol * size.max(-1, keepdims=True), weights, 0)
    left = normal = stacked.apply_transposed(span.rows, weights)
    blocks = [weights]
    for sign, bound in ((1, problem.lb), (-1, problem.ub)):
        if bound is not None:
            blocks.append(jnp.where(jnp.isfinite(bound), jnp.maximum(sign * normal, 0), 0))
            left -= sign * blocks[-1]
    everything = stacked.join(blocks)
    terms = stacked.apply_transposed(jnp.abs(span.rows), jnp.abs(weights)).max(-1)
    gap = -jnp.where(everything != 0, everything * stacked.sides(problem), 0).sum(-1)
    doubt = jnp.where(weights != 0, jnp.abs(weights) * allowed, 0).sum(-1) / 2 + jnp.abs(
        left * x
    ).sum(-1)
    proven = (jnp.abs(left).max(-1) <= tol * terms) & (gap > doubt)
    return everything / jnp.abs(everything).max(-1, keepdims=True), proven


def _line_search(
    span: Span, v: Array, push: Array, slope: Array, reach: Array, live: Array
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


def _search(method: str, inputs: tuple[Problem, Problem | None, Limits, Array], rank: int) -> Found:
    span, limits = span_of(*inputs[:2]), inputs[2]
    start = jnp.broadcast_to(inputs[3], (*batch_shape(inputs, rank), inputs[3].shape[-1]))
    y = -span.problem.q
    count, tol = start.shape[-1], limits.tol[..., None]
    squares = (span.rows * span.normals).sum(-1)
    weight = lax.rsqrt(jnp.where(squares > 0, squares, 1))
    fixed_gram = None if span.has_bounds else span.gram(y)
    # Enough damping to make dependent rows' Gram matrix definite. Later steps take it out again.
    damping = max(64 * (count + 4) * eps(y.dtype), 1e-10)
    length = jnp.abs(y).max(-1, keepdims=True)
    unbounded = Problem(y, G=span.rows, h=span.sides)

    def is_optimal(found: Found, excess: Array, allowed: Array) -> Array:
        over = (excess - allowed <= 0) | (found.w == span.high)
        under = (-excess - allowed <= 0) | (found.w == span.low)
        error = found.unclipped - y + stacked.apply_transposed(span.normals, found.w)
        force = stacked.apply_transposed(jnp.abs(span.normals), jnp.abs(found.w)).max(-1)
        size = length[..., 0] + jnp.abs(found.unclipped).max(-1)
        scale = size + jnp.minimum(force, eps(y.dtype) ** -0.35 * size)
        return (over & under).all(-1) & (jnp.abs(error) <= tol * scale[..., None]).all(-1)

    def review(found: Found) -> tuple[Found, Array, Array]:
        x = span.clip(found.unclipped)
        excess = stacked.apply(span.rows, x) - span.sides
        allowed = tol * stacked.row_scales(unbounded, x, length)
        passes, spent = is_optimal(found, excess, allowed), found.stats.steps >= limits.max_steps
        # One more step after the first pass takes out what the damping left within the tolerance.
        status = jnp.where(spent, Status.MAX_STEPS, _OPEN)
        status = jnp.where(passes & (found.passed | spent), Status.OPTIMAL, status)
        status = jnp.where(found.status == _OPEN, status.astype(jnp.int32), found.status)
        return found._replace(status=status, passed=passes), excess, allowed

    def step(state: tuple[Found, Array, Array]) -> tuple[Found, Array, Array]:
        found, excess, allowed = state
        w, v, live = found.w, found.unclipped, found.status == _OPEN
        x = span.clip(v)
        gram = span.gram(x == v) if fixed_gram is None else fixed_gram
        gram = gram * weight[..., None] * weight[..., None, :]
        gram += (damping * jnp.eye(count, dtype=y.dtype)).reshape(
            (1,) * (y.ndim - 1) + (count, count)
        )
        off = jnp.isinf(excess) | ~live[..., None]
        pull = jnp.where(off, 0, excess)
        low, high = (jnp.where(off, 0, end - w) for end in (span.low, span.high))
        small = Problem(-pull * weight, gram, lb=low / weight, ub=high / weight)
        tight = Limits(
            jnp.minimum(limits.tol, default_tol(y.dtype)),
            jnp.full_like(limits.max_steps, 200 + 50 * count),
        )
        newton = quadratic.solve(small, tight, None, method)
        direction = jnp.where(
            newton.active.lb, low, jnp.where(newton.active.ub, high, newton.x * weight)
        )
        direction = jnp.where(jnp.isfinite(direction), direction, 0)

        # Where the damping alone limits the step, the dual may be unbounded.
        suspect = live & (
            damping * jnp.abs(direction / weight).max(-1)
            > 1e-3 * jnp.abs(pull * weight * (direction != 0)).max(-1)
        )
        certificate, proven = lax.cond(
            suspect.any(),
            lambda: _farkas(span, _without_push(span, gram, weight, x == v, direction), x, allowed),
            lambda: (found.certificate, suspect),
        )
        proven &= suspect
        status = jnp.where(live & proven, Status.INFEASIBLE, found.status)
        status = jnp.where(live & (newton.status == Status.NONCONVEX), Status.NONCONVEX, status)
        push, t = stacked.apply_transposed(span.normals, direction), jnp.ones_like(w[..., 0])
        if span.has_bounds:
            room = jnp.where(
                direction != 0, jnp.where(direction > 0, high, low) / direction, jnp.inf
            )
            reach = jnp.clip(room.min(-1), 1, 2.0**20)
            # A slope that the rows' rounding could explain is not followed beyond the step.
            slope = (direction * pull).sum(-1)
            doubt = jnp.where(off, 0, jnp.abs(direction) * allowed).sum(-1) / 4
            t = _line_search(
                span, v, push, slope, jnp.where(slope > doubt, reach, 1), status == _OPEN
            )
        moved = t[..., None] * direction
        w = jnp.where(moved <= low, span.low, jnp.where(moved >= high, span.high, w + moved))
        moving = (status == _OPEN)[..., None]
        work = Stats(jnp.ones_like(status), *newton.stats[1:])
        return review(
            Found(
                w=jnp.where(moving & ~off, w, found.w),
                unclipped=jnp.where(moving, v - t[..., None] * push, v),
                status=status,
                certificate=jnp.where((live & proven)[..., None], certificate, found.certificate),
                stats=Stats(
                    *(a + jnp.where(live, b, 0) for a, b in zip(found.stats, work, strict=True))
                ),
                taken=found.taken + 1,
                passed=found.passed,
            )
        )

    status, certificate = _first_status(span, squares)
    status = jnp.broadcast_to(status, start.shape[:-1])
    certificate = jnp.broadcast_to(certificate, (*status.shape, certificate.shape[-1]))
    zero = jnp.zeros_like(status)
    v = y - stacked.apply_transposed(span.normals, start)
    first = Found(
        start,
        v,
        status,
        certificate,
        Stats(zero, zero + 1, zero),
        jnp.zeros((), jnp.int32),
        zero == 0,
    )
    found, _, _ = lax.while_loop(
        lambda state: (state[0].status == _OPEN).any() & (state[0].taken < _MOST_STEPS),
        step,
        review(first),
    )
    return found._replace(
        status=jnp.where(found.status == _OPEN, Status.INACCURATE, found.status),
        certificate=jnp.where((found.status == Status.INFEASIBLE)[..., None], found.certificate, 0),
    )


def search(
    problem: Problem, normals: Problem | None, limits: Limits, start: Array, method: str
) -> Found:
    """Start from the multipliers `start`."""
    rank, count = start.ndim - 1, shaped(jnp.int32)
    w, x = one_of((start, problem.q), rank)
    certificate = shaped(x.dtype, sum(Layout.of(problem, -1)))
    like = Found(w, x, count, certificate, Stats(count, count, count), count, shaped(bool))
    return staged(functools.partial(_search, method), (problem, normals, limits, start), rank, like)
