"""Solve the linearised optimality conditions of any objective, as `kkt` does for a quadratic."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._affine.line import size
from jaxset._affine.space import Space, space_of
from jaxset._batch.lanes import matmul
from jaxset._batch.staging import one_of
from jaxset._batch.tiles import each_problem
from jaxset._derivative import kkt
from jaxset._problem import stacked
from jaxset._problem.crossovers import dual_pays
from jaxset._problem.data import fits_a_table
from jaxset._problem.objective import Objective, entries_read, hessian
from jaxset._problem.rows import Layout
from jaxset._problem.tolerances import eps


def _by_hessian(system: kkt.System, f: Objective, x: Array) -> tuple[Array, Array]:
    return kkt.solve(system._replace(problem=system.problem._replace(P=hessian(f, x))))


def _along_the_space(space: Space, curve: Callable[[Array], Array], force: Array) -> Array:
    """The step within a space that balances a force, by conjugate gradients."""
    unit = jnp.where(size(force) > 0, size(force), 1)
    with jax.default_matmul_precision("highest"):
        # Giving the normal directions some curvature keeps rounding from growing along them.
        stiffness = size(curve(force / unit))
        along, _ = jax.scipy.sparse.linalg.cg(
            lambda v: space.tangent(curve(space.tangent(v))) + stiffness * (v - space.tangent(v)),
            force / unit,
            tol=16 * eps(force.dtype),
        )
    return unit * space.tangent(jnp.where(jnp.isfinite(along), along, 0))


def _by_products(system: kkt.System, f: Objective | None, x: Array) -> tuple[Array, Array]:
    """With nothing n-by-n, and no smoothing. Without `f` the problem is a projection."""
    problem, layout = system.problem, Layout.of(system.problem, -1)
    space = space_of(problem, system.held, system.bottom)
    curve = (lambda v: v) if f is None else jax.linearize(lambda x: f(x)[1], x)[1]
    dx = space.nearest(jnp.zeros_like(x))
    force = space.tangent(space.tangent(system.top - curve(dx)))
    dx += force if f is None else _along_the_space(space, curve, force)
    left = system.top - curve(dx)
    weights = matmul(matmul(space.basis, left), space.mix)
    left -= matmul(weights, space.rows)
    general = jnp.zeros_like(system.bottom).at[space.picks].set(weights, mode="drop")
    bounds = (-left)[: layout.lb], left[: layout.ub]
    return dx, stacked.join([general[: layout.ineq + layout.eq], *bounds])


def solve_linearised(system: kkt.System, f: Objective | None, x: Array) -> tuple[Array, Array]:
    problem, n, layout = system.problem, x.shape[-1], Layout.of(system.problem, -1)
    is_long = not fits_a_table(problem)
    if f is None and not (
        problem.P is None and system.D is None and (is_long or dual_pays(problem))
    ):
        return kkt.solve(system)
    dense = f is not None and not is_long
    solve, vectors = (_by_hessian, n) if dense else (_by_products, 1 + layout.ineq + layout.eq)
    entries, rank = max(n * vectors, entries_read(f)), x.ndim - 1
    like = one_of((x, system.bottom), rank)
    return each_problem(lambda inputs: solve(*inputs), (system, f, x), like, entries, rank)
