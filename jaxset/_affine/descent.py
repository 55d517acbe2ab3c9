"""The black boxes for any function: minimise it on an affine space from its gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxset._affine import line
from jaxset._affine.line import Evaluate, Line, Sample, Secant
from jaxset._affine.space import Space
from jaxset._batch.algebra import size
from jaxset._batch.lanes import choose, matmul
from jaxset._problem.objective import Traced, hessian
from jaxset._problem.tolerances import default_tol, eps

MEMORY = 20  # the pairs of steps and gradients that L-BFGS keeps


class Minimiser(NamedTuple):
    x: Array
    concave_step: Secant  # a step on the way that met negative curvature, or zeros
    suspect: Array  # that, or a Hessian on the way that could not be factored


class _Rule(NamedTuple):
    """How to choose a direction, from a point, its gradient along the space, and a radius."""

    begin: Callable[[Array], Any]
    direct: Callable[[Array, Array, Array, Any], tuple[Array, Any]]
    most_steps: int
    most_stalls: int  # steps without progress


def _newton(evaluate: Evaluate, space: Space) -> _Rule:
    def direct(x: Array, slope: Array, radius: Array, memory: None) -> tuple[Array, None]:
        identity = jnp.eye(len(x), dtype=x.dtype)
        along = jax.vmap(space.tangent)(identity)
        H = matmul(along, matmul(hessian(evaluate, x), along))
        largest = size(jnp.diagonal(H))
        damping = size(slope) / radius + 4 * len(x) * eps(x.dtype) * largest
        factor = jnp.linalg.cholesky(H + largest * (identity - along) + damping * identity)
        return -jax.scipy.linalg.cho_solve((factor, True), slope), memory

    return _Rule(lambda x: None, direct, 100, 2)


def _lbfgs(evaluate: Evaluate, space: Space) -> _Rule:
    # optax's own line search compares values, and stalls at a gradient of about sqrt(eps).
    preconditioner = optax.scale_by_lbfgs(memory_size=MEMORY)

    def direct(x: Array, slope: Array, radius: Array, state: Any) -> tuple[Array, Any]:
        # optax caps its first step at the gradient's length, so the gradient needs a unit.
        unit, memory = state
        unit = jnp.where(unit > 0, unit, size(slope))
        with jax.default_matmul_precision("highest"):
            up, memory = preconditioner.update(slope / unit, memory, x)
        return -up * jnp.minimum(radius / size(up), 1), (unit, memory)

    return _Rule(lambda x: (jnp.zeros_like(x[0]), preconditioner.init(x)), direct, 1000, 20)


class _State(NamedTuple):
    here: Sample
    memory: Any
    radius: Array
    least_slope: Array
    stalls: Array
    steps: Array
    going: Array
    concave_step: Secant
    suspect: Array


def _no_secant(x: Array) -> Secant:
    return Secant(jnp.zeros_like(x), jnp.zeros_like(x))


def _descend(
    evaluate: Evaluate, space: Space, x: Array, rule: _Rule, within: Callable[[Array], Array]
) -> Minimiser:
    tol = default_tol(x.dtype) / 16

    def step(state: _State) -> _State:
        here = state.here
        slope = space.tangent(space.tangent(here.gradient))
        d, memory = rule.direct(here.x, slope, state.radius, state.memory)
        d = space.tangent(d)
        failed = ~jnp.isfinite(d).all()
        d = jnp.where((slope * d).sum() < 0, d, -slope * (state.radius / size(slope) / 128))
        moves = state.going & (size(slope) > tol * size(jnp.where(space.free, here.gradient, 0)))
        d = jnp.where(moves, d, 0)
        taken = line.search(evaluate, here, Line(here.x + d, d, slope))
        new, length = taken.sample, taken.t * size(d)
        lower = new.value < here.value - 4 * eps(x.dtype) * jnp.abs(here.value)
        stalls = jnp.where(lower | (size(slope) < 0.99 * state.least_slope), 0, state.stalls + 1)
        inside, secant = within(new.x), Secant.between(here, new)
        dips = secant.dips(eps(x.dtype) ** 0.5 * (size(here.gradient) + size(new.gradient)))
        dips &= inside & (size(secant.change) > size(state.concave_step.change))
        going = (length > eps(x.dtype) * size(new.x) / 4) & (stalls < rule.most_stalls) & inside
        return _State(
            here=new,
            memory=memory,
            radius=line.next_radius(state.radius, taken, length),
            least_slope=jnp.minimum(size(slope), state.least_slope),
            stalls=stalls,
            steps=state.steps + 1,
            going=going & (state.steps < rule.most_steps),
            concave_step=choose(dips, secant, state.concave_step),
            suspect=state.suspect | dips | (failed & moves),
        )

    here = evaluate(x)
    zero = jnp.zeros_like(here.value, jnp.int32)
    radius = 128 * jnp.maximum(size(x), 1)
    memory, steepest = rule.begin(x), radius + jnp.inf
    first = _State(here, memory, radius, steepest, zero, zero, here.usable, _no_secant(x), zero > 0)
    last = lax.while_loop(lambda state: state.going, step, first)
    return Minimiser(jnp.where(here.usable, last.here.x, jnp.nan), last.concave_step, last.suspect)


def minimiser(
    name: str,
    own: Traced | None,
    evaluate: Evaluate,
    space: Space,
    x: Array,
    within: Callable[[Array], Array] = lambda x: jnp.isfinite(x).all(),
) -> Minimiser:
    """The minimiser on a space, from its point nearest to x; NaN if that is outside the domain.

    The built-in black boxes stop early at a point that is not `within`.
    """
    x = space.nearest(x)
    if own is not None:
        return Minimiser(space.nearest(own(*space.equations(), x)), _no_secant(x), jnp.array(False))
    rule = (_newton if name == "newton" else _lbfgs)(evaluate, space)
    return _descend(evaluate, space, x, rule, within)
