"""The last resort for the linearised conditions of a sparse problem, which has no room for a table.

Proximal steps converge slowly where the damping is out of balance, and not at all where the system
has no solution. Then they repeat, along a flat direction or among dependent rows. So each round
either shifts the damping and leaps to where the slow steps lead, or takes out of the right side the
part that nothing can meet. The answer is then a symmetric generalised inverse's, as the table's is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._affine.damping import by_row, softness
from jaxset._affine.weighted import Matrices, Solve
from jaxset._batch import lanes
from jaxset._derivative.solvers import by_weights
from jaxset._problem.form import Problem
from jaxset._problem.tolerances import default_tol, eps

_MOST_ROUNDS = 24
_SOLVES = 4  # in a round, before its leap
_DIRECTIONS = 8  # of a leap. A pair of rows that are all but dependent takes two
_FLOOR = 1 / 16  # in balanced units, an entry counts as at least this share of the largest
Pair = tuple[Array, Array]  # over the variables and over the rows


class _State(NamedTuple):
    right: Pair
    found: Pair
    stiffness: Array
    passed: Array
    rounds: Array


def _leap(shrink: Callable[[Array], Array], step: Array) -> tuple[Array, Array]:
    """The next step, and the move that cancels it. `shrink` gives what a move takes off a step.

    This is the generalised conjugate residual method. It sees only images of the steps, which
    leave out the part that would repeat for ever.
    """

    def extend(i: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        move, following, first, moves, images = state
        whole = image = shrink(move)
        # Two turns come first, which find the next step and its image.
        following = jnp.where(i == -2, step - whole, following)
        first = jnp.where(i == -1, whole, first)
        for _ in range(2):
            parts = lanes.matvec(images, image)
            move, image = move - lanes.vecmat(parts, moves), image - lanes.vecmat(parts, images)
        size, noise = lanes.norm(image), 16 * softness(step.dtype) * lanes.norm(move)
        is_new = (i >= 0) & (size > jnp.maximum(noise, lanes.norm(whole) / 1024))
        move, image = (jnp.where(is_new, a / size, 0) for a in (move, image))
        start = jnp.where(i == -2, following, jnp.where(i == -1, first, image))
        return start, following, first, moves.at[i].set(move), images.at[i].set(image)

    blank = jnp.zeros((_DIRECTIONS, *step.shape), step.dtype)
    state = lax.fori_loop(jnp.int32(-2), jnp.int32(len(blank)), extend, (step,) * 3 + (blank,) * 2)
    _, following, move, moves, images = state
    for _ in range(2):  # from the next step's image to that step, and on to the move
        move = lanes.vecmat(lanes.matvec(images, move), moves)
    return following, move


def solve(
    problem: Problem, matrices: Matrices, held: Array, D: Array | None, right: Pair
) -> tuple[Array, Array, Array]:
    """x and y for a tile, and whether they pass the check. If not, they are NaN."""
    used, give = (held, 0.0) if D is None else (held | (D > 0), D)
    units = matrices.units, matrices.by_row * jnp.where(matrices.size > 0, matrices.size, 1)
    tol, rounding = default_tol(right[0].dtype), 4 * eps(right[0].dtype)
    # Damping below the rounding of P would let that rounding grow.
    softest = jnp.sign(matrices.size) * (64 * softness(right[0].dtype) if D is None else 0)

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

    def terms(right: Pair, z: Pair) -> Pair:
        forces = jnp.abs(right[0]) + problem.curved_terms(z[0]) + problem.force_terms(z[1])
        return forces, jnp.abs(right[1]) + give * jnp.abs(z[1]) + problem.terms(z[0])

    def vanishes(sums: Array, terms: Array) -> Array:
        return lanes.every(jnp.abs(sums) <= tol * terms)

    def one(state: _State) -> _State:
        def refined(solve: Solve) -> tuple[Any, ...]:
            def step(last: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
                # The rounding of huge multipliers would keep x from ever settling.
                x, y = z = last[0]
                sums = zip(left(state.right, z), terms(state.right, z), strict=True)
                dx, dy = solve(*(jnp.where(jnp.abs(a) <= rounding * b, 0, a) for a, b in sums))
                return (x + dx, y + dy), (dx, dy)

            def apart(z: Array) -> list[Array]:
                return jnp.split(z * scale, [len(problem.q)])

            def shrink(move: Array) -> Array:
                x, y = apart(-move)
                return lanes.concatenate(list(solve(*left(zeros, (x, y))))) / scale

            scale = lanes.concatenate([units[0], units[1] * state.stiffness])
            found, last = lanes.counted(_SOLVES, step, (state.found, state.found))
            sums, steps = left(state.right, found), lanes.concatenate(list(last)) / scale
            holds = [*map(vanishes, sums, terms(state.right, floored(found)))]
            is_needed = ~(state.passed | (holds[0] & holds[1]))
            moves = lanes.if_any(is_needed, lambda: _leap(shrink, steps), (steps, steps))
            return found, sums, holds, *map(apart, moves)

        outcome = by_weights(problem, matrices, held, D, refined, by_row, state.stiffness)
        found, (force, gap), (balances, meets), (dx, dy), leap = outcome

        x, y = floored((dx, 0 * dy))[0], floored((0 * dx, dy))[1]
        is_flat = ~balances & vanishes(problem.curved(dx), problem.curved_terms(x))
        is_flat &= vanishes(used * problem.times(dx), problem.terms(x)) & ~lanes.every(dx == 0)
        conflicts = ~meets & vanishes(problem.force(dy), problem.force_terms(y))
        conflicts &= ~lanes.every(dy == 0)
        top, bottom = state.right
        right = top - jnp.where(is_flat, force, 0), bottom - jnp.where(conflicts, gap, 0)
        in_x, in_y = sizes((dx, dy))
        shift = jnp.clip(jnp.sqrt(in_y / (in_x * state.stiffness)), 1 / 16, 16)
        restarts = is_flat | conflicts | ~(in_x + in_y < jnp.inf)
        stiffness = jnp.maximum(state.stiffness * jnp.where(shift > 0, shift, 1), softest)
        stiffness = jnp.where(restarts, 1, stiffness)
        # Some steps shrink too slowly for the leap to see. They lead along the last one.
        bend = lanes.dot(dx, problem.curved(dx) + 2 * problem.force(dy)) - lanes.dot(dy, give * dy)
        more = (lanes.dot(dx, force) + lanes.dot(dy, gap)) / bend
        is_slow = (state.rounds % 2 == 1) & (more > 1) & (more < jnp.inf)
        dx, dy = lanes.choose(is_slow & balances, [more * dx, more * dy], leap)
        found = lanes.choose(balances & meets, found, (found[0] + dx, found[1] + dy))
        found = lanes.choose(restarts, zeros, found)
        new = _State(right, found, stiffness, balances & meets, state.rounds)
        return lanes.choose(state.passed, state, new)._replace(rounds=state.rounds + 1)

    def going(state: _State) -> Any:
        return lanes.some(~state.passed & (state.rounds < _MOST_ROUNDS))

    zeros, ones = (jnp.zeros_like(right[0]), jnp.zeros_like(right[1])), jnp.ones_like(right[0][0])
    last = lax.while_loop(going, one, _State(right, zeros, ones, ones < 0, jnp.zeros(1, "int32")))
    x, y = (jnp.where(last.passed, a, jnp.nan) for a in last.found)
    return x, y, last.passed
