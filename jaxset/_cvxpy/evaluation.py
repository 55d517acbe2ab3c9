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

from jaxset._batch.algebra import join
from jaxset._cvxpy.structure import Structure, job_of, row_duals
from jaxset._problem.options import Options
from jaxset._problem.outcome import Job
from jaxset._regions.sparse import Sparse
from jaxset._solution import Solution, has_point, per_problem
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


def job(call: Call, options: Options) -> Job:
    data, vectors = _data(call), _vectors(call)
    # CVXPY's reduction holds only for the declared signs. A NaN makes the problem INVALID_INPUT.
    for (low, high), vector in zip(call.form.ranges, vectors, strict=True):
        if (low, high) != (-math.inf, math.inf):
            is_valid = ((low <= vector) & (vector <= high)).all(-1, keepdims=True)
            data["q"] = jnp.where(is_valid, data["q"], jnp.nan)
    batch = jnp.broadcast_shapes(*(vector.shape[:-1] for vector in vectors))
    if not any(a.shape[:-1] == batch for name, a in data.items() if name != "offset"):
        data["q"] = jnp.broadcast_to(data["q"], batch + data["q"].shape[-1:])
    matrices = {k: Sparse.tree_unflatten(pattern, [data[k]]) for k, pattern in call.form.patterns}
    return job_of(data | matrices, options)


def answer(call: Call, solution: Solution) -> tuple[tuple[Array, ...], Solution]:
    """The variables, and the solution with the value of the caller's objective."""
    form = call.form
    duals = row_duals(solution.duals)[..., table(form.duals.columns)]
    entries = join([jnp.zeros_like(solution.x[..., :1]), solution.x, duals])
    entries = jnp.where(per_problem(solution.ok, entries), entries, jnp.nan)
    variables = (entries[..., table(a.columns.reshape(shape))] for a, shape in form.variables)
    offset = jnp.where(has_point(solution.status), _data(call)["offset"][..., 0], 0)
    offset = jnp.where(solution.ok, offset, jax.lax.stop_gradient(offset))
    value = form.sign * (solution.value + offset)
    return tuple(variables), dataclasses.replace(solution, value=value)
