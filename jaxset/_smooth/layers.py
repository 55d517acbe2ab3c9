"""Algorithm 1 for any objective: the black box runs, vmapped, on each layer's survivors."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._affine.descent import minimiser
from jaxset._affine.line import Sample, size
from jaxset._affine.space import space_of
from jaxset._problem import stacked
from jaxset._problem.data import Problem
from jaxset._problem.rows import Layout
from jaxset._problem.tolerances import default_tol, eps
from jaxset._search import layers
from jaxset._smooth.task import Task

_CHUNK = 32  # on a CPU, each chunk waits for its slowest black box


def search(task: Task, problem: Problem, here: Sample, last_layer: Array) -> layers.Verdict:
    """The verdict, with its members among the stacked rows."""
    layout, dtype = Layout.of(problem, -1), here.x.dtype
    equality = layout.is_equality(np.arange(sum(layout)))
    chosen = np.flatnonzero(~equality)
    base = space_of(problem, jnp.asarray(equality)).codimension
    # A slight pull towards the start gives every space a minimiser. The driver then removes it.
    pull = eps(dtype) ** 0.5 * size(here.gradient) / jnp.maximum(size(here.x), 1)

    def proximal(x: Array) -> Sample:
        (value, gradient), gap = task.f(x), x - here.x
        return Sample(x, value + pull * (gap * gap).sum() / 2, gradient + pull * gap)

    def solve(members: Array) -> tuple[Array, Array, Array]:
        space = space_of(problem, jnp.asarray(equality).at[chosen].set(members))
        x, _, suspect = minimiser(task.black_box, task.own, proximal, space, here.x)
        # The driver, which starts afresh if no set passes, is the judge of negative curvature.
        x = jnp.where(suspect, jnp.nan, x)
        allowed = default_tol(dtype) * stacked.row_scales(problem, x)
        real = jnp.isfinite(x).all() & (space.codimension == base + members.sum())
        return (stacked.excess(problem, x) > allowed)[chosen], real, x

    def black_box(sets: Array, _: Array) -> tuple[Array, Array, Array]:
        return jax.vmap(solve, 1, -1)(layers.members_of(sets, len(chosen)))

    verdict = layers.search(black_box, here.x, len(chosen), last_layer, _CHUNK)
    members = jnp.zeros(sum(layout), bool).at[chosen].set(verdict.members)
    return verdict._replace(members=members)
