"""The last resort for the linearised conditions of a sparse problem, which has no room for a table.

Proximal steps converge slowly where the damping is out of balance, and not at all where the system
has no solution. Then they repeat, along a flat direction or among dependent rows. So each round
either shifts the damping and leaps along the last step, or takes out of the right side the part
that nothing can meet. The answer is then a symmetric generalised inverse's, as the table's is.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine.weighted import Matrices, Solve
from jaxset._batch import lanes
from jaxset._derivative.solvers import by_weights
from jaxset._problem.form import Problem
from jaxset._problem.tolerances import default_tol, eps

_MOST_ROUNDS = 24
_SOLVES = 6  # in a round
_FLOOR = 1 / 16  # in balanced units, an entry counts as at least this share of the largest
Pair = tuple[Array, Array]  # over the variables and over the rows


class _State(NamedTuple):
    right: Pair
    found: Pair
    stiffness: Array
    passed: Array
    rounds: Array


def solve(
    problem: Problem, matrices: Matrices, held: Array, D: Array | None, right: Pair
) -> tuple[Array, Array, Array]:
    """x and y for a tile, and whether they pass the check. If not, they are NaN."""
    used, give = (held, 0.0) if D is None else (held | (D > 0), D)
    units = matrices.units, matrices.by_row * jnp.where(matrices.size > 0, matrices.size, 1)
    tol = default_tol(right[0].dtype)

    def sizes(z: Pair) -> list[Array]:
        return [lanes.largest(a / unit) for a, unit in zip(z, units, strict=True)]

    def floored(z: Pair) -> Pair:
        (x, y), (in_x, in_y) = z, sizes(z)
        # Where all of x should be zero, only y can say how nearly it is.
        least = eps(x.dtype) ** 0.5 * jnp.maximum(in_x, in_y)
        in_x, in_y = jnp.maximum(in_x, least), jnp.maximum(in_y, least)
        return jnp.abs(x) + _FLOOR * in_x * units[0], used * (jnp.abs(y) + _FLOOR * in_y * units[1])

    def left(right: Pair, z: Pair) -> Pair:
        gap = jnp.where(used, right[1] + give * z[1] - problem.times(z[0]), 0)
        return right[0] - problem.curved(z[0]) - problem.force(z[1]), gap

    def vanishes(sums: Array, terms: Array) -> Array:
        return lanes.every(jnp.abs(sums) <= tol * terms)

    def one(state: _State) -> _State:
        def refined(solve: Solve) -> tuple[Pair, Pair]:
            def step(last: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
                (x, y), (dx, dy) = last[0], solve(*left(state.right, last[0]))
                return (x + dx, y + dy), (dx, dy)

            return lanes.counted(_SOLVES, step, (state.found, state.found))

        found, (dx, dy) = by_weights(problem, matrices, held, D, refined, state.stiffness)
        (force, gap), (x, y), (top, bottom) = left(state.right, found), floored(found), state.right
        balances = vanishes(force, jnp.abs(top) + problem.curved_terms(x) + problem.force_terms(y))
        meets = vanishes(gap, jnp.abs(bottom) + give * y + problem.terms(x))

        x, y = floored((dx, 0 * dy))[0], floored((0 * dx, dy))[1]
        is_flat = ~balances & vanishes(problem.curved(dx), problem.curved_terms(x))
        is_flat &= vanishes(held * problem.times(dx), problem.terms(x)) & ~lanes.every(dx == 0)
        conflicts = ~meets & vanishes(problem.force(dy), problem.force_terms(y))
        conflicts &= ~lanes.every(dy == 0)
        right = top - jnp.where(is_flat, force, 0), bottom - jnp.where(conflicts, gap, 0)
        in_x, in_y = sizes((dx, dy))
        shift = jnp.clip(jnp.sqrt(in_y / (in_x * state.stiffness)), 1 / 16, 16)
        restarts = is_flat | conflicts | ~(in_x + in_y < jnp.inf)
        stiffness = state.stiffness * jnp.where(restarts | ~(shift > 0), 1, shift)
        # Where the last steps lead, if they were along one slow direction.
        bend = lanes.dot(dx, problem.curved(dx) + 2 * problem.force(dy)) - lanes.dot(dy, give * dy)
        more = (lanes.dot(dx, force) + lanes.dot(dy, gap)) / bend
        more = jnp.where((more > 1) & (more < jnp.inf) & ~(balances & meets), more, 0)
        found = lanes.choose(restarts, zeros, (found[0] + more * dx, found[1] + more * dy))
        new = _State(right, found, stiffness, balances & meets, state.rounds)
        return lanes.choose(state.passed, state, new)._replace(rounds=state.rounds + 1)

    def going(state: _State) -> Any:
        return lanes.some(~state.passed & (state.rounds < _MOST_ROUNDS))

    zeros, ones = (jnp.zeros_like(right[0]), jnp.zeros_like(right[1])), jnp.ones_like(right[0][0])
    last = lax.while_loop(going, one, _State(right, zeros, ones, ones < 0, jnp.zeros(1, "int32")))
    x, y = (jnp.where(last.passed, a, jnp.nan) for a in last.found)
    return x, y, last.passed
