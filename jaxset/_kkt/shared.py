"""The KKT solver for a definite P, where the whole batch shares the matrices.

The equalities are eliminated once, which leaves the inverse H of P on their space. A set's
multipliers then solve a principal part of M = C H C', by conjugate gradients. Each problem masks
its own part, so a step is one matrix product for the whole tile, and dependent rows do no harm.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array, lax

from jaxset._batch import algebra, lanes
from jaxset._batch.lanes import matmul
from jaxset._batch.tuning import platform
from jaxset._kkt import triangular
from jaxset._kkt.refinement import Pair, Solve
from jaxset._problem.form import Problem
from jaxset._problem.tolerances import dependence, eps


class Factors(NamedTuple):
    """With one lane, which the solves drop. The rows here are those after the equalities."""

    definite: Array
    H: Array | None  # None for the identity
    particular: Array | None  # takes the equalities' gaps to the step that closes them
    schur_inverse: Array | None  # takes them to their multipliers
    scale: Array  # of each row, so that M has a unit diagonal; 0 if the equalities fix it
    root: Array  # M = root root'
    M: tuple[Array, ...]  # as two thin factors, in the order applied, if that is quicker
    push: Array  # takes scaled multipliers to minus the step in x
    whole: Array | None  # for `_factored_start`: M, and an identity to fill up a small set


def _inverse_factor(S: Array) -> Array:
    return triangular.divide(triangular.factor(S), jnp.eye(len(S), dtype=S.dtype)).T


def _orthonormalise(A: Array) -> Array:
    """T such that TA has orthonormal rows, and a zero one for each that depends on others."""
    length = algebra.norm(A)
    unit = A / jnp.where(length > 0, length, 1)[:, None]
    lift = 8 * (len(A) ** 0.5 + 2) * eps(A.dtype)
    T = _inverse_factor(matmul(unit, unit.T) + lift * jnp.eye(len(A), dtype=A.dtype))

    T = jnp.where(algebra.norm(matmul(T, unit))[:, None] > 0.5, T, 0)

    def sharpen(_: Array, T: Array) -> Array:
        Q = matmul(T, unit)  # a Newton-Schulz step takes out the lift
        return 1.5 * T - matmul(matmul(Q, Q.T), T) / 2

    return lax.fori_loop(0, 2, sharpen, T) * jnp.where(length > 0, 1 / length, 0)


def prepare(problem: Problem) -> Factors:
    """Eliminate the equalities of a `measured` tile whose matrices have one lane, and form M."""
    P = problem.P
    n = len(problem.q)
    count = problem.layout.eq
    dtype = problem.q.dtype
    C = problem.C[0][..., 0] if problem.C else jnp.zeros((0, n), dtype)
    # In the variables u, with x = W'u, the objective is a distance.
    basis = jnp.eye(n, dtype=dtype)
    definite = jnp.array(True)
    if P is not None:
        W = _inverse_factor(P[..., 0])
        definite = triangular.is_definite(P[..., 0])
        basis, C = W.T, matmul(C, W.T)
    rows = jnp.concatenate([C[count:], basis]) if problem.layout.bounds else C[count:]
    before = algebra.norm(rows)
    particular = schur_inverse = whole = None
    if count:
        T = _orthonormalise(C[:count])
        Q = matmul(T, C[:count])
        along = matmul(basis, Q.T)
        particular = matmul(along, T)
        schur_inverse = matmul(T.T, T)
        basis = basis - matmul(along, Q)
        rows = rows - matmul(matmul(rows, Q.T), Q)
    length = algebra.norm(rows)
    scale = jnp.where(length > 4 * dependence(dtype) * before, 1 / length, 0)
    root = rows * scale[:, None]
    H = None if P is None and not count else matmul(basis, basis.T)
    M = (matmul(root, root.T),) if len(root) <= 2 * n else lanes.unfused((root.T, root))
    push = root.T if H is None else matmul(basis, root.T)
    spare = jnp.eye(min(3 * len(root) // 10, 40), dtype=dtype)
    if platform().is_cpu and 72 <= len(root) <= min(2 * n, 256):  # only there do factors gain
        whole = jax.scipy.linalg.block_diag(M[0], spare)
    factors = Factors(definite, H, particular, schur_inverse, scale[:, None], root, M, push, whole)
    return lanes.as_tile(factors)


def _factored_start(M: Array, held: Array, excess: Array, start: Array) -> Array:
    """The answer itself, for the problems that hold so few rows that a factorisation is quicker."""
    size, most = len(held), len(M) - len(held)
    slots = matmul(jnp.tri(size, dtype=jnp.float32), held.astype(jnp.float32)).astype(jnp.int32)
    small = slots[-1] <= most
    lane = jnp.arange(held.shape[-1], dtype=jnp.int32)[:, None]

    def solve() -> Array:
        places = jnp.where(held & small, slots - 1, most).T
        every = jnp.arange(len(M), dtype=jnp.int32)
        rows = jnp.tile(every[size:], (len(lane), 1))
        rows = rows.at[lane, places].set(every[None, :size], mode="drop")
        rows = lanes.lanes_last(rows)
        part = lanes.in_bounds(M.ravel(), rows[:, None] * len(M) + rows)
        divided, roots = triangular.inverse_of(part)
        found = divided(excess.at[rows, lane.T].get(mode="fill", fill_value=0))
        independent = lanes.every(roots > eps(M.dtype) ** 0.25)
        found = found.at[places.T, lane.T].get(mode="fill", fill_value=0)
        return jnp.where(small & independent, found, start)

    return lanes.if_any(small, solve, start)


def _conjugate_gradients(
    factors: Factors, held: Array, excess: Array, start: Array, reduction: Array | float
) -> Array:
    """Solve on the `held` part of M, until the residual is `reduction` times the right side."""
    State = tuple[Array, Array, Array, Array, Array]

    def dot(a: Array, b: Array) -> Array:
        return lanes.unfused(lanes.total(a * b if len(a) <= 32 else lanes.unfused(a * b)))

    def times(weights: Array) -> Array:
        return functools.reduce(lambda v, matrix: matmul(matrix, v), factors.M, weights)

    excess = jnp.where(held, excess, 0)
    unit = lanes.largest(excess)
    unit = jnp.where(unit > 0, unit, 1)  # so that no square overflows
    excess = excess / unit
    start = jnp.where(held, start / unit, 0)
    enough = reduction**2 * dot(excess, excess)
    flat = 16 * eps(excess.dtype)
    mask = lanes.unfused(held.astype(excess.dtype))

    left = excess - mask * times(start)
    first = dot(left, left)

    def step(state: State) -> State:
        weights, left, direction, size2, count = state
        image = times(direction)
        bend = dot(direction, image)
        # A lane that has converged stands still, so that its neighbours cannot affect it. So does
        # one that meets no curvature or diverges, as it does where dependent rows disagree.
        moves = (size2 > enough) & (bend > flat * size2) & (size2 < 1e6 * first)
        t = lanes.unfused(jnp.where(moves, size2 / bend, 0))
        left = lanes.unfused(left - t * (mask * image))
        new2 = lanes.unfused(jnp.where(moves, dot(left, left), 0))
        turn = lanes.unfused(jnp.where(moves, new2 / size2, 0))
        return weights + t * direction, left, left + turn * direction, new2, count + 1

    most = 3 * min(factors.root.shape) // 2 + 8
    state: State = start, left, left, first, jnp.int32(0)
    weights = lanes.repeat(lambda state: (state[3] > enough) & (state[4] < most), step, state)[0]
    return weights * unit


def on_equalities(problem: Problem, factors: Factors, gradient: Array, gap: Array) -> Array:
    """The step of `solve` if only the equalities are held."""
    x = -(gradient if factors.H is None else matmul(factors.H, gradient))
    if factors.particular is None:
        return x
    return x + matmul(factors.particular, gap[: problem.layout.eq])


def solve(
    problem: Problem,
    factors: Factors,
    held: Array,
    gradient: Array,
    gap: Array,
    start: Array,
    reduction: Array | float,
) -> tuple[Array, Array]:
    """The steps in x and the multipliers that cancel a gradient, and close the `held` gaps.

    `start` is a guess at the multipliers' step.
    """
    count, scale = problem.layout.eq, factors.scale
    rest = problem.rows(count, problem.layout.count)
    x = on_equalities(problem, factors, gradient, gap)
    excess = (rest.C_times(x) - gap[count:]) * scale
    held = held[count:] & (scale > 0)
    start = start[count:] / scale
    if factors.whole is not None:
        start = _factored_start(factors.whole, *lanes.widen((held, excess, start), x.shape[-1]))
    weights = _conjugate_gradients(factors, held, excess, start, reduction)
    x = x - matmul(factors.push, weights)
    weights = weights * scale
    if factors.particular is None or factors.schur_inverse is None:
        return x, weights
    gradient += rest.C_transpose_times(weights)
    free = -matmul(factors.particular.T, gradient) - matmul(factors.schur_inverse, gap[:count])
    return x, lanes.concatenate([free, weights])


def factor(problem: Problem, factors: Factors, held: Array) -> Solve:
    """The solve on a set, from no guess and to full accuracy."""

    def from_zero(top: Array, bottom: Array) -> Pair:
        start = jnp.zeros_like(bottom)
        reduction = 4 * eps(bottom.dtype)
        return solve(problem, lanes.only_lane(factors), held, -top, bottom, start, reduction)

    return from_zero
