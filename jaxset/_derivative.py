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

from jaxset import _stacked as stacked
from jaxset._affine import kkt
from jaxset._barrier import Sets, central_point, compliance, lagrangian
from jaxset._problem import Problem
from jaxset._promotion import standard_promotion
from jaxset._rows import Layout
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


def differentiable(tangent_of: Callable[..., Any]) -> Callable[..., Any]:
    """Make `f(known, ok, data, facts)`, which returns `known` but has a derivative in `data`.

    That derivative is `tangent_of(known, data, facts, ddata)`, which may itself be differentiated.
    """

    @jax.custom_jvp
    def identity(known: Any, ok: Array, data: Any, facts: Any) -> Any:
        return known

    @identity.defjvp
    @standard_promotion
    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        _, ok, data, facts = primals
        known = call(*primals)
        return known, only(ok, tangent_of(known, data, facts, tangents[2]))

    # Differentiating a `scan` inlines each `custom_jvp` in its body, so the next derivative would
    # see only the identity and be silently wrong. A checkpoint that saves everything shields it.
    policy = jax.checkpoint_policies.everything_saveable
    call = jax.checkpoint(identity, prevent_cse=False, policy=policy)
    return call


@differentiable
def _implicit(optimum: Optimum, problem: Problem, sets: Sets, dproblem: Problem) -> Optimum:
    z, n = only(sets.ok, optimum[:2]), optimum.x.shape[-1]

    @standard_promotion
    def conditions(problem: Problem, z: tuple[Array, Array]) -> tuple[Any, Array]:
        def summed(z: tuple[Array, Array]) -> tuple[Array, Array]:
            values = lagrangian(finite(problem), sets, *z)
            return values.sum(), values

        return jax.grad(summed, has_aux=True)(z)

    # The right side is one array: `custom_linear_solve` transposes only if all of it is perturbed.
    def parts(joined: Array) -> tuple[Array, Array]:
        return joined[..., :n], joined[..., n:]

    def hessian(dz: Array) -> Array:
        return stacked.join(jax.jvp(lambda z: conditions(problem, z)[0], (z,), (parts(dz),))[1])

    def solve(_: Any, right: Array) -> Array:
        data, (top, bottom) = finite(problem), only(sets.ok, parts(right))
        D = compliance(data, sets, z[1])
        dx, dy = kkt.solve(kkt.System(data, sets.used, sets.held, D, top, bottom))
        return stacked.join(only(sets.ok, (dx, jnp.where(sets.used, dy, -bottom))))

    _, (change, dvalue) = jax.jvp(lambda problem: conditions(problem, z), (problem,), (dproblem,))
    dz = lax.custom_linear_solve(hessian, -stacked.join(change), solve, symmetric=True)
    return Optimum(*parts(dz), dvalue)


@differentiable
def _smoothed(
    optimum: Optimum, problem: Problem, facts: tuple[Sets, Array], dproblem: Problem
) -> Optimum:
    data, exact, (sets, smoothing) = lax.stop_gradient((problem, optimum, facts))
    x, y = only(sets.ok, exact[:2])
    x, y, sets = central_point(data, finite(data), sets, x, y, smoothing)
    centre = Optimum(x, y, exact.value)
    return jax.jvp(
        lambda problem: _implicit(centre, sets.ok, problem, sets), (problem,), (dproblem,)
    )[1]


def attach(problem: Problem, solution: Solution, smoothing: Any) -> Solution:
    """Give a solution, found under `stop_gradient`, its derivatives in the problem's data."""
    layout, ok = Layout.of(problem, -1), solution.ok
    multipliers = stacked.join(solution.duals)
    held = stacked.join_active(layout, solution.active) & ok[..., None]
    saturated = None
    if problem.penalty is not None:
        penalty = lax.stop_gradient(stacked.penalties(problem))
        violated = stacked.excess(problem, solution.x) > 0
        saturated = ~held & ok[..., None] & jnp.where(penalty > 0, multipliers >= penalty, violated)
    optimum = Optimum(solution.x, multipliers, solution.value)
    sets = Sets(ok, held, held, saturated)
    if smoothing is None or not layout.inequalities:
        optimum = _implicit(optimum, ok, problem, sets)
    else:
        optimum = _smoothed(optimum, ok, problem, (sets, jnp.asarray(smoothing, solution.x.dtype)))
    duals = stacked.split(layout, optimum.multipliers)
    return dataclasses.replace(solution, x=optimum.x, duals=duals, value=optimum.value)
