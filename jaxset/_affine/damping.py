"""The rho and delta that `weighted` adds to its system.

A search takes one of each for a whole problem, since its steps need only show a set. A barrier's
point and derivative must be right in every entry, and the weights there may span many orders. A
variable or row whose own stiffness is below the damping would hardly move, so its share is lowered.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._problem.form import Problem
from jaxset._problem.tolerances import eps

Terms = tuple[Array, Array]  # rho and delta
# From a tile, the weights of its rows that have one entry, and the whole problem's terms.
Fit = Callable[[Problem, Array, Terms], Terms]


def softness(dtype: Any) -> float:
    """rho over the stiffness, and delta times it. Their product must outweigh rounding."""
    return eps(dtype) ** 0.5


class Damping(NamedTuple):
    stiffness: Array  # the size of the steps in y over that of the steps in x
    lift: Array  # what is factored has its diagonal raised by this many roundings

    @staticmethod
    def first(stiffness: Array) -> "Damping":
        return Damping(stiffness, jnp.full_like(stiffness, 4))

    def after_failure(self) -> "Damping":
        return self._replace(lift=8 * self.lift)

    def adapted(self, factor: Array) -> "Damping":
        factor = jnp.where(factor > 0, jnp.clip(factor, 1 / 16, 16), 1)
        return self._replace(stiffness=self.stiffness * factor)

    def terms(self) -> Terms:
        share = softness(self.stiffness.dtype)
        return share * self.stiffness, share / self.stiffness


def _lowered(term: Array, wanted: Array) -> Array:
    return jnp.clip(wanted, term * eps(term.dtype) ** 1.5, term)


def _squared(problem: Problem) -> Problem:
    return problem._replace(C=jax.tree.map(jnp.square, problem.C))


def _give(problem: Problem, stiffness: Array) -> Array:
    """How far a unit force moves each row of A and G, if the variables have this stiffness."""
    m = problem.layout.general
    return _squared(problem).rows(0, m).times(1 / stiffness) if m else stiffness[:0]


def by_row(problem: Problem, singles: Array, terms: Terms) -> Terms:
    """rho stays, and with it a small delta for the rows that meet at a degenerate vertex."""
    rho, delta = terms
    give = _give(problem, _squared(problem).force(singles) + problem.curvature + rho)
    return rho, _lowered(delta, softness(rho.dtype) * give)


def by_entry(problem: Problem, singles: Array, terms: Terms) -> Terms:
    """rho is lowered too, so delta may have to rise to outweigh the rounding of its pivot."""
    (rho, delta), own = terms, _squared(problem).force(singles)
    rounding = 4 * eps(rho.dtype)
    rho = jnp.where(own > 0, _lowered(rho, own / 100 + rounding * problem.curvature), rho)
    give = _give(problem, own + problem.curvature + rho)
    return rho, jnp.maximum(_lowered(delta, softness(rho.dtype) * give), rounding * give)
