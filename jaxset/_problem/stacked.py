"""A problem's rows as one stack, with the batch axes in front and shared arrays left shared."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxset._batch.sharding import pieces
from jaxset._problem.data import Problem
from jaxset._problem.rows import Layout
from jaxset._problem.tolerances import resolution
from jaxset._solution import OPEN, Active, Duals, Solution, Stats, Status

_LONGEST_SUM = 2048


def apply(matrix: Array, x: Array) -> Array:
    """`matrix @ x` over broadcast batch axes.

    Long sums go piece by piece, which keeps their rounding error within the tolerances.
    """
    n = x.shape[-1]
    if n < 2 * _LONGEST_SUM:
        return jnp.einsum("...rn,...n->...r", matrix, x, precision="highest")
    cut = n - n % _LONGEST_SUM
    heads = (
        a[..., :cut].reshape(*a.shape[:-1], cut // _LONGEST_SUM, _LONGEST_SUM) for a in (matrix, x)
    )
    sums = jnp.einsum("...rpn,...pn->...rp", *heads, precision="highest")
    return sums.sum(-1) + apply(matrix[..., cut:], x[..., cut:])


def total(a: Array) -> Array:
    """The sum along the last axis. XLA's CPU routine for it is slow on a short one."""
    return functools.reduce(jnp.add, jnp.unstack(a, axis=-1)) if 0 < a.shape[-1] <= 8 else a.sum(-1)


def apply_transposed(matrix: Array, weights: Array) -> Array:
    return jnp.einsum("...rn,...r->...n", matrix, weights, precision="highest")


def join(blocks: Any, axis: int = -1) -> Array:
    """Concatenate the blocks that are present, broadcasting their batch axes."""
    blocks = [block for block in blocks if block is not None]
    batch = jnp.broadcast_shapes(*(block.shape[:axis] for block in blocks))
    if 0 in batch:  # XLA fails to compile this concatenation
        length = sum(block.shape[axis] for block in blocks)
        return jnp.zeros((*batch, length, *blocks[0].shape[axis:][1:]), blocks[0].dtype)
    filled = [block for block in blocks if block.shape[axis]] or blocks[:1]
    return jnp.concatenate([jnp.broadcast_to(a, batch + a.shape[axis:]) for a in filled], axis)


def split(layout: Layout, stacked: Array) -> Duals:
    return Duals(*pieces(stacked, layout))


def join_active(layout: Layout, active: Active) -> Array:
    """The mask of the held rows, equalities included."""
    equalities = jnp.ones_like(active.ineq, shape=(*active.ineq.shape[:-1], layout.eq))
    return join([active.ineq, equalities, *active[1:]])


def is_equality(layout: Layout, like: Array) -> Array:
    return layout.is_equality(jnp.arange(sum(layout))).reshape((1,) * (like.ndim - 1) + (-1,))


def sides(problem: Problem) -> Array:
    lower = None if problem.lb is None else -problem.lb
    return join([jnp.zeros((0,), problem.q.dtype), problem.h, problem.b, lower, problem.ub])


def has_numbers(problem: Problem) -> Array:
    """Whether each problem's costs are finite, and its sides free of NaN."""
    blocks = jax.tree.leaves((problem.h, problem.b, problem.lb, problem.ub))
    flags = (~jnp.isnan(block).any(-1) for block in blocks)
    return functools.reduce(jnp.logical_and, flags, jnp.isfinite(problem.q).all(-1))


def penalties(problem: Problem) -> Array:
    """Each row's penalty, which is infinite unless the row is soft."""
    soft = 0 if problem.penalty is None else problem.penalty.shape[-1]
    shape = (1,) * (problem.q.ndim - 1) + (sum(Layout.of(problem, -1)) - soft,)
    return join([problem.penalty, jnp.full(shape, jnp.inf, problem.q.dtype)])


def excess(problem: Problem, x: Array) -> Array:
    """How far each row's left side is above its right."""
    blocks = [x[..., :0]]
    for matrix, side in ((problem.G, problem.h), (problem.A, problem.b)):
        if matrix is not None and side is not None:
            blocks.append(apply(matrix, x) - side)
    if problem.lb is not None:
        blocks.append(problem.lb - x)
    if problem.ub is not None:
        blocks.append(x - problem.ub)
    return join(blocks)


def breach(problem: Problem, excess: Array, saturated: Array | None) -> Array:
    """How far each row is on its wrong side, as in `Rows.breach`."""
    equality = is_equality(Layout.of(problem, -1), excess)
    excess = jnp.where(equality, jnp.abs(excess), excess)
    return excess if saturated is None else jnp.where(saturated, -excess, excess)


def force(problem: Problem, multipliers: Array) -> Array:
    """The rows' sum under these weights, as it enters the gradient of the Lagrangian."""
    duals = split(Layout.of(problem, -1), multipliers)
    total = jnp.zeros_like(problem.q)
    for matrix, weights in ((problem.G, duals.ineq), (problem.A, duals.eq)):
        total = total if matrix is None else total + apply_transposed(matrix, weights)
    total = total if problem.lb is None else total - duals.lb
    return total if problem.ub is None else total + duals.ub


def rise(problem: Problem, direction: Array) -> Array:
    """How fast each row's excess grows along a direction."""
    sides = {k: getattr(problem, k) for k in ("h", "b", "lb", "ub")}
    return excess(problem._replace(**jax.tree.map(jnp.zeros_like, sides)), direction)


def matrix(problem: Problem) -> Array:
    """All the rows of one problem, with those of the bounds written out."""
    n, dtype = problem.q.shape[-1], problem.q.dtype
    blocks = [jnp.zeros((0, n), dtype), problem.G, problem.A]
    for sign, bound in ((-1, problem.lb), (1, problem.ub)):
        blocks.append(None if bound is None else sign * jnp.eye(n, dtype=dtype))
    return join(blocks, -2)


def clip(problem: Problem, x: Array) -> Array:
    return jnp.clip(x, problem.lb, problem.ub)


def norm(vectors: Array) -> Array:
    """The Euclidean norm along the last axis, safe from overflow and underflow of the squares."""
    longest = jnp.abs(vectors).max(-1)
    return longest * jnp.linalg.norm(
        vectors / jnp.where(longest > 0, longest, 1)[..., None], axis=-1
    )


def norms(problem: Problem) -> Array:
    blocks = [norm(C) for C in (problem.G, problem.A) if C is not None]
    blocks += [jnp.ones_like(bound) for bound in (problem.lb, problem.ub) if bound is not None]
    return join(blocks or [problem.q[..., :0]])


def row_scales(problem: Problem, x: Array, length: Array | float = 1.0) -> Array:
    """What each row's excess at x is measured against."""
    size = jnp.abs(x)
    terms = [size[..., :0]] + [
        apply(jnp.abs(C), size) for C in (problem.G, problem.A) if C is not None
    ]
    terms += [size for bound in (problem.lb, problem.ub) if bound is not None]
    lengths, least = norms(problem), resolution(size.max(-1, keepdims=True), length)
    return jnp.abs(sides(problem)) + join(terms) + jnp.where(lengths > 0, lengths * least, 1)


def objective(problem: Problem, x: Array) -> Array:
    """Without penalties. With no P it is half the squared distance from -q."""
    if problem.P is None:
        return total((x + problem.q) * ((x + problem.q) / 2))
    return total(x * (problem.q + apply(problem.P, x) / 2))


def penalty_paid(problem: Problem, x: Array, active: Active) -> Array | float:
    if problem.penalty is None or problem.G is None or problem.h is None:
        return 0.0
    over = apply(problem.G, x) - problem.h
    paying = (over > 0) & ~active.ineq & (problem.penalty < jnp.inf)
    return jnp.where(paying, problem.penalty * over, 0).sum(-1)


def as_solution(
    layout: Layout, x: Array, multipliers: Array, active: Array, steps: Array, passed: Array
) -> Solution:
    """Without its value. The status is open unless the point has `passed` the final check."""
    duals, tight = split(layout, multipliers), split(layout, active)
    return Solution(
        x=x,
        value=jnp.zeros_like(x[..., 0]),
        status=jnp.where(passed, Status.OPTIMAL, OPEN).astype(steps.dtype),
        duals=duals,
        active=Active(tight.ineq, tight.lb, tight.ub),
        certificate=jax.tree.map(jnp.zeros_like, duals),
        ray=jnp.zeros_like(x),
        stats=Stats(steps, 1 + steps, jnp.zeros_like(steps)),
    )
