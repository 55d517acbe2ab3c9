"""The linearised conditions for any P and any rows, by the regularised solver in float64.

Its proximal steps converge slowly where the regularisations are out of balance, and not at all
where the system has no solution. Then they repeat, along a flat direction or among dependent rows.
So each round either takes out of the right side the part that nothing can meet, or shifts the
primal weight and goes to where the slow steps lead. The answer is a symmetric generalised
inverse's: x does not move along flat directions, and dependent rows share their multipliers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch import lanes
from jaxset._derivative.equations import System
from jaxset._kkt import balance, refinement, regularised
from jaxset._kkt.balance import Matrices
from jaxset._kkt.refinement import Pair, Refined, Solve
from jaxset._kkt.regularised import Regularisation
from jaxset._problem import tolerances
from jaxset._problem.check import Residual
from jaxset._problem.form import Problem
from jaxset._problem.precision import cast, widened
from jaxset._problem.tolerances import DERIVATIVE_FLOOR, default_tol, eps

_MOST_ROUNDS = 52
_STRICT_ROUNDS = 8  # after these, each round lets a direction be less exactly null
# A direction about as weak as the regularisation neither converges nor repeats. So these rounds
# begin again, with so much more of it. The first mainly undoes what the strict rounds chased.
_RESTARTS = {24: 2.0**-24, 28: 2.0**-16, 36: 2.0**-13, 44: 2.0**-10}
_SAFE = 16  # times the first regularisation: slower, but its factor is accurate whatever the ranks
_LOOSENING = 8.0
_MOST_SOLVES = 12  # in a round
_DIRECTIONS = 8  # of a conjugate-residual step. Two rows that are all but dependent take two


def _balanced(system: System, matrices: Matrices) -> tuple[System, Array, Array]:
    """The system in balanced units, and the units of x and y.

    In an LP the top alone sets y, and the bottom alone sets x. Neither may drown the other.
    """
    top = system.top * matrices.units
    bottom = system.bottom * matrices.by_row
    ratio = lanes.largest(top) / lanes.largest(bottom)
    is_split = (matrices.size == 0) & (system.D is None) & (ratio > 0)
    cost = jnp.where(is_split & (ratio < jnp.inf), lanes.power_of_two(ratio), matrices.cost_unit)
    problem = balance.balanced(system.problem, matrices, jnp.ones_like(cost), cost)
    D = None if system.D is None else system.D * matrices.by_row * matrices.by_row * cost
    of_x = jnp.where(is_split & (ratio == jnp.inf), 0, matrices.units)
    system = system._replace(problem=problem, D=D, top=top / cost, bottom=bottom)
    return system, of_x, matrices.by_row * cost


def _first_weight(system: System) -> Array:
    """The primal weight: the geometric mean of the variables' curvatures under a barrier, or 1."""
    if system.D is None:
        return jnp.ones_like(system.top[0])
    diagonal = system.problem.C_transpose_terms(jnp.where(system.D > 0, 1 / system.D, 0))
    diagonal += system.problem.P_diagonal
    logs = lanes.total(jnp.log(jnp.where(diagonal > 0, diagonal, 1)))
    count = jnp.maximum(lanes.total(jnp.sign(diagonal)), 1)
    return lanes.widen(jnp.exp(logs / count), system.top.shape[-1])


def _sizes(system: System, z: Pair) -> Pair:
    """What each entry counts as, where sums have terms that should all be zero."""
    x, y = (jnp.abs(a) + DERIVATIVE_FLOOR * lanes.largest(a) for a in z)
    return x, jnp.where(system.used, y, 0)


def _null_tol(system: System, rounds: Array) -> Array:
    """What counts as null in this round. A system that is singular to this is solved as if so."""
    loosened = _LOOSENING ** jnp.maximum(rounds - _STRICT_ROUNDS, 0).astype(system.top.dtype)
    tol = tolerances.null_tol(system.problem.data_dtype, system.top.dtype) * loosened
    return jnp.minimum(tol, tolerances.LOOSEST_NULL)


def _residuals(system: System, z: Pair, weight: Array, rounds: Array) -> tuple[Residual, Residual]:
    """The residuals, with the data's tolerance for the rows, and for the top's own size.

    The variables' other terms earn only the arithmetic's, or a huge x would excuse a flat slope.
    """
    # Where all of x should be zero, only y can say how nearly it is; and the other way round.
    least = tolerances.half_precision(weight.dtype) * lanes.largest_of(z[0], z[1] / weight)
    may_vanish = lanes.every(system.bottom == 0) | (rounds >= _STRICT_ROUNDS)
    x, y = _sizes(system, z)
    dual, primal = system.residuals(z, (x + may_vanish * least, y + system.used * least * weight))
    tol = jnp.maximum(default_tol(system.problem.data_dtype), _null_tol(system, rounds))
    dual = dual.widened(DERIVATIVE_FLOOR * tol * lanes.largest(system.top))
    return dual, primal._replace(allowed=primal.allowed * (tol / default_tol(weight.dtype)))


class _Krylov(NamedTuple):
    following: Array  # the next direction
    moves: Array
    images: Array  # orthonormal


def _conjugate_residual_step(
    image_of: Callable[[Array], Array], step: Array, noise: float
) -> Array:
    """The move that best cancels a proximal step, given what any move takes off it.

    This is the generalised conjugate residual method (Eisenstat, Elman and Schultz, 1983). Its
    directions start from the step's image, and so leave out the part that would repeat for ever.
    """

    def extend(i: Array, last: _Krylov) -> _Krylov:
        move = last.following
        whole = image = image_of(move)
        for _ in range(2):  # the second pass restores orthogonality lost to rounding
            parts = lanes.matvec(last.images, image)
            move -= lanes.vecmat(parts, last.moves)
            image -= lanes.vecmat(parts, last.images)
        size = lanes.norm(image)
        is_new = (i >= 0) & (size > jnp.maximum(noise * lanes.norm(move), lanes.norm(whole) / 1024))
        move, image = (jnp.where(is_new, a / size, 0) for a in (move, image))
        following = jnp.where(i < 0, whole, image)
        return _Krylov(following, last.moves.at[i].set(move), last.images.at[i].set(image))

    blank = jnp.zeros((_DIRECTIONS, *step.shape), step.dtype)
    found = lax.fori_loop(
        jnp.int32(-1), jnp.int32(_DIRECTIONS), extend, _Krylov(step, blank, blank)
    )
    return lanes.vecmat(lanes.matvec(found.images, step), found.moves)


def _accelerated(system: System, solve: Solve, found: Refined, weight: Array) -> Pair:
    """The point that the proximal steps lead to."""
    n, dtype = len(system.top), weight.dtype

    def joined(z: Pair) -> Array:
        return lanes.concatenate([z[0], z[1] / weight])

    def apart(z: Array) -> Pair:
        return z[:n], z[n:] * weight

    noise = 16 * eps(dtype) / regularised.strength(system.problem)
    step = joined(found.steps.last)
    move = _conjugate_residual_step(lambda z: joined(solve(*system.times(*apart(z)))), step, noise)
    dx, dy = apart(move - step)
    return found.z[0] + dx, found.z[1] + dy


def _null_parts(system: System, step: Pair, tol: Array) -> Pair:
    """Whether a step's x is a flat direction, and whether its y weights rows that cancel."""
    dx, dy = step
    x, y = _sizes(system, step)
    problem = system.problem

    def vanishes(sums: Array, terms: Array) -> Array:
        return lanes.every(jnp.abs(sums) <= tol * terms)

    is_flat = vanishes(problem.P_times(dx), problem.P_terms(x)) & ~lanes.every(dx == 0)
    is_flat &= vanishes(system.used * problem.C_times(dx), problem.C_terms(x))
    cancels = vanishes(problem.C_transpose_times(dy), problem.C_transpose_terms(y))
    return is_flat, cancels & ~lanes.every(dy == 0)


class _State(NamedTuple):
    right: Pair
    z: Pair
    left: Pair  # what z leaves of the right side
    regularisation: Regularisation
    passed: Array
    rounds: Array


def _left_by(system: System, z: Pair) -> Pair:
    top, bottom = system.times(*z)
    return system.top - top, system.bottom - bottom


def _fresh(system: System, rounds: Array, factor: float) -> _State:
    zeros = jnp.zeros_like(system.top), jnp.zeros_like(system.bottom)
    regularisation = Regularisation.first(system.problem, _first_weight(system), factor)
    passed = jnp.zeros_like(regularisation.lift, bool)
    right = system.top, system.bottom
    return _State(right, zeros, right, regularisation, passed, rounds)


def _mended(system: System, solve: Solve, state: _State, found: Refined) -> _State:
    """What to try after a refinement that has failed."""
    weight = state.regularisation.primal_weight
    is_flat, cancels = _null_parts(system, found.steps.last, _null_tol(system, state.rounds))
    is_flat &= ~lanes.every(jnp.abs(found.right[0]) <= found.steps.allowed[0])
    cancels &= ~lanes.every(jnp.abs(found.right[1]) <= found.steps.allowed[1])
    top, bottom = _left_by(system, found.z)
    top, bottom = jnp.where(is_flat, top, 0), jnp.where(cancels, bottom, 0)
    # What nothing can meet is no larger than the right side, unless a step has gone astray.
    usual = _first_weight(system)
    most = 4 * lanes.largest_of(system.top, usual * system.bottom)
    is_sound = lanes.largest_of(top, usual * bottom) <= most
    top, bottom = (jnp.where(is_sound, a, 0) for a in (top, bottom))
    in_range = system._replace(top=system.top - top, bottom=system.bottom - bottom)
    afresh = _fresh(in_range, state.rounds, _SAFE)
    # A late part is the rounding of an earlier one, and says nothing against the weight.
    restart = jnp.where(state.rounds < _STRICT_ROUNDS, usual, weight)
    afresh = afresh._replace(regularisation=state.regularisation._replace(primal_weight=restart))

    dx, dy = (lanes.largest(a) for a in found.steps.last)
    z = _accelerated(system, solve, found, weight)
    shifted = state.regularisation.adapted(jnp.sqrt(dy / (dx * weight)))
    further = state._replace(z=z, left=_left_by(system, z), regularisation=shifted)
    lifted = state._replace(
        z=afresh.z, left=state.right, regularisation=state.regularisation.after_failure()
    )
    new = lanes.choose(dx + dy < jnp.inf, lanes.choose(is_flat | cancels, afresh, further), lifted)
    # The first round is for speed: nothing that it failed to find is built on.
    new = lanes.choose(state.rounds == 0, _fresh(system, state.rounds, _SAFE), new)
    return new._replace(rounds=state.rounds)


def _round(system: System, matrices: Matrices, state: _State) -> _State:
    """Factor, refine, and mend what has not passed."""
    system = system._replace(top=state.right[0], bottom=state.right[1])
    weight = state.regularisation.primal_weight
    weights = jnp.where(system.used, jnp.inf if system.D is None else 1 / system.D, 0)
    weights = lanes.widen(weights.astype(weight.dtype), len(weight))
    solve = regularised.factor(
        system.problem, matrices, weights, state.regularisation, system.D is not None
    )
    proximal = regularised.proximal(system.problem, state.regularisation)
    found = refinement.refined(
        lambda *z: _residuals(system, z, weight, state.rounds),
        solve,
        state.z,
        state.left,
        ~state.passed,
        _MOST_SOLVES,
        proximal,
    )
    is_short = refinement.is_converging(found, proximal) & (state.rounds < _STRICT_ROUNDS)
    passed = (found.error <= 1) & ~is_short
    new = lanes.if_any(~passed & ~state.passed, lambda: _mended(system, solve, state, found), state)
    new = lanes.choose(passed, state._replace(z=found.z, passed=passed), new)
    return lanes.choose(state.passed, state, new)._replace(rounds=state.rounds + 1)


def solved(given: System) -> tuple[Array, Array, Array]:
    """x and y for a tile, and whether they pass the check. If not, they are NaN."""
    problem = widened(given.problem)
    matrices = given.factors or regularised.prepare(problem)
    system = cast(given._replace(problem=problem, factors=None), problem.q.dtype)
    system, *units = _balanced(system, matrices)

    def is_going(state: _State) -> Array:
        return lanes.some(~state.passed & (state.rounds < _MOST_ROUNDS))

    def one_round(state: _State) -> _State:
        strength = sum(jnp.where(state.rounds == k, a, 0) for k, a in _RESTARTS.items())
        afresh = _fresh(system, state.rounds, 1)
        stronger = afresh.regularisation._replace(
            strength=afresh.regularisation.strength + strength
        )
        restarts = (strength > 0) & ~state.passed
        again = lanes.choose(restarts, afresh._replace(regularisation=stronger), state)
        state = again._replace(rounds=state.rounds)

        def with_P(plain: Problem) -> _State:
            return _round(system._replace(problem=plain), matrices, state)

        return regularised.with_plainest_P(system.problem, matrices, with_P)

    is_finite = lanes.largest_of(system.top, system.bottom) < jnp.inf
    first = _fresh(system, jnp.zeros(1, "int32"), 1)._replace(passed=~is_finite)
    last = lax.while_loop(is_going, one_round, first)
    passed = last.passed & is_finite
    x, y = (jnp.where(passed, a * unit, jnp.nan) for a, unit in zip(last.z, units, strict=True))
    return *cast((x, y), given.top.dtype), passed
