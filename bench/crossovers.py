"""Time the greedy order against the others, near the sizes where `auto` changes its choice."""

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


def _linear(n: int, r: int, rank: int) -> dict:
    """In a box, with shared rows and a P of this rank."""
    rng = np.random.default_rng(0)
    cost = dict(P=planted.curvature(rng, n, rank=rank)[0], q=rng.normal(size=(1024, n)))
    return cost | dict(G=planted.sphere(rng, r, n), h=np.ones(r), lb=-np.ones(n), ub=np.ones(n))


def _race(name: str, problem: dict, method: str) -> None:
    solve = functools.partial(planted.solve, projection=name.split()[0] in ("shared", "each"))
    calls = {
        m: compile_timed(functools.partial(solve, method=m), problem)[0] for m in (method, "greedy")
    }
    other, greedy = (1e6 * t / len(problem["q"]) for t in best_times(calls, 5).values())
    row(name, other, greedy, greedy / other)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    header("workload", "block", "greedy", "greedy over block")
    for name, draw in CASES.items():
        _race(name, draw(np.random.default_rng(0)), "block")
    header("n, rows, rank of P", "interior", "greedy", "greedy over interior")
    for size in ((7, 14, 0), (12, 24, 0), (20, 40, 0), (20, 80, 10), (24, 200, 0), (40, 200, 0)):
        _race(str(size)[1:-1], _linear(*size), "interior")


if __name__ == "__main__":
    main()
