"""What a solve returns."""

import dataclasses
import enum
import math
from collections.abc import Callable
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
    "bound, a penalty, or a mask with a finite bound to rest on. Check what produced them. On a "
    "mesh's complement, the best face may instead be buried in another body; join the bodies.",
    Status.MAX_STEPS: "the search ran out of steps. Raise `max_steps`, or go on from this solution "
    "with `warm_start=`.",
    Status.INACCURATE: "rounding kept the optimality conditions from holding to `tol`. Use "
    "float64, rescale the variables, or raise `tol`.",
}


class Duals(NamedTuple):
    """Multipliers, with `grad f + G'ineq + A'eq - lb + ub = 0`. An absent block has length 0.

    A row of G has a positive one at `h`, and a negative one at `h_lower`.

    >>> print(jaxset.project([3.0, 0.5], jaxset.Polyhedron(ub=1.0)).duals.ub)
    [2. 0.]
    """

    ineq: Array
    eq: Array
    lb: Any
    ub: Any


class Active(NamedTuple):
    """The inequalities held as equalities in the set that passed the test.

    >>> print(jaxset.project([3.0, 0.5], jaxset.Polyhedron(ub=1.0)).active.ub)
    [ True False]
    """

    ineq: Array
    lb: Any
    ub: Any


class Stats(NamedTuple):
    """The work done: moves of the search, black-box calls, and sets rejected without one.

    >>> print(jaxset.project([3.0, 0.5], jaxset.Polyhedron(ub=1.0)).stats.steps)
    1
    """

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
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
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
        raise_on_failure(self, _conflicting_rows)
        return self

    def __getitem__(self, index: Any) -> "Solution":
        """Some problems of the batch, indexed as NumPy would index `status`.

        >>> print(jaxset.project([[2.0], [0.5]], jaxset.Polyhedron(ub=1.0))[1].x)
        [0.5]
        """
        shape = self.status.shape
        places: Any = np.arange(self.status.size, dtype=np.int32).reshape(shape)
        is_traced = any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(index))
        places = (jnp.asarray(places) if is_traced else places)[index]
        return jax.tree.map(
            lambda a: a.reshape(self.status.size, *a.shape[len(shape) :])[places], self
        )

    def _known_status(self) -> np.ndarray | None:
        """None under a transform, and where a pytree's leaves have been replaced."""
        is_concrete = not isinstance(self.status, jax.core.Tracer)
        is_here = getattr(self.status, "is_fully_addressable", True)
        is_known = isinstance(self.status, Array | np.ndarray | np.generic) and is_concrete
        return np.asarray(self.status) if is_known and is_here else None

    def __repr__(self) -> str:
        status = self._known_status()
        if status is None:
            return f"Solution(x={self.x!r}, status={self.status!r}, ...)"
        counts = ((kind.name, np.count_nonzero(status == kind)) for kind in Status)
        named = (f"{count} {name}" if status.ndim else name for name, count in counts if count)
        batch = f"batch shape {status.shape}: " if status.ndim else ""
        return "\n".join(
            [
                f"Solution({batch}{', '.join(named) or 'no problems'}",
                f"  x: {_brief(self.x)}",
                f"  value: {_brief(self.value)}",
                "  and status, duals, active, certificate, ray, stats, face)",
            ]
        )


def _brief(tree: Any) -> str:
    """The first few numbers of each array, on one line."""

    def shown(a: Any) -> str:
        numbers = ", ".join(f"{number:.6g}" for number in a.reshape(-1)[:6].tolist())
        more = ", ..." if math.prod(a.shape) > 6 else ""
        return f"[{numbers}{more}] of shape {tuple(a.shape)}" if a.shape else numbers

    return _some(list(map(shown, jax.tree.leaves(tree))), 3)


def _some(names: list[str], most: int) -> str:
    return "; ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def _conflicting_rows(solution: Solution) -> list[str]:
    """The rows that one problem's certificate weights, as the caller named them."""
    names = []
    for name, block in zip(("G", "A", "lb", "ub"), solution.certificate, strict=True):
        for path, weights in jax.tree.leaves_with_path(block):
            prefix = name + jax.tree_util.keystr(path)
            names += [f"{prefix}{i or ''}" for i in np.argwhere(np.asarray(weights)).tolist()]
    return names


def raise_on_failure(solution: Solution, conflicts: Callable[[Solution], list[str]]) -> None:
    """`conflicts` names what cannot all hold in one infeasible problem."""
    if isinstance(solution.status, jax.core.Tracer):
        raise TypeError(
            "raise_on_failure() needs concrete statuses, but it was called inside jit, vmap or "
            "another transform. Return the solution and call it outside, or use `ok` or `x_or`."
        )
    status = np.asarray(solution.status)
    lines = []
    for kind, advice in _ADVICE.items():
        if not (where := np.argwhere(status == kind).tolist()):
            continue
        names = [str(i[0] if len(i) == 1 else tuple(i)) for i in where[:5]]
        more = f" and {len(where) - 5} more" if len(where) > 5 else ""
        place = f" at index {', '.join(names)}{more}" if status.ndim else ""
        lines.append(f"{kind.name}{place}: {advice}")
        if kind == Status.INFEASIBLE and (
            rows := conflicts(jax.device_get(solution)[tuple(where[0])])
        ):
            place = f" at index {names[0]}" if status.ndim else ""
            lines.append(f"These conflict{place}: {_some(rows, 12)}.")
    if lines:
        count = f"{np.count_nonzero(status)} of {status.size} problems failed."
        raise RuntimeError("\n".join([count, *lines]))
