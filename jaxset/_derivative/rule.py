"""The one derivative rule: implicit differentiation of the optimality conditions.

Let z = (x, y) be a solution with its multipliers, and e = Cx - h the rows' excess. Then z is a
stationary point of

    L(data, z) = f(x) + sum over the rows of
                     y e                                    a held row or an equality
                     -y^2 / 2                               an inactive row
                     penalty e - (y - penalty)^2 / 2        a saturated soft row

and L there is the optimal value. With smoothing, every inequality has instead the term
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

from jaxset._batch.settings import Precision, standard_promotion
from jaxset._batch.sharding import Devices, devices
from jaxset._derivative import kkt
from jaxset._derivative.barrier import Sets, central_point, compliance, conditions
from jaxset._derivative.linearised import solve_linearised
from jaxset._problem import stacked
from jaxset._problem.data import Problem
from jaxset._problem.objective import Objective
from jaxset._problem.rows import Layout
from jaxset._solution import Solution, per_problem


class Optimum(NamedTuple):
    x: Array
    multipliers: Array
    value: Array


def only(ok: Array, tree: Any) -> Any:
    return jax.tree.map(lambda a: jnp.where(per_problem(ok, a), a, 0), tree)


def finite(data: Any) -> Any:
    """Non-finite data belong to failed problems or idle rows, and must not spread by 0 * inf."""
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
    z, n = only(sets.ok, optimum[:2]), optimum.x.shape[-1]
    if data[1] is not None:
        # No value of a caller's parameter is sure to keep its derivative finite in a failure.
        ddata = ddata[0], only(sets.ok, ddata[1])

    # What the backward pass keeps must be finite, or `debug_infs` stops at it.
    kept = finite(data[0]), data[1]

    @standard_promotion
    def at(data: Data, z: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        return conditions(finite(data[0]), data[1], sets, *z)

    # The right side is one array: `custom_linear_solve` transposes only if all of it is perturbed.
    def parts(joined: Array) -> tuple[Array, Array]:
        return joined[..., :n], joined[..., n:]

    def hessian(dz: Array) -> Array:
        return stacked.join(jax.jvp(lambda z: at(kept, z)[0], (z,), (parts(dz),))[1])

    def solve(_: Any, right: Array) -> Array:
        problem, (top, bottom) = finite(kept[0]), only(sets.ok, parts(right))
        D = compliance(problem, sets, z[1])
        system = kkt.System(problem, sets.used, sets.held, D, top, bottom)
        dx, dy = solve_linearised(system, data[1], z[0])
        return stacked.join(only(sets.ok, (dx, jnp.where(sets.used, dy, -bottom))))

    change, dvalue = along(lambda data: at(data, z), data, ddata)
    dz = lax.custom_linear_solve(hessian, -stacked.join(change), solve, symmetric=True)
    return Optimum(*parts(dz), dvalue)


@differentiable
def _smoothed(optimum: Optimum, data: Data, facts: tuple[Sets, Array], ddata: Data) -> Optimum:
    (problem, f), exact, (sets, smoothing) = lax.stop_gradient((data, optimum, facts))
    x, y = only(sets.ok, exact[:2])
    x, y, sets = central_point(problem, finite(problem), f, sets, x, y, smoothing)
    centre = Optimum(x, y, exact.value)
    return along(lambda data: _implicit(centre, sets.ok, data, sets), data, ddata)


def _idle_equalities(problem: Problem, held: Array) -> Array | bool:
    """The upper sides of hard rows whose sides are equal, where the lower side is not held."""
    if not problem.mirrored or problem.h is None:
        return False
    count = problem.h.shape[-1] // 2
    upper, lower = slice(count), slice(count, 2 * count)
    idle = (problem.h[..., upper] == -problem.h[..., lower]) & ~held[..., lower]
    idle &= stacked.penalties(problem)[..., upper] == jnp.inf
    return jnp.pad(idle, [(0, 0)] * (idle.ndim - 1) + [(0, held.shape[-1] - count)])


def attach(
    problem: Problem, solution: Solution, smoothing: Any, f: Objective | None = None
) -> Solution:
    """Give a solution, found under `stop_gradient`, its derivatives in the problem's data."""
    layout, ok = Layout.of(problem, -1), solution.ok
    multipliers = stacked.join(solution.duals)
    held = stacked.join_active(layout, solution.active) & ok[..., None]
    held |= _idle_equalities(problem, held) & ok[..., None]
    saturated = None
    if problem.penalty is not None:
        penalty = lax.stop_gradient(stacked.penalties(problem))
        violated = stacked.excess(problem, solution.x) > 0
        saturated = ~held & ok[..., None] & jnp.where(penalty > 0, multipliers >= penalty, violated)
    optimum = Optimum(solution.x, multipliers, solution.value)
    sets = Sets(ok, held, held, saturated)
    if smoothing is None or not layout.inequalities:
        optimum = _implicit(optimum, ok, (problem, f), sets)
    else:
        weight = jnp.where(ok[..., None], jnp.asarray(smoothing, solution.x.dtype), 0)
        optimum = _smoothed(optimum, ok, (problem, f), (sets, weight))
    duals = stacked.split(layout, optimum.multipliers)
    return dataclasses.replace(solution, x=optimum.x, duals=duals, value=optimum.value)
