"""What is run, with the most important first."""

import importlib.util
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bench.device import trials
from problems import workloads

TRAINING_BATCH = 64


class Case(NamedTuple):
    """A full batch has `distinct` problems, which an accelerator gets `copies` times over.

    So every answer can be judged, in the time that it takes to judge the distinct ones.
    """

    trial: Callable[[trials.Size, str], trials.Trial]
    distinct: int
    copies: int = 32
    in_float64: bool = False
    needs: str = "jax"


def _with_empty_regions(rng: np.random.Generator, batch: int) -> dict:
    """In a tenth of these portfolios, the limits on the sectors leave no room for the budget."""
    problem = workloads.portfolio(rng, batch)
    return problem | dict(h=np.where(np.arange(batch)[:, None] % 10 == 3, 0.19, problem["h"]))


def _soft_path(rng: np.random.Generator, batch: int) -> dict:
    from problems.sparse_workloads import soft_path

    return soft_path(rng, batch)


def _jitted(draw: Callable, **options: str) -> Callable:
    return partial(trials.jitted, draw, **options)


CASES = {
    "paper_greedy": Case(_jitted(workloads.polyhedra, method="greedy"), 4096, 256, True),
    "learned_solver": Case(_jitted(workloads.learned_solver), 512, in_float64=True),
    "portfolio_gradient": Case(partial(trials.gradient, workloads.portfolio), 512),
    "dense_layer": Case(_jitted(workloads.dense_layer), 128),
    "grid_path": Case(_jitted(workloads.grid_path), 512, in_float64=True),
    "pytorch_gradient": Case(partial(trials.in_pytorch, workloads.portfolio), 512, needs="torch"),
    "paper_layers": Case(_jitted(workloads.polyhedra, method="layers"), 4096),
    "soft_path": Case(_jitted(_soft_path), 128, 16, True, "scipy"),
    "outside_jit": Case(partial(trials.eager, workloads.portfolio), 512),
    "empty_regions": Case(_jitted(_with_empty_regions), 512),
    "safety_filter": Case(_jitted(workloads.safety_filter), 4096, 256),
    "capped_simplex": Case(_jitted(workloads.capped_simplex), 128, 64),
    "minimize": Case(trials.capped_softmax, 1024),
    "mesh": Case(trials.mesh, 16384, 64, needs="scipy"),
}


def missing(name: str) -> str | None:
    """The package that a case needs, if that is not installed."""
    return None if importlib.util.find_spec(CASES[name].needs) else CASES[name].needs


def rows(names: Sequence[str]) -> list[dict]:
    """Every case at a training batch comes first, so that a short run still finds what breaks."""
    wide = [name for name in names if CASES[name].in_float64]
    passes = ("training", "float32", names), ("full", "float32", names), ("full", "float64", wide)
    return [dict(case=k, size=size, dtype=dtype) for size, dtype, some in passes for k in some]
