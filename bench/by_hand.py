"""Race the few lines that a user would write in place of a solver, for a value and its gradient.

Times are microseconds a problem.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxset
from bench.timing import best_times, compile_timed
from problems import planted, workloads

TEMPERATURE = 0.05


def by_bisection(problem: dict) -> jax.Array:
    """Bisection finds which scores are free, and their mean then gives the exact threshold."""
    scores, cap = -problem["q"], problem["ub"]
    known = jax.lax.stop_gradient(scores)

    def lower(_: int, state: tuple) -> tuple:
        threshold, width = state
        is_short = jnp.clip(known - threshold + width, 0, cap).sum(-1, keepdims=True) < 1
        return threshold - is_short * width, width / 2

    threshold = jax.lax.fori_loop(0, 28, lower, (known.max(-1, keepdims=True), 8.0))[0]
    is_full = known - threshold >= cap
    is_free = (known > threshold) & ~is_full
    x = jnp.where(is_free, scores, cap * is_full)
    count = jnp.maximum(is_free.sum(-1, keepdims=True), 1)
    return x - is_free * (x.sum(-1, keepdims=True) - 1) / count


def by_sinkhorn(c: jax.Array) -> jax.Array:
    """Sinkhorn's 200 steps on the logarithms, which JAX differentiates one by one."""
    side = math.isqrt(len(c))
    logs = -c.reshape(side, side) / TEMPERATURE

    def rescale(_: int, columns: jax.Array) -> jax.Array:
        rows = jax.nn.logsumexp(logs + columns, 1, keepdims=True)
        return -jax.nn.logsumexp(logs - rows, 0)

    columns = jax.lax.fori_loop(0, 200, rescale, jnp.zeros_like(logs[0]))
    return jax.nn.softmax(logs + columns).ravel() / side


def _raced(ours: Callable, theirs: Callable, scores: np.ndarray, tol: float) -> tuple:
    weights = np.random.default_rng(1).normal(size=scores.shape).astype(scores.dtype)

    def loss(layer: Callable, scores: jax.Array, weights: jax.Array) -> tuple:
        x = layer(scores)
        return (x * weights).sum(), x

    both = jax.value_and_grad(loss, 1, has_aux=True)
    calls = {
        layer: compile_timed(functools.partial(both, layer), scores, weights)[0]
        for layer in (ours, theirs)
    }
    error = np.abs(np.subtract(*(call()[0][1] for call in calls.values()))).max()
    mine, other = (1e6 * t / len(weights) for t in best_times(calls, 7).values())
    return mine, other, mine / other if error < tol else "WRONG"


def attention(n: int) -> tuple:
    rng = np.random.default_rng(0)
    problem = planted.cast(workloads.attention(rng, 2**17 // n, n), "float32")
    with planted.enable_x64(False):
        return _raced(
            lambda q: planted.solve(problem | dict(q=q), projection=True).x,
            lambda q: by_bisection(problem | dict(q=q)),
            problem["q"],
            1e-5,
        )


def entropic_transport(side: int, form: Callable = np.asarray) -> tuple:
    problem = workloads.entropic_transport(np.random.default_rng(0), 400 // side, side)
    region = jaxset.Polyhedron(A=form(problem["A"]), b=problem["b"], lb=problem["lb"])
    even = np.full(side**2, 1 / side**2)

    def free_energy(x: jax.Array, c: jax.Array) -> jax.Array:
        return c @ x + TEMPERATURE * (x * jnp.log(x)).sum()

    def plan(c: jax.Array) -> jax.Array:
        return jaxset.minimize(free_energy, even, region, (c,)).x_or(jnp.nan)

    return _raced(jax.vmap(plan), jax.vmap(by_sinkhorn), problem["c"], 1e-6)


def _row(layer: str, race: Callable, *arguments: object) -> dict:
    names = "jaxset", "by hand", "jaxset's time over that"
    return {"layer": layer} | dict(zip(names, race(*arguments), strict=True))


ROWS = [
    *(functools.partial(_row, f"attention, n = {n}", attention, n) for n in (8, 32, 256, 1024)),
    functools.partial(_row, "transport, 24 by 24", entropic_transport, 24),
    functools.partial(
        _row, "transport, 100 by 100, sparse", entropic_transport, 100, jaxset.Sparse
    ),
]
