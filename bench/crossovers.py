"""Time the greedy search against the block one, near the sizes where `auto` changes its choice."""

import functools

import jax
import numpy as np

from bench.race import projections
from bench.timing import best_times, compile_timed, header, row
from problems import planted, workloads

CASES = {
    "unmixing 10": lambda rng: workloads.unmixing(rng, 2048, 10),
    "shared 13, 26": lambda _: projections("shared", 13, 26, 2048),
    "shared 20, 60": lambda _: projections("shared", 20, 60, 1024),
    "shared 28, 112": lambda _: projections("shared", 28, 112, 1024),
    "portfolio_each 25": lambda rng: workloads.portfolio_each(rng, 256, 25),
    "dense_layer 26": lambda rng: workloads.dense_layer(rng, 256, 26),
    "each 40, 80": lambda _: projections("each", 40, 80, 256),
}


def _race(name: str, problem: dict) -> None:
    solve = functools.partial(planted.solve, projection=name.split()[0] in ("shared", "each"))
    calls = {
        m: compile_timed(functools.partial(solve, method=m), problem)[0]
        for m in ("block", "greedy")
    }
    block, greedy = (1e6 * t / len(problem["q"]) for t in best_times(calls, 5).values())
    row(name, block, greedy, greedy / block)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    header("workload", "block", "greedy", "greedy over block")
    for name, draw in CASES.items():
        _race(name, draw(np.random.default_rng(0)))


if __name__ == "__main__":
    main()
