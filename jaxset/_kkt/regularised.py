"""The KKT solver for any convex quadratic on a `balanced` tile, in which each row has a weight.

    (P + rho) x + C'y = top
    C x - (D + delta) y = bottom

A row's weight 1 / D is infinite if it is held, zero if it is absent, and between those on the
central path. The primal and dual regularisations rho and delta let the system be solved whatever
the ranks of P and C. They make each solve a step of the proximal method of multipliers
(Rockafellar, 1976), so refinement takes them out again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._kkt import balance, gram, sparse, triangular
from jaxset._kkt.balance import Matrices
from jaxset._kkt.refinement import Pair, Proximal, Solve
from jaxset._problem import tolerances
from jaxset._problem.form import Problem
from jaxset._problem.plan import is_sparse
from jaxset._problem.tolerances import eps, near_overflow

Result = TypeVar("Result")

_MOST_CHANGE = 16  # of the primal weight at one step, which a single poor step cannot then ruin

prepare = balance.matrices_of


def strength(problem: Problem, factor: float = 1) -> float:
    """The geometric mean of rho and delta."""
    return tolerances.regularisation(problem.data_dtype, problem.q.dtype, factor)


class Regularisation(NamedTuple):
    """rho is the strength times the primal weight, and delta is the strength over it."""

    primal_weight: Array  # the size of the steps in y over that of the steps in x, as in PDLP
    strength: Array
    lift: Array  # what is factored has its diagonal raised by this many roundings

    @staticmethod
    def first(problem: Problem, weight: Array, factor: float = 1) -> "Regularisation":
        mean = jnp.full_like(weight, strength(problem, factor))
        return Regularisation(weight, mean, jnp.full_like(weight, 4))

    def after_failure(self) -> "Regularisation":
        return self._replace(lift=8 * self.lift)

    def adapted(self, factor: Array) -> "Regularisation":
        factor = jnp.where(factor >= 0, jnp.clip(factor, 1 / _MOST_CHANGE, _MOST_CHANGE), 1)
        return self._replace(primal_weight=self.primal_weight * factor)


def proximal(problem: Problem, now: Regularisation) -> Proximal:
    """How to refine this solver's steps."""
    aim = tolerances.first_aim(problem.data_dtype, problem.q.dtype)
    return Proximal(now.primal_weight, aim)


def _terms(
    problem: Problem, matrices: Matrices, weights: Array, now: Regularisation, by_row: bool
) -> Pair:
    """rho and delta. A barrier's weights span many orders, so its delta is set `by_row`."""
    rho = now.strength * now.primal_weight
    delta = now.strength / now.primal_weight
    if by_row and problem.layout.general:  # a row needs less where heavy weights hold its variables
        squared = problem._replace(C=jax.tree.map(jnp.square, problem.C))
        own = jnp.where(matrices.is_single & (weights < jnp.inf), weights, 0)
        diagonal = squared.C_transpose_times(own) + problem.P_diagonal + rho
        schur = squared.rows(0, problem.layout.general).C_times(1 / diagonal)
        delta = jnp.clip(now.strength * schur, delta * eps(delta.dtype), delta)
    if problem.has_a_matrix:  # whatever the weight, P's rounding must not count as curvature
        share = jnp.maximum(4 * now.lift * eps(problem.data_dtype), (16 * now.strength) ** 2)
        rho += share * matrices.row_sums
    return rho, delta


def _inverse(S: Array, diagonal: Array, lift: Array) -> triangular.Divide:
    """Division by S with more on its diagonal. It gives NaN if that is not definite."""
    identity = jnp.eye(len(S), dtype=bool)[..., None]
    lift = 1 + lift * eps(S.dtype)
    diagonal = jnp.minimum(diagonal, near_overflow(S.dtype))
    return triangular.inverse_of(jnp.where(identity, S * lift + diagonal[None], S))[0]


def _by_rows(problem: Problem, matrices: Matrices, extra: Array, D: Array, lift: Array) -> Solve:
    """Eliminate x, for a diagonal P with fewer rows than variables."""
    inverse = 1 / (problem.P_diagonal + extra)
    rows = problem.rows(0, len(D))
    if not len(D):
        return lambda top, bottom: (inverse * top, bottom)
    divided = _inverse(gram.product(matrices.sides[0], inverse), D, lift)

    def solve(top: Array, bottom: Array) -> Pair:
        y = jnp.where(D < jnp.inf, divided(rows.C_times(inverse * top) - bottom), 0)
        return inverse * (top - rows.C_transpose_times(y)), y

    return solve


def _by_variables(
    problem: Problem, matrices: Matrices, extra: Array, D: Array, lift: Array
) -> Solve:
    """Eliminate y, which leaves the normal equations."""
    rows, m = problem.rows(0, len(D)), len(D)
    S: Any = gram.product(matrices.sides[1], 1 / D) if m else 0
    if isinstance(problem.P, Array):
        divided = _inverse(S + problem.P, extra, lift)
    else:
        divided = _inverse(S, problem.P_diagonal + extra, lift)

    def solve(top: Array, bottom: Array) -> Pair:
        x = divided(top + rows.C_transpose_times(bottom / D) if m else top)
        x = jnp.where(extra < jnp.inf, x, 0)
        return x, (rows.C_times(x) - bottom) / D if m else bottom

    return solve


def reduced(
    problem: Problem,
    matrices: Matrices,
    weights: Array,
    now: Regularisation,
    by_row: bool = False,
) -> Solve:
    """The solve without the bounds' rows, whose weights only add to the diagonal of P."""
    n, m = len(problem.q), problem.layout.general
    rho, delta = _terms(problem, matrices, weights, now, by_row)
    own = weights[m:] if problem.layout.bounds else jnp.zeros_like(problem.q)
    # A diagonal P does the work of rho as far as it goes, which lets delta be as small as eps.
    extra = own + (rho if problem.has_a_matrix else jnp.maximum(rho - problem.P_diagonal, 0))
    D = 1 / weights[:m] + delta
    if is_sparse(problem):
        return sparse.solver(problem, matrices.sides, extra, D, (rho, delta))
    side = _by_variables if problem.has_a_matrix or m >= n else _by_rows
    return side(problem, matrices, extra, D, now.lift)


def factor(
    problem: Problem, matrices: Matrices, weights: Array, now: Regularisation, by_row: bool
) -> Solve:
    """The solve over all the rows."""
    m = problem.layout.general
    general = reduced(problem, matrices, weights, now, by_row)
    if not problem.layout.bounds:
        return general
    own, rows = weights[m:], problem.rows(0, m)

    def solve(top: Array, bottom: Array) -> Pair:
        # A heavy bound sets its variable, whose balance then gives its multiplier.
        is_heavy = own > now.primal_weight
        start = jnp.where(is_heavy, bottom[m:], 0)
        light = jnp.where(is_heavy, 0, own)
        pull = top - problem.P_times(start) + light * bottom[m:]
        x, y = general(pull, bottom[:m] - rows.C_times(start) if m else bottom[:0])
        x += start
        left = top - problem.P_times(x) - (rows.C_transpose_times(y) if m else 0)
        return x, lanes.concatenate([y, jnp.where(is_heavy, left, light * (x - bottom[m:]))])

    return solve


def with_plainest_P(
    problem: Problem, matrices: Matrices, use: Callable[[Problem], Result]
) -> Result:
    """Call `use` with a `Diagonal` if a dense P proves to be one, so that it factors less."""
    if matrices.is_diagonal is None or problem.layout.general >= len(problem.q):
        return use(problem)
    plain = problem._replace(P=matrices.diagonal)
    return lax.cond(lanes.some(~matrices.is_diagonal), lambda: use(problem), lambda: use(plain))
