"""The KKT solver for a projection or a positive diagonal P, with few rows. Nothing is n-by-n.

A held bound fixes its variable. The held rows are then met through the Gram matrix of their other
entries.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes
from jaxset._batch.lanes import behind, in_front
from jaxset._kkt import triangular
from jaxset._kkt.refinement import Pair, Solve
from jaxset._problem.form import Problem
from jaxset._problem.tolerances import eps


class Prepared(NamedTuple):
    definite: Array
    gram: Any = None  # without bounds it never changes


def gram_of(problem: Problem, free: Array | None = None) -> Array:
    """The rows times their normals, over the `free` variables or all."""
    (C,), (N,) = problem.C, problem.normals or problem.C
    N = N if problem.P is None else N / problem.P_diagonal[None]
    N = N if free is None else jnp.where(free[None], N, 0)
    if len(C) <= 2:
        return lanes.total(C[:, None] * N[None], 2)
    return behind(lanes.matmul(in_front(C), in_front(N).mT))


def prepare(problem: Problem) -> Prepared:
    return Prepared(jnp.ones(1, bool), None if problem.layout.bounds else gram_of(problem))


def _inverse(gram: Array, held: Array) -> triangular.Divide:
    """Division by the `held` part of a Gram matrix. Rows with nothing in it get no multiplier."""
    held &= lanes.diagonal_of(gram) > 0
    if len(gram) == 1:
        return lambda v: jnp.where(held, v / gram[0], 0)
    identity = jnp.eye(len(gram), dtype=gram.dtype)[..., None]
    lift = (len(gram) ** 0.5 + 2) * 2 * eps(gram.dtype)
    L = triangular.factor(in_front(jnp.where(held[None] & held[:, None], gram, identity)), lift)
    return lambda v: triangular.divided(L, triangular.divided(L, jnp.where(held, v, 0)), True)


def factor(problem: Problem, prepared: Prepared, held: Array) -> Solve:
    """The solve on a set."""
    m = problem.layout.general

    def x_from(v: Array, bottom: Array) -> Array:
        x = v if problem.P is None else v / problem.P_diagonal
        return jnp.where(held[m:], bottom[m:], x) if problem.layout.bounds else x

    def with_bounds(v: Array, bottom: Array) -> Pair:
        """x, and the bounds' multipliers, given what the other rows leave of the top."""
        x = x_from(v, bottom)
        return x, jnp.where(held[m:], (v - problem.P_times(x))[: problem.layout.bounds], 0)

    if not m:
        return with_bounds
    rows = problem.rows(0, m)
    gram = gram_of(problem, ~held[m:]) if prepared.gram is None else prepared.gram
    divide = _inverse(gram, held[:m])

    def solve(top: Array, bottom: Array) -> Pair:
        y = divide(rows.C_times(x_from(top, bottom)) - bottom[:m])
        x, of_bounds = with_bounds(top - rows.C_transpose_times(y), bottom)
        return x, lanes.concatenate([y, of_bounds])

    return solve
