"""The terms of an objective that are not quadratic, as JAX functions of their affine arguments."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._problem.form import times
from jaxset._sparse.entries import Matrix

Shape = tuple[int, ...]


class Term(NamedTuple):
    """One of CVXPY's atoms. Its fields are a stored format."""

    atom: str
    shapes: tuple[Shape, ...]  # of its arguments
    least: float | None  # the edge of each argument's domain, if it has one
    exponent: float | None = None  # of a power
    axis: Any = None  # that a norm or `log_sum_exp` sums along

    @property
    def is_elementwise(self) -> bool:
        return self.atom not in ("pnorm", "log_sum_exp")


def _power(term: Term, t: Array, is_zero: Array) -> Array:
    """Above 1 the slope at the edge is zero, and an infinite curvature there must not spread."""
    assert term.exponent is not None
    if term.least is None:
        return t ** int(term.exponent)
    is_zero = t <= 0 if term.exponent > 1 else is_zero & (term.exponent > 0)
    return jnp.where(is_zero, 0, jnp.where(is_zero, 1, t) ** term.exponent)


def _evaluated(term: Term, t: Array, *others: Array, is_zero: Array) -> Array:
    """`is_zero` marks the entries of t that bounds fix at 0, where a slope may be infinite."""
    safe = jnp.where(is_zero, 1, t)
    match term.atom:
        case "entr":
            return -t * jnp.log(safe)
        case "rel_entr":
            return t * jnp.log(safe / jnp.where(is_zero, 1, others[0]))
        case "kl_div":
            return t * jnp.log(safe / jnp.where(is_zero, 1, others[0])) - t + others[0]
        case "power":
            return _power(term, t, is_zero)
        case "logistic":
            return jax.nn.softplus(t)
        case "log_sum_exp":
            return jax.nn.logsumexp(t, term.axis)
        case "pnorm":  # near the kink the squares would underflow
            unit = jax.lax.stop_gradient(jnp.abs(t).max(term.axis, keepdims=True))
            return unit * jnp.sqrt(jnp.square(t / unit).sum(term.axis, keepdims=True))
    return dict(exp=jnp.exp, log=jnp.log, log1p=jnp.log1p)[term.atom](t)


class Argument(NamedTuple):
    """Fx + f."""

    F: Matrix | None
    f: Array

    def at(self, x: Array) -> Array:
        return self.f if self.F is None else times(self.F, x) + self.f


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """x'Px / 2 + q'x plus the weighted terms, for one problem. It is called as `minimize` would."""

    terms: tuple[Term, ...] = dataclasses.field(metadata={"static": True})
    is_separable: bool = dataclasses.field(metadata={"static": True})
    P: Matrix | None
    q: Array
    weights: list[Array]
    arguments: list[list[Argument]]
    fixed_at_zero: list[Array]  # by entry of each term's first argument

    def of_terms(self, x: Array) -> Array:
        total = jnp.zeros_like(x[0])
        for i, term in enumerate(self.terms):
            pairs = zip(self.arguments[i], term.shapes, strict=True)
            values = [argument.at(x).reshape(shape) for argument, shape in pairs]
            is_zero = self.fixed_at_zero[i].reshape(term.shapes[0]) > 0
            total += (self.weights[i] * _evaluated(term, *values, is_zero=is_zero).ravel()).sum()
        return total

    def __call__(self, x: Array) -> tuple[Array, Array]:
        def value(x: Array) -> Array:
            slope = self.q if self.P is None else self.q + times(self.P, x) / 2
            return (slope * x).sum() + self.of_terms(x)

        return jax.value_and_grad(value)(x)
