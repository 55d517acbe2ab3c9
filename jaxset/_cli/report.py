"""What both forms of the command print."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxset._derivative.barrier import Sets, conditions
from jaxset._derivative.rule import finite
from jaxset._problem import stacked
from jaxset._problem.arguments import with_mirrored_rows
from jaxset._problem.data import Problem
from jaxset._problem.rows import Layout
from jaxset._solution import Solution, Status


def line(label: str, text: str) -> None:
    print(f"{label + ':':<20}{text}", flush=True)


def device(dtype: np.dtype) -> None:
    first = jax.devices()[0]
    line("device", f"{first.platform} ({first.device_kind}), {dtype}, jax {jax.__version__}")


@jax.jit
def _worst_residual(problem: Problem, solution: Solution) -> jax.Array:
    """Of feasibility, complementary slackness and stationarity, over the solved problems."""
    solution = with_mirrored_rows(problem, solution)
    duals, excess = stacked.join(solution.duals), stacked.excess(problem, solution.x)
    excess = jnp.where(duals == stacked.penalties(problem), 0, excess)
    tight = (duals > 0) | stacked.is_equality(Layout.of(problem, -1), duals)
    everything = jnp.ones_like(duals, bool)
    sets = Sets(solution.ok, everything, everything, None)
    (slope, _), _ = conditions(finite(problem), None, sets, solution.x, duals)
    residuals = stacked.join([jnp.where(tight, jnp.abs(excess), excess), jnp.abs(slope)])
    return jnp.where(solution.ok[..., None], residuals, 0).max(initial=0)


def quality(problem: Problem, solution: Solution) -> None:
    statuses, counts = np.unique(np.asarray(solution.status), return_counts=True)
    tally = (f"{count:,} {Status(s).name}" for s, count in zip(statuses, counts, strict=True))
    line("statuses", ", ".join(tally) or "no problems")
    if solution.ok.any():
        line("worst residual", f"{_worst_residual(problem, solution):.1e}")
