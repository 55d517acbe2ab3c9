"""Timing and tables for the benchmarks."""

import time
from collections.abc import Callable

import jax


def compile_timed(function: Callable, *arguments) -> tuple[Callable, float]:
    """A call of the compiled function, and the seconds that tracing and compiling took."""
    arguments = jax.device_put(arguments)
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    return lambda: jax.block_until_ready(compiled(*arguments)), time.perf_counter() - start


def best_times(calls: dict[str, Callable], repeats: int = 5) -> dict[str, float]:
    """Each call's least time in seconds. They take turns, so that all meet the same noise."""
    best = dict.fromkeys(calls, float("inf"))
    for _ in range(repeats):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print(
        "|",
        " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )
