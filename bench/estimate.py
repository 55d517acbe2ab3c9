"""Estimate one call's time on a T4 in float32, without a GPU.

The kernels are those that XLA compiles for a T4, and the trip counts are those of the same code on
the CPU. `bench/compilers.py` says what to install, and `bench/kernels.py` has the constants.
"""

import argparse
import sys
from collections.abc import Callable

import numpy as np

from bench import compilers, kernels, race, trip_counts
from bench.timing import header, row
from jaxset._problem.options import METHODS
from problems import planted, sparse_workloads, workloads

_PAPER = {f"{kind}-{n}-{r}": (kind, n, r, batch) for kind, n, r, batch in race.WORKLOADS}
_SOFT = {name: makers[0] for name, makers in workloads.SOFT.items()}
_MODELS = workloads.ALL | workloads.LINEAR | _SOFT | sparse_workloads.ALL
NAMES = [*_MODELS, *_PAPER]


def draw(name: str) -> dict:
    if name in _MODELS:
        problem = _MODELS[name](np.random.default_rng(0))
    else:
        problem = {key: a for key, a in race.projections(*_PAPER[name]).items() if key != "P"}
    return planted.cast(problem, np.float32)


def measure(function: Callable, *arguments) -> tuple:
    """The result, the cost, and the compiled program's memory."""
    with_labels, run = trip_counts.labelled(function, *arguments)
    compiled, (result, counts) = compilers.compile_for("t4", with_labels, *arguments), run()
    return result, kernels.total(compiled.as_text(), counts), compiled.memory_analysis()


def _cells(cost: kernels.Cost) -> list:
    counts = round(cost.launches), round(cost.waits)
    return [*counts, cost.bytes / 1e6, cost.operations / 1e9, 1e3 * cost.seconds]


def estimate(name: str, methods: list[str]) -> bool:
    problem, right = draw(name), True
    for method in methods:
        solution, ours, memory = measure(planted.solver_for(problem, method=method), problem)
        data = memory.argument_size_in_bytes + memory.output_size_in_bytes
        scratch = memory.temp_size_in_bytes / 1e6
        row(name, method, *_cells(ours), scratch, data / 1e6, int((~solution.ok).sum()))
        if name in sparse_workloads.ALL:
            right &= (sparse_workloads.optimality(problem, solution)[solution.ok] <= 2e-5).all()
        else:
            right &= not planted.unjustified(problem, solution).any()
    return right


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.estimate", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["auto"])
    options = parser.parse_args()
    if not compilers.in_child():
        return compilers.run_child("bench.estimate", sys.argv[1:]).returncode
    counts = "launches", "waits", "MB moved", "GFLOP", "estimated ms"
    header("workload", "method", *counts, "scratch MB", "data MB", "unsolved")
    return int(not all([estimate(name, options.methods) for name in options.only]))


if __name__ == "__main__":
    raise SystemExit(main())
