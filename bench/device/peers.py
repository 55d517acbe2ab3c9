"""The other solvers that run on a GPU. Each takes part if it is installed.

A peer has several *ways*, such as its back ends. A way gives calls that return x, from its loosest
tolerance to its tightest. They are generators, so nothing is imported or compiled before its turn.
"""

import dataclasses
import functools
import importlib.util
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.forms import is_own, one_sided
from jaxset import Sparse
from problems.planted import is_an_lp

Ways = Iterable[Iterator[Callable]]
_TOLERANCES = 1e-3, 1e-4, 1e-5, 1e-6


def on_device(function: Callable, *arguments: Any) -> Callable:
    """A call that waits for its result, with its arguments already on the device."""
    arguments = jax.device_put(arguments)
    return lambda *more: jax.block_until_ready(function(*arguments, *more))


def is_sparse(problem: dict) -> bool:
    return any(isinstance(a, Sparse) for a in problem.values())


def _installed(**peers: Ways) -> dict[str, Ways]:
    return {name: ways for name, ways in peers.items() if importlib.util.find_spec(name)}


def _one_sided(problem: dict) -> list[np.ndarray]:
    """Without the equalities that follow from earlier ones, on which qpax and qpth fail."""
    P, q, A, b, G, h = one_sided(problem)
    kept = np.abs(np.linalg.qr(A.T, "r").diagonal()) > 1e-6
    return [a.astype(q.dtype) for a in (P, q, A[kept], b[:, kept], G, h)]


def _qpax(problem: dict, backend: str, weights: np.ndarray | None = None) -> Iterator[Callable]:
    """With weights it takes their gradient too, which in qpax is that of a relaxed problem."""
    import qpax

    data = _one_sided(problem)
    axes = [0 if is_own(key, a) else None for key, a in zip("PqAbGh", data, strict=True)]

    def loss(q: jax.Array, data: list, tol: jax.Array) -> tuple:
        solve = functools.partial(qpax.solve_qp_primal, backend=backend, solver_tol=tol)
        x = jax.vmap(solve, axes)(data[0], q, *data[2:])
        return 0.0 if weights is None else (x * weights).sum(), x

    @jax.jit
    def run(data: list, tol: jax.Array) -> tuple:
        with jax.default_matmul_precision("highest"):
            return (loss if weights is None else jax.grad(loss, has_aux=True))(data[1], data, tol)

    call = on_device(run, data)
    for tol in _TOLERANCES:
        yield lambda tol=tol: call(tol)[1]


def _mpax(problem: dict) -> Iterator[Callable]:
    import mpax
    from jax.experimental.sparse import BCOO

    n, dtype = problem["q"].shape[-1], problem["q"].dtype
    no_rows, no_sides, far = np.zeros((0, n), dtype), np.zeros(0, dtype), np.full(n, np.inf, dtype)
    absent = dict(A=no_rows, b=no_sides, G=no_rows, h=no_sides, lb=-far, ub=far)
    data = dict(P=np.eye(n, dtype=dtype)) | absent | problem
    axes = {k: 0 if not isinstance(a, Sparse) and is_own(k, a) else None for k, a in data.items()}
    if is_sparse(problem):
        dense = {k: data[k].todense() if k in problem else data[k] for k in "PAG"}
        data |= {k: BCOO.fromdense(a) for k, a in dense.items()}
    is_lp = is_an_lp(problem)
    method = mpax.r2HPDHG if is_lp else mpax.raPDHG

    def solve(p: dict, tol: float) -> jax.Array:
        rows = p["A"], p["b"], -p["G"], -p["h"], p["lb"], p["ub"]
        qp = mpax.create_qp(p["P"], p["q"], *rows, use_sparse_matrix=is_sparse(problem))
        qp = dataclasses.replace(qp, is_lp=is_lp)
        with jax.default_matmul_precision("highest"):
            solver = method(eps_abs=tol, eps_rel=tol, iteration_limit=2000)
            return solver.optimize(qp).primal_solution

    for tol in _TOLERANCES[1:3]:
        yield on_device(jax.jit(jax.vmap(functools.partial(solve, tol=tol), (axes,))), data)


def _pinet(problem: dict) -> Iterator[Callable]:
    """For a projection with shared matrices. It takes a fixed number of steps."""
    import pinet

    _, q, A, b, G, h = _one_sided(problem)
    equal = pinet.EqualityConstraint(jnp.array(A[None]), jnp.array(b[..., None]), var_b=True)
    sides = jnp.array(h[:1, :, None])
    rows = pinet.AffineInequalityConstraint(jnp.array(G[None]), sides - jnp.inf, sides)
    layer = pinet.Project(equal, rows)

    def solve(y: jax.Array, b: jax.Array, steps: int) -> jax.Array:
        given = pinet.ProjectionInstance(x=y, eq=pinet.EqualityConstraintsSpecification(b=b))
        with jax.default_matmul_precision("highest"):
            return layer.call(y_raw=given, n_iter=steps)[0].x[..., 0]

    for steps in 25, 50, 100, 200, 400, 800:
        run = jax.jit(functools.partial(solve, steps=steps))
        yield on_device(run, -q[..., None], b[..., None])


def _qpth(problem: dict, weights: Any) -> Iterator[Callable]:
    import torch
    from qpth.qp import QPFunction

    P, q, A, b, G, h = (torch.tensor(a, device=weights.device) for a in _one_sided(problem))

    def call(tol: float) -> np.ndarray:
        x = QPFunction(eps=tol, verbose=-1, check_Q_spd=False)(P, q.requires_grad_(), G, h, A, b)
        torch.autograd.grad((x * weights).sum(), q)[0].cpu()
        return x.detach().cpu().numpy()

    yield from (functools.partial(call, tol) for tol in _TOLERANCES)


def of(problem: dict) -> dict[str, Ways]:
    if is_sparse(problem):
        return _installed(mpax=[_mpax(problem)])
    found = _installed(qpax=[_qpax(problem, backend) for backend in "ei"])
    if set(problem) == set("qAbGh") and not any(is_own(key, problem[key]) for key in "AGh"):
        found |= _installed(pinet=[_pinet(problem)])
    return found | _installed(mpax=[_mpax(problem)])


def of_a_gradient(problem: dict, weights: np.ndarray) -> dict[str, Ways]:
    return _installed(qpax=[_qpax(problem, backend, weights) for backend in "ei"])


def in_pytorch(problem: dict, weights: Any) -> dict[str, Ways]:
    return _installed(qpth=[_qpth(problem, weights)])
