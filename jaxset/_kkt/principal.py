"""The KKT solver that pivots on the diagonal of a tableau, for a P that may be singular.

Each row, the bounds' too, pairs an activity with a multiplier. A set fixes one of the two, and its
tableau T gives the changes in the others, the *dependents*. A principal pivot moves one row into or
out of the set. The first tableau is one of

    [ 0    C ]    with every variable held, or      -C P^-1 C'    with no row held,
    [-C'  -P ]                                                    where there are no bounds.

-T stays positive semidefinite. A pivot that is all but zero, as at a dependent row or a flat
direction, is lowered to a small negative number, and refinement takes that out again.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._batch import lanes
from jaxset._batch.lanes import behind, in_front
from jaxset._kkt import tableau, triangular
from jaxset._kkt.refinement import Pair, Solve
from jaxset._kkt.tableau import Tableau
from jaxset._problem import tolerances
from jaxset._problem.form import Problem
from jaxset._problem.plan import eliminates_variables

# A larger tableau is in float32. In one so small, the extra refinement would cost what that saves.
_LARGEST_WIDE = 112


class Prepared(NamedTuple):
    definite: Array
    T: Array  # the first tableau
    scale: Array  # what its activities are multiplied by, and its multipliers divided by
    L: Any = None  # where the variables are eliminated, P = LL'
    Y: Any = None  # and these are the rows in the variables L'x


def _reciprocal(size: Array) -> Array:
    return lanes.power_of_two(1 / jnp.where(size > 0, size, 1))


def _of_the_rows(problem: Problem, definite: Array) -> Prepared:
    L = None if problem.P is None else triangular.factor(in_front(problem.P))
    Y = in_front(problem.C[0])
    Y = Y if L is None else triangular.divide(L, Y)
    gram = behind(lanes.matmul(Y, Y.mT))
    scale = _reciprocal(jnp.sqrt(lanes.diagonal_of(gram)))
    return Prepared(definite, -gram * scale[None] * scale[:, None], scale, *behind((L, Y)))


def _units(problem: Problem) -> Array:
    """Of the variables: those that give P a unit diagonal, or that suit a flat one to its rows."""
    root = jnp.sqrt(problem.P_diagonal)
    if not problem.C or problem.P is None:
        return _reciprocal(root)
    (C,) = problem.C
    curved = lanes.largest(C * jnp.where(root > 0, 1 / root, 0)[None], 1)
    in_rows = lanes.largest(C * jnp.where(curved > 0, 1 / curved, 0)[:, None], 0)
    return _reciprocal(jnp.where(root > 0, root, in_rows))


def _of_the_whole(problem: Problem, definite: Array) -> Prepared:
    units = lanes.unfused(_units(problem))
    P = jnp.eye(len(units), dtype=units.dtype)[..., None] if problem.P is None else problem.P
    P = P * units[None] * units[:, None]
    if not problem.C:
        return Prepared(definite, -P, 1 / units)
    C = problem.C[0] * units[None]
    by_row = lanes.unfused(_reciprocal(jnp.sqrt(lanes.total(C * C, 1))))
    C, P = lanes.widen((C * by_row[:, None], P), lanes.width_of((C, P)))
    above = jnp.pad(C, ((0, 0), (len(C), 0), (0, 0)))
    T = jnp.concatenate([above, -jnp.concatenate([C.swapaxes(0, 1), P], 1)])
    return Prepared(definite, T, lanes.concatenate([by_row, 1 / units]))


def prepare(problem: Problem) -> Prepared:
    """Test whether P is definite, and write the first tableau with entries of about 1."""
    P = problem.P
    definite = jnp.ones(1, bool) if P is None else triangular.is_definite(in_front(P))
    if eliminates_variables(len(problem.q), problem.layout):
        return _of_the_rows(problem, definite)
    whole = _of_the_whole(problem, definite)
    return whole._replace(T=whole.T.astype(jnp.float32)) if len(whole.T) > _LARGEST_WIDE else whole


def with_every_pair(problem: Problem, prepared: Prepared) -> Problem:
    """The problem with a row for each of the tableau's."""
    return problem.with_bounds() if prepared.Y is None else problem


def pivoted(T: Array, held: Array, r: Array) -> tuple[Tableau, Array]:
    """Pivot on entry (r, r) of a set's tableau, unless r is -1. Also gives the column.

    That is the row but for signs, since T is symmetric among the held rows and among the others,
    and antisymmetric between them.
    """
    row = lanes.take(T, r)
    least = tolerances.least_principal_pivot(T.dtype)
    row = lanes.unfused(jnp.where(lanes.positions(row) == r, jnp.minimum(row, -least), row))
    column = jnp.where(held == lanes.take(held, r), row, -row)
    return tableau.exchanged(T, row, column, r, r), column


def on_set(problem: Problem, prepared: Prepared, held: Array, live: Array) -> Tableau:
    """A set's tableau. Its free variables go first, so that its rows have pivots."""

    def step(state: tuple[Tableau, Array, Array]) -> tuple[Tableau, Array, Array]:
        T, now, r = state
        T = pivoted(T.matrix(), now, r)[0]
        now ^= lanes.positions(now) == r
        return T, now, lanes.last_true(now != held, jnp.int32)

    first = lanes.positions(held) >= problem.layout.general
    held = jnp.where(live, held, first)
    state = Tableau.of(prepared.T), first, lanes.last_true(first != held, jnp.int32)
    return lanes.repeat(lambda s: s[2] >= 0, step, lanes.widen(state, lanes.width_of(state)))[0]


def _divided(prepared: Prepared, v: Array, transposed: bool = False) -> Array:
    """v over L or its transpose, in their dtype."""
    v = v.astype(prepared.Y.dtype)
    return v if prepared.L is None else triangular.divided(in_front(prepared.L), v, transposed)


def dependents(
    problem: Problem, prepared: Prepared, T: Array, held: Array, top: Array, bottom: Array
) -> tuple[Array, Array | None]:
    """The scaled changes that cancel these right sides, and `top` in any eliminated variables.

    For a row that is not held, `bottom` is how far Cx falls short of its activity.
    """
    u = None
    if prepared.Y is not None:
        u = _divided(prepared, top)
        bottom -= lanes.matvec(prepared.Y, u)
    pull = 0 if u is not None else problem.on_bounds(top) / prepared.scale
    bottom *= prepared.scale
    given = jnp.where(held, bottom, -pull)
    size = lanes.largest(given)  # the tableau's dtype may have less range
    size = jnp.where(size > 0, size, 1)
    change = size * lanes.matvec(T, (given / size).astype(T.dtype))
    return change + jnp.where(held, pull, -bottom), u


def minimiser(prepared: Prepared, top: Array) -> Array:
    """P^-1 top, where the variables are eliminated."""
    return _divided(prepared, _divided(prepared, top), transposed=True).astype(top.dtype)


def in_x(prepared: Prepared, u: Array, y: Array) -> Array:
    """The change in eliminated variables, given that in the multipliers."""
    left = u - lanes.vecmat(y.astype(u.dtype), prepared.Y)
    return _divided(prepared, left, transposed=True).astype(y.dtype)


def factor(problem: Problem, prepared: Prepared, held: Array) -> Solve:
    """The solve on a set."""
    count = problem.layout.count
    problem = with_every_pair(problem, prepared)
    gaps = (0, problem.layout.count - count), (0, 0)
    held = jnp.pad(held, gaps)
    T = on_set(problem, prepared, held, prepared.definite).matrix()

    def solve(top: Array, bottom: Array) -> Pair:
        bottom = jnp.where(held, jnp.pad(bottom, gaps), 0)
        change, u = dependents(problem, prepared, T, held, top, bottom)
        y = jnp.where(held, change * prepared.scale, 0)
        if u is not None:
            return in_x(prepared, u, y), y
        return jnp.where(held, bottom, change / prepared.scale)[-len(top) :], y[:count]

    return solve
