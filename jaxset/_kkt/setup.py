"""What depends on the matrices alone, computed once for all that share them."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxset._batch import tiles
from jaxset._batch.settings import unchecked
from jaxset._batch.tuning import Platform, lowering_for, platform
from jaxset._problem.constants import Constants
from jaxset._problem.form import Problem


def _prepared(prepare: Callable[[Problem], Any], matrices: Problem) -> Any:
    return prepare(matrices.measured())


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _prepared_now(prepare: Any, target: Platform, rank: int, matrices: Problem) -> Any:
    with lowering_for(target):
        return tiles.map_tiles(functools.partial(_prepared, prepare), matrices, rank, 1)


def shared_factors(
    prepare: Callable[[Problem], Any], job: Any, needs_G: bool, rank: int, width: int
) -> Any:
    """What any KKT solver prepares, if a job's problems share them. With None, a tile has its own.

    If the job has `Constants` in place of its factors, they are factored now, and not at each call.
    """
    problem = job.problem
    C = problem.C if needs_G else problem.C[: bool(problem.layout.eq)]
    q, bound = (a[(slice(1),) * rank] for a in (problem.q, problem.high))
    matrices = Problem(q, problem.P, C, bound, bound, None, problem.layout, None, problem.normals)
    if isinstance(job.factors, Constants) and (known := job.factors.standing_for(matrices)):
        with jax.core.eval_context(), unchecked(), jax.transfer_guard("allow"):
            # This runs on the default device, which need not be of the program's platform.
            target = platform()._replace(precision="highest")
            return jax.device_get(_prepared_now(prepare, target, rank, known))
    if tiles.batch_size(matrices, rank) == tiles.batch_size(job, rank):
        return None
    return tiles.map_tiles(functools.partial(_prepared, prepare), matrices, rank, width)
