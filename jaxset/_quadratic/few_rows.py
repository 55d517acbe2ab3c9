"""The route for a long vector and few rows, which builds nothing n-by-n."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxset._batch.tiles import batch_shape
from jaxset._derivative.rule import along, attach, differentiable, finite
from jaxset._problem import stacked
from jaxset._problem.arguments import Argument, with_mirrored_rows
from jaxset._problem.crossovers import LONGEST_SHORT_VECTOR, dual_pays
from jaxset._problem.data import MOST_VARIABLES, Problem, fits_a_table, with_a_row
from jaxset._problem.options import Options, limits_for, warm_for
from jaxset._problem.rows import Layout
from jaxset._quadratic import dual_newton
from jaxset._quadratic.dual_newton import DualIterate, DualProblem
from jaxset._quadratic.gram import dual_problem
from jaxset._solution import Active, Duals, Solution, Status, has_point

Inputs = tuple[Problem, Problem | None]  # the problem, and the normals if they are not its rows


def suits(problem: Problem, options: Options, has_inner: bool) -> bool:
    n, layout = problem.q.shape[-1], Layout.of(problem, -1)
    rows = layout.ineq + layout.eq
    if rows > MOST_VARIABLES or (
        layout.lb + layout.ub and (has_inner or options.smoothing is not None)
    ):
        return False
    if not fits_a_table(problem):
        return True
    if n <= LONGEST_SHORT_VECTOR or 4 * rows > n or (options.method == "layers" and not has_inner):
        return False
    by_block = options.method == "block" or (options.method == "auto" and not dual_pays(problem))
    return not (by_block and layout.lb + layout.ub)


def _start(span: DualProblem, problem: Problem, options: Options, point: Argument) -> Array:
    """Zero multipliers, or a warm start's where they give the dual a higher value."""
    cold = jnp.zeros(
        (*batch_shape(problem, problem.q.ndim - 1), span.sides.shape[-1]), problem.q.dtype
    )
    earlier = options.warm_start
    if warm_for(options, problem, point) is None or earlier is None or span.problem is not problem:
        return cold
    earlier = with_mirrored_rows(problem, earlier)
    warm = jnp.broadcast_to(stacked.join(earlier.duals[:2]).astype(cold.dtype), cold.shape)
    warm = jnp.clip(warm, span.low, span.high)

    def dual_value(w: Array) -> Array:
        push = stacked.apply_transposed(span.normals, w)
        x = span.clip(-problem.q - push)
        if span.has_bounds:
            distance = stacked.objective(problem, x)
        else:
            distance = (stacked.apply_transposed(span.rows, w) * push).sum(-1) / 2
        return distance + jnp.where(w != 0, w * (stacked.apply(span.rows, x) - span.sides), 0).sum(
            -1
        )

    return jnp.where((dual_value(warm) > dual_value(cold))[..., None], warm, cold)


def _stand_ins(
    given: DualProblem, span: DualProblem, found: DualIterate, smoothing: Array | None
) -> tuple[Array, ...]:
    """Stand-ins for x, the duals and the value that have their derivatives.

    Without bounds, w solves the dual program, which the rule differentiates. The rest is linear in
    w. `span` is `given` with zeros for its non-finite entries.
    """
    y, ok = -span.problem.q, found.status == Status.OPTIMAL
    excess = jnp.where(given.sides == jnp.inf, -jnp.inf, stacked.apply(span.rows, y) - span.sides)
    high = jnp.where(given.high == jnp.inf, jnp.inf, span.high)
    dual, weight = dual_problem(span.gram(y), excess, span.low, high)

    w = jnp.where(ok[..., None], found.w, 0)
    scaled = jnp.where(weight > 0, w / weight, 0)
    assert dual.P is not None
    slope = lax.stop_gradient(stacked.apply(dual.P, scaled) + dual.q)
    at_low = (w == span.low) & ((w < high) | (slope >= 0))
    at_high, none = (w == high) & ~at_low, w[..., :0]
    forces = Duals(none, none, jnp.where(at_low, slope, 0), jnp.where(at_high, -slope, 0))
    active = Active(none > 0, at_low, at_high)
    known = Solution(
        scaled, jnp.zeros_like(w[..., 0]), found.status, forces, active, forces, w, found.stats
    )
    known = attach(dual, known, smoothing)

    w = known.x * weight
    return y - stacked.apply_transposed(span.normals, w), w, -known.value


@differentiable
def _with_derivatives(
    _: Any, inputs: Inputs, facts: tuple[DualIterate, Array | None], dinputs: Inputs
) -> tuple[Array, ...]:
    given = dual_newton.dual_of(*lax.stop_gradient(inputs))

    def stand_ins(inputs: Inputs) -> tuple[Array, ...]:
        return _stand_ins(given, dual_newton.dual_of(*finite(inputs)), *facts)

    return along(stand_ins, inputs, dinputs)


def project(
    problem: Problem, normals: Problem | None, options: Options, point: Argument
) -> Solution:
    """With an inner product, `problem` has the lowered rows and `normals` the caller's own."""
    layout = Layout.of(problem, -1)
    inputs = with_a_row(problem), normals and with_a_row(normals)
    data = lax.stop_gradient(problem)
    span = dual_newton.dual_of(with_a_row(data), lax.stop_gradient(inputs[1]))
    start = lax.stop_gradient(_start(span, data, options, point))
    found = dual_newton.search(*inputs, limits_for(options, data), start, options.method)

    exists = has_point(found.status)[..., None]
    x = jnp.where(exists, span.clip(found.unclipped), jnp.nan)
    pushes = ((data.lb, x - found.unclipped), (data.ub, found.unclipped - x))
    duals = stacked.join(
        [found.w, *(jnp.maximum(push, 0) for bound, push in pushes if bound is not None)]
    )
    duals = jnp.where(exists, duals, 0)
    spare = duals.shape[-1] - sum(layout)
    held = stacked.split(
        layout, ((duals > 0) & (duals < stacked.penalties(span.problem)))[..., spare:]
    )
    active = Active(held.ineq, held.lb, held.ub)
    gap = x + data.q
    lowered = gap if normals is None else -stacked.apply_transposed(span.rows, found.w)
    value = (gap * (lowered / 2)).sum(-1) + stacked.penalty_paid(data, x, active)

    if not span.has_bounds:
        ok, facts = found.status == Status.OPTIMAL, (found, options.smoothing)
        x, duals, value = _with_derivatives((x, duals, value), ok, inputs, facts)
    solution = Solution(
        x=x,
        value=value,
        status=found.status,
        duals=stacked.split(layout, duals[..., spare:]),
        active=active,
        certificate=stacked.split(layout, found.certificate[..., spare:]),
        ray=jnp.zeros_like(x),
        stats=found.stats,
    )
    # With bounds each problem has its own Gram matrix, and only the rule's solve goes tile by tile.
    return attach(problem, solution, None) if span.has_bounds else solution
