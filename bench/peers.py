"""The other solvers, each called in its fastest way. A builder gives a call that returns x."""

from collections.abc import Callable

import daqp
import jax
import jax.numpy as jnp
import moreau
import numpy as np
import qpax


def _each(problem: dict) -> list[np.ndarray]:
    batch = len(problem["q"])
    ranks = dict(P=2, q=1, G=2, h=1)
    return [
        np.broadcast_to(problem[k], (batch, *problem[k].shape[-rank:])).copy()
        for k, rank in ranks.items()
    ]


def reference(problem: dict) -> np.ndarray:
    return np.array(
        [daqp.solve(*data, primal_tol=1e-11)[0] for data in zip(*_each(problem), strict=True)]
    )


def with_daqp(problem: dict) -> Callable:
    if problem["P"].ndim == 3 or problem["G"].ndim == 3 or problem["h"].ndim == 2:
        problems = list(zip(*_each(problem), strict=True))
        return lambda: [daqp.solve(*data)[0] for data in problems]
    model, cold = daqp.Model(), np.zeros(len(problem["h"]), np.intc)
    model.setup(problem["P"], problem["q"][0], problem["G"], problem["h"])

    def solve_one(q: np.ndarray) -> np.ndarray:
        model.update(f=q, sense=cold)
        return model.solve()[0]

    return lambda: [solve_one(q) for q in problem["q"]]


def with_moreau(problem: dict) -> Callable:
    (batch, n), r = problem["q"].shape, problem["h"].shape[-1]
    P, G, h = problem["P"], problem["G"], _each(problem)[3]
    pattern = (P != 0).reshape(-1, n, n).any(0)
    solver = moreau.CompiledSolver(
        n,
        r,
        np.r_[0, np.cumsum(pattern.sum(1))],
        np.nonzero(pattern)[1],
        n * np.arange(r + 1),
        np.tile(np.arange(n), r),
        moreau.Cones(num_nonneg_cones=r),
        moreau.Settings(solver="active_set", batch_size=batch, device="cpu"),
    )
    values = np.ascontiguousarray(P[..., pattern]), G.reshape(*G.shape[:-2], -1)
    solver.setup(*values)

    def solve() -> np.ndarray:
        if P.ndim == 3 or G.ndim == 3:  # matrices that differ by problem are part of its work
            solver.setup(*values)
        return solver.solve(problem["q"], h).x

    return solve


def qpax_x(P: jax.Array, q: jax.Array, G: jax.Array, h: jax.Array) -> jax.Array:
    """Differentiable, and at qpax's default tolerance."""

    def solve(P, q, G, h):
        return qpax.solve_qp_primal(P, q, jnp.zeros((0, len(q))), jnp.zeros(0), G, h)

    axes = [0 if a.ndim > rank else None for a, rank in ((P, 2), (q, 1), (G, 2), (h, 1))]
    return jax.vmap(solve, axes)(P, q, G, h)
