"""From a layer's parameters to the data of its QP, and from the solution to its variables, in JAX.

The data are affine in the parameters. The coefficients are an argument here, and only their places
are static. So layers that differ in their constants alone share their compiled code, and JAX's
caches keep no layer's numbers alive.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._batch import algebra, tiles
from jaxset._batch.algebra import join
from jaxset._batch.program import Kept
from jaxset._cvxpy import smooth
from jaxset._cvxpy.structure import Structure, job_of, row_duals, with_matrices
from jaxset._cvxpy.terms import Term
from jaxset._derivative.rule import finite
from jaxset._problem.arguments import FIELDS
from jaxset._problem.options import Options
from jaxset._problem.outcome import Job
from jaxset._quadratic import pipeline
from jaxset._solution import Duals, Solution, has_point, per_problem
from jaxset._sparse.entries import table
from jaxset._sparse.pattern import Pattern

Shape = tuple[int, ...]


class Sum(NamedTuple):
    """A vector of data: a constant, plus a sparse matrix times each parameter."""

    name: str
    start: int  # among the coefficients, of the constant. The matrices' entries follow it
    length: int
    terms: tuple[Pattern, ...]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Form:
    """A layer without its coefficients. Each selection is a matrix with one entry in each row."""

    shapes: tuple[Shape, ...]  # of the parameters
    ranges: tuple[tuple[float, float], ...]  # that their signs allow
    sums: tuple[Sum, ...]
    patterns: tuple[tuple[str, Pattern], ...]  # of the QP's matrices
    duals: Pattern  # selects CVXPY's rows from the half-spaces
    variables: tuple[tuple[Pattern, Shape], ...]  # select from a zero, x and those duals
    sign: int  # of the objective
    terms: tuple[Term, ...]


class Call(NamedTuple):
    form: Form
    coefficients: Any
    values: Sequence[Any]  # of the parameters, in the coefficients' dtype


def selection(places: np.ndarray) -> Pattern:
    shape = places.size, places.max(initial=0) + 1
    return Pattern(np.arange(places.size), places.ravel(), shape)


def sums_of(structure: Structure, shapes: Sequence[Shape]) -> tuple[tuple[Sum, ...], np.ndarray]:
    """The structure's maps as their places and their coefficients."""
    ends = np.cumsum([0, *map(math.prod, shapes)])
    sums, coefficients = [], list[np.ndarray]()
    for name, whole in structure.maps.items():
        parts = [
            whole[:, i:j].sorted_indices().tocoo() for i, j in zip(ends, ends[1:], strict=False)
        ]
        terms = tuple(Pattern(part.row, part.col, part.shape) for part in parts)
        sums.append(Sum(name, sum(map(len, coefficients)), whole.shape[0], terms))
        coefficients += [whole[:, [-1]].toarray()[:, 0], *(part.data for part in parts)]
    return tuple(sums), np.concatenate(coefficients)


def _times(pattern: Pattern, entries: Array, vectors: Array) -> Array:
    if len(pattern) == math.prod(pattern.shape):
        return algebra.apply(entries.reshape(*entries.shape[:-1], *pattern.shape), vectors)
    terms = vectors[..., table(pattern.columns)] * entries
    if np.array_equal(pattern.rows, np.arange(pattern.shape[0])):
        return terms
    zeros = jnp.zeros_like(terms, shape=(*terms.shape[:-1], pattern.shape[0]))
    return zeros.at[..., table(pattern.rows)].add(terms, indices_are_sorted=True)


def _vectors(call: Call) -> list[Array]:
    return [
        value.reshape(*value.shape[: value.ndim - len(shape)], math.prod(shape))
        for shape, value in zip(call.form.shapes, call.values, strict=True)
    ]


def _data(call: Call) -> dict[str, Array]:
    """Each array has the batch axes of the parameters that touch it."""
    data, coefficients, vectors = {}, table(call.coefficients), _vectors(call)
    for name, start, length, terms in call.form.sums:
        end = start + length
        data[name] = coefficients[start:end]
        for pattern, vector in zip(terms, vectors, strict=True):
            start, end = end, end + len(pattern)
            if len(pattern):
                data[name] += _times(pattern, coefficients[start:end], vector)
    return data


def _checked(call: Call) -> dict[str, Array]:
    """The data for the solver, with every batch axis of the parameters."""
    data, vectors = _data(call), _vectors(call)
    # CVXPY's reduction holds only for the declared signs. A NaN makes the problem INVALID_INPUT.
    for (low, high), vector in zip(call.form.ranges, vectors, strict=True):
        if (low, high) != (-math.inf, math.inf):
            is_valid = ((low <= vector) & (vector <= high)).all(-1, keepdims=True)
            data["q"] = jnp.where(is_valid, data["q"], jnp.nan)
    batch = jnp.broadcast_shapes(*(vector.shape[:-1] for vector in vectors))
    if not any(data[name].shape[:-1] == batch for name in ("P", "q", *FIELDS) if name in data):
        data["q"] = jnp.broadcast_to(data["q"], batch + data["q"].shape[-1:])
    return data


def job(call: Call, options: Options) -> Job:
    return job_of(with_matrices(_checked(call), dict(call.form.patterns)), options)


def _quadratic(data: dict[str, Array], patterns: dict[str, Pattern], x: Array) -> Array:
    """The quadratic part of the objective, with the substituted variables put back."""
    whole = _times(patterns["whole x"], data["whole x"], x) + data["whole x shift"]
    bend = _times(patterns["whole P"], data["whole P"], whole)
    return (whole * (bend / 2 + data["whole q"])).sum(-1)


def _penalties(data: dict[str, Array], patterns: dict[str, Pattern], x: Array) -> Array:
    activity = _times(patterns["G"], data["G"], x)
    beyond = jnp.maximum(activity - data["h"], data.get("h_lower", -jnp.inf) - activity)
    paid = jnp.where((beyond > 0) & (data["penalty"] < jnp.inf), data["penalty"] * beyond, 0)
    return paid.sum(-1) * data.get("scale", jnp.ones(1, x.dtype))[0]


def _value(form: Form, given: dict[str, Array], solution: Solution) -> Array:
    """The objective. Its derivative is that of the solver's value and the constants left out."""
    data, patterns, x = finite(given), dict(form.patterns), jax.lax.stop_gradient(solution.x)
    value, offset = solution.value, given["offset"][..., 0]
    if "scale" in data:
        value *= data["scale"][0]
        offset -= data["scale"][0] * jnp.square(data["q"]).sum(-1) / 2
    if "whole x" in data:
        offset += _quadratic(data, patterns, jnp.zeros(x.shape[-1], x.dtype))
    offset = jnp.where(has_point(solution.status), offset, 0)
    value += jnp.where(solution.ok, offset, jax.lax.stop_gradient(offset))
    if "whole x" not in data:
        return value
    exact = _quadratic(data, patterns, x) + given["offset"][..., 0]
    if "penalty" in data:
        exact += _penalties(given, patterns, x)
    if form.terms:

        def of_terms(data: dict[str, Array], x: Array) -> Array:
            return smooth.objective_of(form.terms, patterns, data).of_terms(x)

        exact += tiles.each(of_terms, x.ndim - 1, smooth.with_one_rank(given, x.ndim - 1), x)
    change = jnp.where(jnp.isfinite(value), value - jax.lax.stop_gradient(value), 0)
    return jax.lax.stop_gradient(exact) + change


def _without_the_domain(form: Form, data: dict[str, Array], duals: Duals) -> Duals:
    """Where a term's domain is the tighter bound, the caller's has no multiplier."""
    if not form.terms:
        return duals
    low, high = smooth.domain(data, dict(form.patterns))
    lb, ub = jnp.where(data["lb"] < low, 0, duals.lb), jnp.where(data["ub"] > high, 0, duals.ub)
    return duals._replace(lb=lb, ub=ub)


def answer(call: Call, solution: Solution) -> tuple[tuple[Array, ...], Solution]:
    """The variables, and the solution with the value of the caller's objective."""
    form, data = call.form, _data(call)
    duals = row_duals(_without_the_domain(form, data, solution.duals))
    duals = duals[..., table(form.duals.columns)] * data.get("scale", 1)
    entries = join([jnp.zeros_like(solution.x[..., :1]), solution.x, duals])
    entries = jnp.where(per_problem(solution.ok, entries), entries, jnp.nan)
    variables = (entries[..., table(a.columns.reshape(shape))] for a, shape in form.variables)
    value = form.sign * _value(form, data, solution)
    certificate = _without_the_domain(form, data, solution.certificate)
    return tuple(variables), dataclasses.replace(solution, value=value, certificate=certificate)


def solve(wanted: Any, kept: Kept | None, call: Call, options: Options) -> tuple[Any, Any]:
    """The `answer`, as a `Program` calls for it. Under `jit` the first two are None."""
    form, smoothing = call.form, options.smoothing
    if form.terms:
        patterns = dict(form.patterns)
        solution, kept = smooth.solve(form.terms, patterns, _checked(call), options, wanted, kept)
        return answer(call, solution), kept
    if smoothing is not None:  # a projection's objective is the caller's over its scale
        smoothing = smoothing / _data(call).get("scale", [1])[0]
    if wanted is None:
        return answer(call, pipeline.solve(job(call, options), smoothing)), None
    solution, kept = pipeline.solve_chunk(wanted, kept, job(call, options), smoothing)
    return answer(call, solution), kept
