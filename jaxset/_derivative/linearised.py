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
from jaxset._problem.data import fits_a_table
from jaxset._problem.objective import Objective, entries_read, hessian
from jaxset._problem.rows import Layout
from jaxset._problem.tolerances import eps


def _by_hessian(system: kkt.System, f: Objective, x: Array) -> tuple[Array, Array]:
    return kkt.solve(system._replace(problem=system.problem._replace(P=hessian(f, x))))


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
    dense, layout = fits_a_table(system.problem), Layout.of(system.problem, -1)
    solve, vectors = (_by_hessian, len(x)) if dense else (_by_products, 1 + layout.ineq + layout.eq)
    entries = max(len(x) * vectors, entries_read(f))
    return each_problem(lambda inputs: solve(*inputs), (system, f, x), (x, system.bottom), entries)
