"""What both forms of the command print."""

import contextlib
import logging
import sys
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxset._batch.lanes import alone
from jaxset._batch.notices import LOGGER
from jaxset._batch.settings import compiled
from jaxset._batch.tiles import each
from jaxset._problem import check
from jaxset._problem.form import Point, Problem
from jaxset._problem.options import point_of
from jaxset._solution import Solution, Status


def line(label: str, text: str) -> None:
    print(f"{label + ':':<20}{text}", flush=True)


@contextlib.contextmanager
def compilations() -> Iterator[None]:
    """Print each distinct notice of a compilation once."""
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        is_repeated = record.msg in said
        said.add(record.msg)
        return not is_repeated

    handler, level = logging.StreamHandler(sys.stdout), LOGGER.level
    handler.addFilter(is_new)
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)


def device(dtype: np.dtype) -> None:
    first = jax.devices()[0]
    line("device", f"{first.platform} ({first.device_kind}), {dtype}, jax {jax.__version__}")


@compiled
def _worst_residual(problem: Problem, solution: Solution) -> jax.Array:
    """Of feasibility, complementary slackness and stationarity, over the solved problems."""

    def one(problem: Problem, point: Point) -> jax.Array:
        excess, _, balance = alone(check.residuals, problem.measured(), point, 0.0)
        return jnp.maximum(check.slackness_error(point, excess).max(), jnp.abs(balance.value).max())

    worst = each(one, solution.status.ndim, problem, point_of(solution, problem, "solution"))
    return jnp.where(solution.ok, worst, 0).max(initial=0)


def quality(problem: Problem, solution: Solution) -> None:
    statuses, counts = np.unique(np.asarray(solution.status), return_counts=True)
    tally = (f"{count:,} {Status(s).name}" for s, count in zip(statuses, counts, strict=True))
    line("statuses", ", ".join(tally) or "no problems")
    if solution.ok.any():
        line("worst residual", f"{_worst_residual(problem, solution):.1e}")
