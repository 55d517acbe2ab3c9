"""Timing and tables for the benchmarks."""

import dataclasses
import time
from collections.abc import Callable

import jax


@dataclasses.dataclass
class _Call:
    compiled: jax.stages.Compiled
    arguments: tuple

    def __call__(self):
        return jax.block_until_ready(self.compiled(*self.arguments))


def compile_timed(function: Callable, *arguments) -> tuple[_Call, float]:
    """A call of the compiled function, and the seconds that tracing and compiling took."""
    arguments = jax.device_put(arguments)
    start = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    return _Call(compiled, arguments), time.perf_counter() - start


def megabytes(call: _Call) -> float:
    """The memory of a compiled call's arguments, results and temporaries."""
    used = call.compiled.memory_analysis()
    return (used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes) / 1e6


def best_times(calls: dict[str, Callable], repeats: int = 15) -> dict[str, float]:
    """Each call's least time in seconds. They take turns, so that all meet the same noise."""
    best = dict.fromkeys(calls, float("inf"))
    for _ in range(repeats):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def shown(cell: object) -> str:
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:.3g}" if cell < 999 else f"{cell:.0f}"


def _line(cells) -> str:
    return f"| {' | '.join(map(shown, cells))} |"


def table(rows: list[dict]) -> str:
    return "\n".join(map(_line, [rows[0], ["---"] * len(rows[0]), *(r.values() for r in rows)]))


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: object) -> None:
    print(_line(cells), flush=True)
