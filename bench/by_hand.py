"""Race the few lines that a user would write in place of a solver, for a value and its gradient.

Times are microseconds a problem, in float32.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from bench.timing import best_times, compile_timed, header, row
from problems import planted, workloads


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


def attention(n: int) -> tuple:
    rng = np.random.default_rng(0)
    problem = planted.cast(workloads.attention(rng, 2**17 // n, n), "float32")
    weights = rng.normal(size=problem["q"].shape).astype("float32")

    def loss(layer: object, q: jax.Array, weights: jax.Array) -> tuple:
        x = layer(problem | dict(q=q))
        return (x * weights).sum(), x

    layers = {"jaxset": lambda p: planted.solve(p, projection=True).x, "by hand": by_bisection}
    both = jax.value_and_grad(loss, 1, has_aux=True)
    calls = {
        name: compile_timed(functools.partial(both, layer), problem["q"], weights)[0]
        for name, layer in layers.items()
    }
    error = np.abs(np.subtract(*(call()[0][1] for call in calls.values()))).max()
    ours, theirs = (1e6 * t / len(weights) for t in best_times(calls).values())
    return n, ours, theirs, ours / theirs if error < 1e-5 else "WRONG"


if __name__ == "__main__":
    header("attention, n", "jaxset", "bisection", "jaxset's time over bisection's")
    for n in (8, 32, 256, 1024):
        row(*attention(n))
