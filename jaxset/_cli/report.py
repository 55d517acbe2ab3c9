"""What both forms of the command print."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxset._batch.tiles import each
from jaxset._problem.form import Point, Problem
from jaxset._problem.options import point_of
from jaxset._solution import Solution, Status


def line(label: str, text: str) -> None:
    print(f"{label + ':':<20}{text}", flush=True)


def device(dtype: np.dtype) -> None:
    first = jax.devices()[0]
    line("device", f"{first.platform} ({first.device_kind}), {dtype}, jax {jax.__version__}")


@jax.jit
def _worst_residual(problem: Problem, solution: Solution) -> jax.Array:
    """Of feasibility, complementary slackness and stationarity, over the solved problems."""

    def one(problem: Problem, point: Point) -> jax.Array:
        height = problem.times(point.x)
        gap = jnp.abs(height - problem.ends(point.sides))
        excess = jnp.where(point.held, gap, problem.beyond(height))
        slope = problem.curved(point.x) + problem.q + problem.force(point.multipliers)
        return jnp.maximum(jnp.where(point.paying, 0, excess).max(), jnp.abs(slope).max())

    worst = each(one, solution.status.ndim, problem, point_of(solution, problem, "solution"))
    return jnp.where(solution.ok, worst, 0).max(initial=0)


def quality(problem: Problem, solution: Solution) -> None:
    statuses, counts = np.unique(np.asarray(solution.status), return_counts=True)
    tally = (f"{count:,} {Status(s).name}" for s, count in zip(statuses, counts, strict=True))
    line("statuses", ", ".join(tally) or "no problems")
    if solution.ok.any():
        line("worst residual", f"{_worst_residual(problem, solution):.1e}")
