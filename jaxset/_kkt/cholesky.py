"""The KKT solver for a definite P and matrices of its own: Cholesky factors for each set.

A held bound fixes its variable, which leaves the system. The held rows are then met through their
Schur complement. The factorisations are the platform's library calls, and no unit matters to them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._batch.lanes import behind, in_front
from jaxset._batch.tuning import platform
from jaxset._kkt import triangular
from jaxset._kkt.refinement import Pair, Solve
from jaxset._kkt.triangular import divide, is_definite
from jaxset._problem.form import Problem
from jaxset._problem.tolerances import eps

Combine = Callable[[Array], tuple[Array, Any]]


class Factors(NamedTuple):
    """What holds for every set. Without bounds it is most of the work."""

    definite: Array
    L: Array | None = None  # P = LL'
    Y: Array | None = None  # the rows, in the variables L'x
    gram: Array | None = None
    lengths: Array | None = None  # with bounds: about the diagonal of `gram`


def _solve_within(
    S: Array, kept: Array, rights: Array, combine: Combine, lift: float = 0.0, gather: bool = True
) -> tuple[Array, Any]:
    """Solve with the `kept` rows and columns of S = LL'. The other entries of the answer are zero.

    Halfway, `combine` makes one row from those of `rights` divided by L, and a result of its own.
    """
    size = S.shape[-1]

    def solve(S: Array, kept: Array, rights: Array) -> tuple[Array, Any]:
        identity = jnp.eye(S.shape[-1], dtype=S.dtype)
        L = triangular.factor(jnp.where(kept[:, None] & kept[..., None], S, identity), lift)
        row, result = combine(divide(L, jnp.where(kept[:, None], rights, 0)))
        return divide(L, row[:, None], transposed=True)[:, 0], result

    if not (gather and platform().one_lane and size >= 32):
        return solve(S, kept, rights)
    # A CPU gathers what is kept into the least of a few sizes, since the work grows as the cube.
    count = kept.sum(dtype=jnp.int32)
    places = jnp.arange(size, dtype=jnp.int32)
    order = jnp.where(kept[0], jnp.cumsum(kept[0], dtype=jnp.int32) - 1, size)
    picks = jnp.zeros_like(order).at[order].set(places, mode="drop")

    def gathered(length: int) -> tuple[Array, Any]:
        at = picks[:length]
        part = S.ravel().at[at[:, None] * size + at].get(mode="promise_in_bounds")
        rows = rights.at[:, :, at].get(mode="promise_in_bounds")
        row, result = solve(part[None], places[None, :length] < count, rows)
        return row.at[:, order].get(mode="fill", fill_value=0), result

    lengths = [size * 7 // 16, size * 11 // 16]
    branches = [functools.partial(gathered, length) for length in lengths]
    branches.append(functools.partial(solve, S, kept, rights))
    return lax.switch(sum((count > length).astype(jnp.int32) for length in lengths), branches)


def prepare(problem: Problem) -> Factors:
    """Test whether P is definite. Without bounds, also factor it and form the rows' Gram matrix."""
    P = problem.P
    definite = jnp.ones(1, bool) if P is None else is_definite(in_front(P))
    if not problem.C:
        return Factors(definite)
    (C,) = problem.C
    if problem.layout.bounds:
        squares = C**2 if P is None else C**2 / lanes.diagonal_of(P)[None]
        return Factors(definite, lengths=lanes.total(squares, 1))
    L = None if P is None else triangular.factor(in_front(P))
    Y = in_front(C) if L is None else divide(L, in_front(C))
    return Factors(definite, *behind((L, Y, lanes.matmul(Y, Y.mT))))


def _multipliers(gram: Array, held: Array, excess: Array, gather: bool = True) -> Array:
    held = in_front(held) & (jnp.diagonal(gram, axis1=-2, axis2=-1) > 0)
    if gram.shape[-1] == 1:
        return jnp.where(held, in_front(excess) / gram[:, 0], 0).T
    lift = (gram.shape[-1] ** 0.5 + 2) * 2 * eps(gram.dtype)
    right = in_front(excess)[:, None]
    return _solve_within(gram, held, right, lambda rows: (rows[:, 0], None), lift, gather)[0].T


def _with_fixed_variables(
    problem: Problem, lengths: Array | None, held: Array, gradient: Array, gap: Array
) -> tuple[Array, Array]:
    P = problem.P
    C = problem.C[0] if problem.C else None
    k, fixed = problem.layout.general, held[problem.layout.general :]
    x = jnp.where(fixed, gap[k:], 0)
    rights = lanes.concatenate([-(gradient + problem.P_times(x))[None], C])

    def combine(rows: Array) -> tuple[Array, Array | None]:
        if C is None or lengths is None:
            return rows[:, 0], None
        products = lanes.matmul(rows[:, 1:], rows.mT)
        excess = lanes.matvec(C, x) + behind(products[..., 0]) - gap[:k]
        # A row whose variables are all fixed needs a large multiplier, so that some are let go.
        gram = products[..., 1:]
        empty = jnp.eye(k, dtype=bool) & (products[..., 1:] == 0)
        gram = jnp.where(empty, eps(x.dtype) ** 0.5 * in_front(lengths)[:, None], gram)
        weights = _multipliers(gram, held[:k], excess, gather=False)
        return rows[:, 0] - in_front(lanes.vecmat(weights, behind(rows[:, 1:]))), weights

    if P is None:
        step, weights = combine(in_front(jnp.where(fixed[None], 0, rights)))
    else:
        step, weights = _solve_within(in_front(P), in_front(~fixed), in_front(rights), combine)
    x += behind(step)
    if C is not None and weights is not None:
        gradient += lanes.vecmat(weights, C)
    return x, lanes.concatenate([weights, jnp.where(fixed, -(gradient + problem.P_times(x)), 0)])


def _changed(L: Array | None, v: Array, back: bool = False) -> Array:
    """A gradient in the variables L'x, or a step in those back in x."""
    return v if L is None else behind(divide(in_front(L), in_front(v)[:, None], back)[:, 0])


def factor(problem: Problem, factors: Factors, held: Array) -> Solve:
    """The solve on a set. Each call factors it, since a CPU chooses the size of both together."""
    _, L, Y, gram, lengths = factors

    def solve(top: Array, bottom: Array) -> Pair:
        if Y is None or gram is None:
            return _with_fixed_variables(problem, lengths, held, -top, bottom)
        u = _changed(L, top)
        weights = _multipliers(in_front(gram), held, lanes.matvec(Y, u) - bottom)
        return _changed(L, u - lanes.vecmat(weights, Y), back=True), weights

    return solve


def in_the_dual(factors: Factors, q: Array) -> Callable[[Array, Array, Array], tuple[Array, Array]]:
    """For free variables: a function of the held rows, their bounds and the paid penalties.

    It gives the rows' activities and their multipliers.
    """
    _, L, Y, gram, _ = factors
    assert Y is not None and gram is not None
    start = lanes.matvec(Y, _changed(L, -q))

    def solve(held: Array, bounds: Array, paid: Array) -> tuple[Array, Array]:
        weights = paid + _multipliers(
            in_front(gram), held, start - lanes.matvec(gram, paid) - bounds
        )
        return start - lanes.matvec(gram, weights), weights

    return solve
