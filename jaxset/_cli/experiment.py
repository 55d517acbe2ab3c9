"""The paper's experiment: project (10, 0, ..., 0) onto random polyhedra around the unit ball."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np

from jaxset._cli import report
from jaxset._problem.form import problem_of
from jaxset._problem.plan import count_sets
from jaxset._regions.polyhedron import Polyhedron
from jaxset._search import survivors
from jaxset._solution import Solution
from jaxset._verbs import project

_MOST_ENTRIES = 2**28
_SAMPLED_SETS = 10**9


def draw(rng: np.random.Generator, n: int, r: int, batch: int) -> tuple[jax.Array, Polyhedron]:
    rows = rng.normal(size=(batch, r, n))
    rows /= np.linalg.norm(rows, axis=-1, keepdims=True)
    return jnp.asarray(10 * np.eye(1, n)[0]), Polyhedron(G=rows, h=1)


def black_box_fraction(solution: Solution, n: int, r: int) -> float:
    """The share of all sets of rows on which `layers` called the black box."""
    return float(np.mean(np.asarray(solution.stats.solves))) / count_sets(n, r)


def run(n: int, r: int, batch: int, method: str) -> Solution:
    if batch * r * n > _MOST_ENTRIES:
        raise ValueError(
            f"batch * r * n may be at most {_MOST_ENTRIES:,}. Choose a smaller --batch."
        )
    y, region = draw(np.random.default_rng(0), n, r, batch)
    report.line(
        "experiment", f"{batch:,} projections, each onto its own {r} half-spaces in {n} dimensions"
    )
    report.device(y.dtype)
    start = time.perf_counter()
    compiled = jax.jit(functools.partial(project, method=method)).lower(y, region).compile()
    report.line("compilation", f"{time.perf_counter() - start:.1f} s")
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        solution = jax.block_until_ready(compiled(y, region))
        seconds.append(time.perf_counter() - start)
    report.line("speed", f"{batch / min(seconds):,.0f} problems per second (method {method})")
    report.quality(problem_of(-y[None], G=region.G, h=jnp.ones((1, r), y.dtype)), solution)

    try:
        survivors.check_size(n, r)
    except ValueError:
        report.line("black-box fraction", "not measured: this size is beyond layers")
        return solution
    count = min(batch, 1000, _SAMPLED_SETS // count_sets(n, r))
    sample = project(y, Polyhedron(G=region.G[:count], h=1), method="layers")
    text = f"{black_box_fraction(sample, n, r):.2e} of {count_sets(n, r):,} sets"
    report.line("black-box fraction", f"{text} (layers, on the first {count:,} problems)")
    return solution
