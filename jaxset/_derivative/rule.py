"""The one derivative rule: implicit differentiation of the optimality conditions.

Let z = (x, y) be one problem's solution with its multipliers, and e be Cx less the bound on each
row's side. Then z is a stationary point of

    L(data, z) = f(x) + sum over the rows of
                     y e                                    a held row or an equality
                     -y^2 / 2                               a slack row
                     p e - (y - p)^2 / 2                    a soft row that pays p

and L there is the optimal value. With smoothing, each bound of an inequality has instead the term
y e + mu log y, plus mu log(penalty - y) if it is soft. That z is the minimiser of the log barrier,
and L is its value up to a constant. Differentiating dL/dz = 0 gives

    (d2L / dz2) dz = -(d2L / dz ddata) ddata,        dvalue = (dL / ddata) ddata.

The search is never differentiated: it only supplies z and the sets. The rule calls itself for z and
solves with `custom_linear_solve`, so it holds at every order and in both modes.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxset._batch.algebra import join
from jaxset._batch.settings import Precision, standard_promotion
from jaxset._batch.sharding import Devices, devices, pieces
from jaxset._derivative import system as kkt
from jaxset._derivative.barrier import Barrier, central_point
from jaxset._problem.constants import Constants
from jaxset._problem.form import Point, Problem
from jaxset._problem.objective import Objective
from jaxset._problem.outcome import Method, Outcome, as_solution, by_block, duals_of
from jaxset._solution import Solution


class Optimum(NamedTuple):
    x: Array
    multipliers: Array
    value: Array


class Sets(NamedTuple):
    """The part that each row plays. No row plays one in a failed problem."""

    ok: Array
    sides: Array
    method: Method
    constants: Constants | None
    barrier: Barrier | None = None


def _apart(problem: Problem, y: Array) -> tuple[Array, Array]:
    """The rows' multipliers, and any duals of a barrier."""
    y, duals = pieces(y, (problem.layout.count, len(y) - problem.layout.count))
    return y, duals.reshape(2, len(duals) // 2)


def _conditions(
    problem: Problem, f: Objective | None, sets: Sets, x: Array, y: Array
) -> tuple[tuple[Array, Array], Array]:
    """The Lagrangian's gradients in x and y, and its value. Without `f` it is the problem's."""
    held = jnp.abs(sets.sides) == 1
    price = problem.paid(sets.sides)

    def lagrangian(x: Array, y: Array) -> Array:
        y, duals = _apart(problem, y)
        activity = problem.C_times(x)
        terms = jnp.where(held, y, price) * (activity - problem.row_bounds(sets.sides))
        value = (terms - jnp.square(jnp.where(held, 0, y - price)) / 2).sum()
        value += 0 if sets.barrier is None else sets.barrier.terms(problem, activity, duals)
        value += 0 if problem.constant is None else problem.constant
        return value + (problem.objective(x) if f is None else 0)

    value, (in_x, in_y) = jax.value_and_grad(lagrangian, (0, 1))(x, y)
    own, gradient = (0, 0) if f is None else f(x)
    return (in_x + gradient, in_y), value + own


def only(ok: Array, tree: Any) -> Any:
    return jax.tree.map(lambda a: jnp.where(ok, a, 0), tree)


def finite(data: Any) -> Any:
    """Non-finite data are of failed problems or absent bounds, and must not spread by 0 * inf."""
    return jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), data)


def along(function: Callable[[Any], Any], data: Any, ddata: Any) -> Any:
    """The derivative of a function, through those leaves of `data` alone that have a tangent."""
    structure: Any
    leaves, structure = jax.tree.flatten(data)
    tangents = structure.flatten_up_to(ddata)
    moving = {i: leaves[i] for i, tangent in enumerate(tangents) if tangent is not None}

    def of_moving(moving: dict[int, Array]) -> Any:
        return function(structure.unflatten(moving.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.jvp(of_moving, (moving,), ({i: tangents[i] for i in moving},))[1]


def differentiable(tangent_of: Callable[..., Any]) -> Callable[..., Any]:
    """Make `f(known, ok, data, facts)`, which returns `known` but has a derivative in `data`.

    That derivative is `tangent_of(known, data, facts, ddata)`, which may itself be differentiated.
    `ddata` has `None` for each leaf that stays fixed.
    """

    @jax.custom_jvp
    def identity(
        known: Any, ok: Array, data: Any, facts: Any, context: tuple[Devices, Precision]
    ) -> Any:
        return known

    @standard_promotion
    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        _, ok, data, facts, (where, precision) = primals
        ddata = jax.tree.map(lambda t: None if isinstance(t, SymbolicZero) else t, tangents[2])
        with precision.in_use():
            known = shielded(*primals)
            if not jax.tree.leaves(ddata):
                return known, jax.tree.map(jnp.zeros_like, known)
            with where.in_use():
                return known, only(ok, tangent_of(known, data, facts, ddata))

    identity.defjvp(rule, symbolic_zeros=True)
    # Differentiating a `scan` inlines each `custom_jvp` in its body, so the next derivative would
    # see only the identity and be silently wrong. A checkpoint that saves everything shields it.
    policy = jax.checkpoint_policies.everything_saveable
    shielded = jax.checkpoint(identity, prevent_cse=False, policy=policy)
    return lambda *arguments: shielded(*arguments, (devices(), Precision()))


Data = tuple[Problem, Objective | None]  # with an objective, the problem gives only the rows


@differentiable
def _implicit(optimum: Optimum, data: Data, sets: Sets, ddata: Data) -> Optimum:
    z = only(sets.ok, optimum[:2])
    n = optimum.x.shape[-1]
    if data[1] is not None:
        # No value of a caller's parameter is sure to keep its derivative finite in a failure.
        ddata = ddata[0], only(sets.ok, ddata[1])

    # What the backward pass keeps must be finite, or `debug_infs` stops at it.
    kept = finite(data[0]), data[1]

    @standard_promotion
    def at(data: Data, z: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        return _conditions(finite(data[0]), data[1], sets, *z)

    # The right side is one array: `custom_linear_solve` transposes only if all of it is perturbed.
    def parts(joined: Array) -> tuple[Array, Array]:
        return joined[..., :n], joined[..., n:]

    def hessian(dz: Array) -> Array:
        return join(jax.jvp(lambda z: at(kept, z)[0], (z,), (parts(dz),))[1])

    def solve(_: Any, right: Array) -> Array:
        problem = finite(kept[0])
        top, bottom = only(sets.ok, parts(right))
        bottom, bottoms = _apart(problem, bottom)
        held = jnp.abs(sets.sides) == 1
        system = kkt.System(problem, held, None, top, bottom, sets.method)
        duals = bottoms
        if sets.barrier is None:
            dx, dy = kkt.solve(system._replace(factors=sets.constants), data[1], z[0])
        else:
            known = _apart(problem, z[1])[1]
            dx, dy, duals = sets.barrier.solve(system, data[1], z[0], known, bottoms)
        return join(only(sets.ok, (dx, jnp.where(held, dy, -bottom), duals.ravel())))

    change, dvalue = along(lambda data: at(data, z), data, ddata)
    dz = lax.custom_linear_solve(hessian, -join(change), solve, symmetric=True)
    return Optimum(*parts(dz), dvalue)


@differentiable
def _smoothed(known: Any, data: Data, facts: tuple[Sets, Array, Array], ddata: Data) -> Any:
    (problem, f), (x, _, value), (sets, y, weight) = lax.stop_gradient((data, known, facts))
    x, y, barrier = central_point(problem, f, only(sets.ok, Point(x, y, sets.sides)), weight)
    sides = jnp.where(barrier.present[0].any(0), 0, sets.sides)
    sets = sets._replace(sides=sides, barrier=barrier)

    def centre(data: Data) -> Any:
        found = _implicit(Optimum(x, y, value), sets.ok, data, sets)
        own, (high, low) = _apart(problem, found.multipliers)
        layout = problem.layout
        parts = duals_of(layout, own, sides), by_block(layout, high - low, low, high)
        return found.x, jax.tree.map(jnp.add, *parts), found.value

    return along(centre, data, ddata)


def attach(
    problem: Problem,
    found: Outcome,
    value: Array,
    smoothing: Any,
    method: Method,
    f: Objective | None = None,
    constants: Constants | None = None,
) -> Solution:
    """One problem's outcome, found under `stop_gradient`, as a solution with derivatives."""
    (x, y, sides), ok, layout = found.point, found.ok, problem.layout
    # Equal bounds hold their row even where its multiplier is zero.
    sides = only(ok, jnp.where(problem.is_equality & (sides == 0), 1, sides))
    sets = Sets(ok, sides, method, constants)
    solution = as_solution(layout, found, value)
    if smoothing is None or not layout.inequalities:
        x, y, value = _implicit(Optimum(x, y, value), ok, (problem, f), sets)
        duals = duals_of(layout, y, jnp.where(ok, sides, found.point.sides))
    else:
        facts = sets, y, jnp.where(ok, jnp.asarray(smoothing, x.dtype), 0)
        x, duals, value = _smoothed((x, solution.duals, value), ok, (problem, f), facts)
    return dataclasses.replace(solution, x=x, duals=duals, value=value)
