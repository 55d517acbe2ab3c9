"""What a solve returns."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """How a problem ended. `Solution.status` holds these as integers.

    >>> empty = jaxset.Polyhedron(lb=1.0, ub=0.0)
    >>> jaxset.Status(int(jaxset.project([0.5], empty).status)).name
    'INFEASIBLE'
    """

    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    NONCONVEX = 3
    INVALID_INPUT = 4
    MAX_STEPS = 5
    INACCURATE = 6


OPEN = -1  # the status of a problem still being solved

_ADVICE = {
    Status.INFEASIBLE: "no point satisfies the constraints. `certificate` is non-zero on rows that "
    "conflict; relax them, or make rows of G soft with `penalty=`.",
    Status.UNBOUNDED: "the objective falls without limit along `ray`. Add a bound or curvature in "
    "that direction.",
    Status.NONCONVEX: "the objective has negative curvature beyond rounding. Check its signs, or "
    "add a multiple of the identity to P.",
    Status.INVALID_INPUT: "the data hold a NaN, a negative penalty, or an infinity that is not a "
    "bound or a penalty. Check what produced them. On a mesh's complement, the best face may "
    "instead be buried in another body; join the bodies into one.",
    Status.MAX_STEPS: "the search ran out of steps. Raise `max_steps`, or go on from this solution "
    "with `warm_start=`.",
    Status.INACCURATE: "rounding kept the optimality conditions from holding to `tol`. Use "
    "float64, rescale the variables, or raise `tol`.",
}


class Duals(NamedTuple):
    """Multipliers, with `grad f + G'ineq + A'eq - lb + ub = 0`. An absent block has length 0.

    A row of G has a positive one at `h`, and a negative one at `h_lower`.
    """

    ineq: Array
    eq: Array
    lb: Any
    ub: Any


class Active(NamedTuple):
    """The inequalities held as equalities in the set that passed the test."""

    ineq: Array
    lb: Any
    ub: Any


class Stats(NamedTuple):
    """The work done: moves of the search, black-box calls, and sets rejected without one."""

    steps: Array
    solves: Array
    fast_fails: Array


def has_point(status: Array) -> Array:
    """Whether `x` holds numbers rather than NaN."""
    return (status == Status.OPTIMAL) | (status >= Status.MAX_STEPS)


def per_problem(mask: Array, like: Array) -> Array:
    """A mask over the batch, shaped to broadcast against one of the batch's arrays."""
    return mask.reshape(mask.shape + (1,) * (like.ndim - mask.ndim))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """The answers to a batch of problems: a pytree with the batch axes in front.

    Attributes:
        x: A minimiser. It is the last point reached for `MAX_STEPS` and `INACCURATE`, and NaN for
            the other failures.
        value: The objective at `x`, penalties included.
        status: Integers, comparable with `Status`.
        duals: The multipliers `.ineq`, `.eq`, `.lb` and `.ub`; zero where `x` is NaN.
        active: The masks `.ineq`, `.lb` and `.ub` of the set that passed the test.
        certificate: For `INFEASIBLE`, Farkas multipliers laid out like `duals`; otherwise zero.
        ray: For `UNBOUNDED`, a feasible direction of descent; otherwise zero.
        stats: The counts `.steps`, `.solves` and `.fast_fails`.
        face: On a `Solid`, the index of a face that holds `x`, or -1 if none does. For a union it
            is the index of a piece. On a `Polyhedron` it is `None`.

    >>> solution = jaxset.project([2.0, 0.5], jaxset.Polyhedron(ub=1.0))
    >>> print(solution.x, solution.duals.ub, solution.ok)
    [1.  0.5] [1. 0.] True
    """

    x: Any
    value: Array
    status: Array
    duals: Duals
    active: Active
    certificate: Duals
    ray: Any
    stats: Stats
    face: Array | None = None

    @property
    def ok(self) -> Array:
        """Whether each problem's status is `OPTIMAL`."""
        return self.status == int(Status.OPTIMAL)

    def x_or(self, fallback: Any) -> Any:
        """`x` where `ok`, and `fallback` elsewhere. It keeps a failure's NaN out of a model.

        `fallback` is a scalar, an array that broadcasts against `x`, or a pytree like `x`.

        >>> region = jaxset.Polyhedron(lb=[[0.0], [2.0]], ub=1.0)
        >>> print(jaxset.project([3.0], region).x_or(-1.0)[:, 0])
        [ 1. -1.]
        """

        def choose(x: Array, other: Any) -> Array:
            other = jnp.broadcast_to(jnp.asarray(other, x.dtype), x.shape)
            return jnp.where(per_problem(self.ok, x), x, other)

        structure: Any = jax.tree.structure(self.x)
        if jax.tree_util.treedef_is_leaf(structure) or structure != jax.tree.structure(fallback):
            return jax.tree.map(lambda x: choose(x, fallback), self.x)
        return jax.tree.map(choose, self.x, fallback)

    def raise_on_failure(self) -> "Solution":
        """Return this solution, or raise `RuntimeError` saying which problems failed and why.

        >>> print(jaxset.project([2.0], jaxset.Polyhedron(ub=1.0)).raise_on_failure().x)
        [1.]
        """
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "raise_on_failure() needs concrete statuses, but it was called inside jit, vmap or "
                "another transform. Return the solution and call it outside, or use `ok` or `x_or`."
            )
        status = np.asarray(self.status)
        lines = []
        for kind, advice in _ADVICE.items():
            where = np.argwhere(status == kind)
            if len(where):
                names = [str(i[0] if len(i) == 1 else tuple(i)) for i in where[:5].tolist()]
                more = f" and {len(where) - 5} more" if len(where) > 5 else ""
                place = f" at index {', '.join(names)}{more}" if status.ndim else ""
                lines.append(f"{kind.name}{place}: {advice}")
        if lines:
            count = f"{np.count_nonzero(status)} of {status.size} problems failed."
            raise RuntimeError("\n".join([count, *lines]))
        return self
