"""Solve a layer's problems by `minimize`, when its objective has terms that are not quadratic."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._batch import tiles
from jaxset._batch.program import Kept
from jaxset._cvxpy import terms
from jaxset._cvxpy.structure import blocks_in, with_matrices
from jaxset._cvxpy.terms import Objective, Term
from jaxset._problem.arguments import Argument
from jaxset._problem.options import Options
from jaxset._smooth import route
from jaxset._smooth.task import Task
from jaxset._solution import Solution
from jaxset._sparse import entries
from jaxset._sparse.entries import Entries, Matrix
from jaxset._sparse.pattern import Pattern

Data = dict[str, Array]
Patterns = dict[str, Pattern]


def domain(data: Data, patterns: Patterns) -> tuple[Array, Array]:
    """The variables' bounds that the terms imply. Any batch axes are in front."""
    edges = []
    for bound, sign in ("lb", 1), ("ub", -1):
        edge = jnp.full_like(data[bound], -jnp.inf)
        for name in (name for name in patterns if name.startswith(f"{bound} of")):
            batch = jnp.broadcast_shapes(edge.shape[:-1], data[name].shape[:-1])
            edge = jnp.broadcast_to(edge, batch + edge.shape[-1:])
            edge = edge.at[..., entries.table(patterns[name].rows)].max(sign * data[name])
        edges.append(sign * edge)
    return edges[0], edges[1]


def _matrix(data: Data, patterns: Patterns, name: str, may_be_dense: bool) -> Matrix | None:
    """A slope that is infinite at an edge must meet no zeros of a dense matrix."""
    if not len(patterns.get(name, ())):
        return None
    pattern = patterns[name]
    if may_be_dense and 4 * len(pattern) >= np.prod(pattern.shape):
        return entries.dense(data[name], pattern)
    return Entries(data[name], pattern)


def _is_separable(kinds: tuple[Term, ...], patterns: Patterns) -> bool:
    P = patterns.get("P")
    for i, term in enumerate(kinds):
        rows = [patterns[f"argument {i} {k}"].rows for k in range(len(term.shapes))]
        moving = [a for a in rows if len(a)]
        if not term.is_elementwise or moving[1:] or any((np.diff(a) == 0).any() for a in moving):
            return False
    return P is None or bool((P.rows == P.columns).all())


def bounds_of(data: Data, patterns: Patterns) -> tuple[Array, Array]:
    low, high = domain(data, patterns)
    lb, ub = data["lb"], data["ub"]
    return jnp.where(lb < low, low, lb), jnp.where(ub > high, high, ub)


def objective_of(kinds: tuple[Term, ...], patterns: Patterns, data: Data) -> Objective:
    """For one problem."""
    lb, ub = jax.lax.stop_gradient(bounds_of(data, patterns))
    arguments, fixed_at_zero = [], []
    for i, term in enumerate(kinds):
        names = [f"argument {i} {k}" for k in range(len(term.shapes))]
        matrices = (_matrix(data, patterns, name, term.least is None) for name in names)
        shifts = (data[f"{name} shift"] for name in names)
        arguments.append(list(map(terms.Argument, matrices, shifts)))
        first = arguments[-1][0]
        moves = first._replace(f=0 * first.f).at((lb != ub).astype(lb.dtype)) != 0
        is_zero = ~moves & (first.at(jnp.where(lb == ub, lb, 0)) == 0)
        fixed_at_zero.append(is_zero.astype(lb.dtype))
    weights = [data[f"weights {i}"] for i in range(len(kinds))]
    P, is_separable = _matrix(data, patterns, "P", True), _is_separable(kinds, patterns)
    return Objective(kinds, is_separable, P, data["q"], weights, arguments, fixed_at_zero)


def _inside(low: Array, high: Array) -> Array:
    """A point well within the domain."""
    both = jnp.isfinite(low) & jnp.isfinite(high)
    return jnp.where(both, low / 2 + high / 2, jnp.clip(0, low + 1, high - 1))


def _one(
    kinds: tuple[Term, ...], patterns: Patterns, options: Options, inputs: Any
) -> tuple[Solution, Kept]:
    data, warm_start, wanted, kept = inputs
    lb, ub = bounds_of(data, patterns)
    x0 = jax.lax.stop_gradient(_inside(*domain(data, patterns)))
    task = Task(Argument(x0, "x0", True), objective_of(kinds, patterns, data), None, "auto")
    blocks = blocks_in(with_matrices(data, patterns) | dict(lb=lb, ub=ub))
    return route.solve(task, blocks, options._replace(warm_start=warm_start), wanted, kept)


def with_one_rank(data: Data, rank: int) -> Data:
    return {name: a.reshape((1,) * (rank + 1 - a.ndim) + a.shape) for name, a in data.items()}


def solve(
    kinds: tuple[Term, ...],
    patterns: Patterns,
    data: Data,
    options: Options,
    wanted: Any,
    kept: Any,
) -> tuple[Solution, Kept]:
    batch = jnp.broadcast_shapes(*(a.shape[:-1] for a in data.values()))
    rank, start = len(batch), options.warm_start
    if start is not None:
        own = np.shape(start.status)
        if np.broadcast_shapes(own, batch) != batch:
            raise ValueError(
                f"warm_start has the batch shape {own}, which must broadcast to {batch}."
            )
        start = jax.tree.map(lambda a: a.reshape((1,) * (rank - len(own)) + a.shape), start)
    wanted = None if wanted is None else wanted.reshape(wanted.shape + (1,) * (rank - wanted.ndim))
    one = functools.partial(_one, kinds, patterns, options)
    return tiles.each(one, rank, (with_one_rank(data, rank), start, wanted, kept))
