"""The linearised optimality conditions at a known set, and their residuals.

P x + C'y = top
C x - D y = bottom      on the used rows; D is diagonal, and zero without smoothing
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxset._kkt.refinement import Pair
from jaxset._problem.check import Residual
from jaxset._problem.form import Problem
from jaxset._problem.outcome import Method
from jaxset._problem.tolerances import default_tol, eps


class System(NamedTuple):
    problem: Problem
    held: Array  # the rows that are equalities. Without D, no others are used
    D: Array | None
    top: Array
    bottom: Array
    method: Method
    factors: Any = None

    @property
    def used(self) -> Array:
        return self.held if self.D is None else self.held | (self.D != 0)

    def times(self, x: Array, y: Array) -> Pair:
        """The left sides, for a tile."""
        problem = self.problem
        rows = problem.C_times(x) if self.D is None else problem.C_times(x) - self.D * y
        return problem.P_times(x) + problem.C_transpose_times(y), jnp.where(self.used, rows, 0)

    def terms(self, x: Array, y: Array) -> Pair:
        """The size of the terms of the left sides."""
        problem = self.problem
        rows = problem.C_terms(x) if self.D is None else problem.C_terms(x) + self.D * jnp.abs(y)
        return problem.P_terms(x) + problem.C_transpose_terms(y), rows

    def residuals(self, z: Pair, sizes: Pair) -> tuple[Residual, Residual]:
        """What z leaves of the right sides. Its entries count as having these sizes."""

        def residual(right: Array, left: Array, terms: Array) -> Residual:
            terms += jnp.abs(right)
            return Residual(
                right - left, default_tol(right.dtype) * terms, eps(right.dtype) * terms
            )

        dual, primal = map(residual, (self.top, self.bottom), self.times(*z), self.terms(*sizes))
        return dual, primal
