"""Solve the linearised optimality conditions of any objective, as `kkt` does for a quadratic."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._affine.line import size
from jaxset._affine.space import space_of
from jaxset._batch.lanes import matmul
from jaxset._batch.tiles import each_problem
from jaxset._derivative import kkt
from jaxset._problem import stacked
from jaxset._problem.data import Problem, fits_a_table
from jaxset._problem.objective import Objective, hessian
from jaxset._problem.rows import Layout
from jaxset._problem.tolerances import eps


def _by_hessian(system: kkt.System, f: Objective, x: Array) -> tuple[Array, Array]:
    H = hessian(f, x)
    # Near the edge of its domain a coordinate is stiff enough to drown the others' curvature.
    diagonal = jnp.abs(jnp.diagonal(H))
    typical = size(f(x)[1]) / jnp.maximum(size(x), 1)
    typical = jnp.maximum(
        jnp.maximum(typical, diagonal.min()), eps(x.dtype) ** 1.2 * size(diagonal)
    )
    scale = jnp.where(diagonal > typical, jnp.sqrt(typical / diagonal), 1)
    C = stacked.matrix(system.problem) * scale
    rows = dict(G=C, h=jnp.zeros_like(C[:, 0])) if len(C) else {}
    problem = Problem(x, H * scale * scale[:, None], **rows)
    dx, dy = kkt.solve(system._replace(problem=problem, top=system.top * scale))
    return dx * scale, dy


def _by_products(system: kkt.System, f: Objective, x: Array) -> tuple[Array, Array]:
    """Conjugate gradients along the held rows' space. There is no smoothing at this size."""
    problem, layout = system.problem, Layout.of(system.problem, -1)
    space = space_of(problem, system.held, system.bottom)
    _, curve = jax.linearize(lambda x: f(x)[1], x)
    dx = space.nearest(jnp.zeros_like(x))
    right = space.tangent(space.tangent(system.top - curve(dx)))
    unit = jnp.where(size(right) > 0, size(right), 1)
    with jax.default_matmul_precision("highest"):
        # Giving the normal directions some curvature keeps rounding from growing along them.
        stiffness = size(curve(right / unit))
        along, _ = jax.scipy.sparse.linalg.cg(
            lambda v: space.tangent(curve(space.tangent(v))) + stiffness * (v - space.tangent(v)),
            right / unit,
            tol=16 * eps(x.dtype),
        )
    dx += unit * space.tangent(jnp.where(jnp.isfinite(along), along, 0))
    left = system.top - curve(dx)
    weights = matmul(matmul(space.basis, left), space.mix)
    left -= matmul(weights, space.rows)
    general = jnp.zeros_like(system.bottom).at[space.picks].set(weights, mode="drop")
    bounds = (-left)[: layout.lb], left[: layout.ub]
    return dx, stacked.join([general[: layout.ineq + layout.eq], *bounds])


def solve_linearised(system: kkt.System, f: Objective | None, x: Array) -> tuple[Array, Array]:
    if f is None:
        return kkt.solve(system)
    if fits_a_table(system.problem):
        return _by_hessian(system, f, x)
    entries = len(x) * (1 + sum(Layout.of(system.problem, -1)[:2]))
    return each_problem(
        lambda inputs: _by_products(*inputs), (system, f, x), (x, system.bottom), entries
    )
