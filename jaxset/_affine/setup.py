"""What depends on the matrices alone, computed once for all that share them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._affine import table as tables
from jaxset._affine.metric import Metric, factor, factor_definite
from jaxset._affine.table import Table
from jaxset._batch import lanes, tiles
from jaxset._batch.settings import unchecked
from jaxset._batch.tuning import lowering_for, platform
from jaxset._problem.constants import Constants
from jaxset._problem.form import Problem
from jaxset._problem.units import in_units, variable_units


class Setup(NamedTuple):
    """The table's factors."""

    metric: Metric | None
    base: Table | None  # the table that holds the equalities
    units: Array | None = None  # of the variables; the factors are in them

    @property
    def definite(self) -> Array:
        return jnp.ones(1, bool) if self.metric is None else ~self.metric.singular

    def table(self, like: Array) -> Table:
        base = tables.empty(like, self.metric) if self.base is None else self.base
        return lanes.widen(base, like.shape[-1])


def _with_equalities(problem: Problem, metric: Metric | None) -> Setup:
    if not problem.layout.eq:
        return Setup(metric, None)
    A = problem.C[0][: problem.layout.eq]
    like, norm = lanes.widen(jnp.zeros_like(A[0]), lanes.width_of((A, metric))), lanes.norm(A, 1)
    unit, everything = A * (1 / jnp.where(norm > 0, norm, 1))[:, None], jnp.ones_like(norm, bool)
    return Setup(metric, tables.load(tables.empty(like, metric), metric, unit, everything, len(A)))


def prepare(problem: Problem) -> Setup:
    """For a definite P, whose factors are the same in any units. It reads only P and A."""
    return _with_equalities(problem, None if problem.P is None else factor_definite(problem.P))


def prepare_any(problem: Problem) -> Setup:
    """For any P, in balanced units. A projection keeps the caller's, which define its distance."""
    if problem.P is None:
        return prepare(problem)
    units = variable_units(lanes.diagonal_of(problem.P), problem.C)
    problem = in_units(problem, units)
    assert problem.P is not None
    return _with_equalities(problem, factor(problem.P))._replace(units=units)


def _prepared(prepare: Callable[[Problem], Any], matrices: Problem) -> Any:
    return prepare(matrices.measured())


def shared_factors(
    prepare: Callable[[Problem], Any], job: Any, needs_G: bool, rank: int, width: int
) -> Any:
    """Any black box's factors, if a job's problems share them. With None, a tile has its own.

    If the job has `Constants` in place of its factors, they are factored now, and not at each call.
    """
    problem = job.problem
    C = problem.C if needs_G else problem.C[: bool(problem.layout.eq)]
    q, end = (a[(slice(1),) * rank] for a in (problem.q, problem.high))
    matrices = Problem(q, problem.P, C, end, end, None, problem.layout, None, problem.normals)
    kernel = functools.partial(_prepared, prepare)
    if isinstance(job.factors, Constants) and (known := job.factors.standing_for(matrices)):
        with jax.core.eval_context(), unchecked(), jax.transfer_guard("allow"):
            # This runs on the default device, which need not be of the program's platform.
            with lowering_for(platform()._replace(eager=True, precision="highest")):
                return jax.device_get(tiles.map_tiles(kernel, known, rank, width))
    if tiles.batch_size(matrices, rank) == tiles.batch_size(job, rank):
        return None
    return tiles.map_tiles(kernel, matrices, rank, width)
