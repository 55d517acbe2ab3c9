"""A convex polyhedron, given by inequalities, equalities and bounds."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxset._problem.arguments import FIELDS, Blocks, broadcast_batches, read_point
from jaxset._problem.arrays import as_array, as_tree, check_trailing, is_typed, refuse_none
from jaxset._quadratic.route import measure
from jaxset._regions.sparse import Sparse, as_entries, wrapped


class _Spelling(NamedTuple):
    """How the arguments were written, which their leaves no longer show after `jit` or `vmap`."""

    scalars: frozenset[str]
    untyped: frozenset[str]


def _has_no_rows(matrix: Any) -> bool:
    if isinstance(matrix, Array | Sparse):
        return 0 in matrix.shape[-2:]
    return all(leaf.shape[:1] == (0,) for leaf in jax.tree.leaves(matrix))


def _read_rows(name: str, matrix: Any, sides: dict[str, Any]) -> dict[str, Any]:
    """A matrix and the arguments that have an entry for each of its rows. One side is required."""
    given = {key: as_array(key, side) for key, side in sides.items() if side is not None}
    matrix = wrapped(matrix)
    matrix = matrix if matrix is None or isinstance(matrix, Sparse) else as_tree(name, matrix)
    if matrix is None or _has_no_rows(matrix):
        for key, side in given.items():
            if side.size and (side.ndim or (matrix is None and key != "penalty")):
                raise ValueError(
                    f"{key} has shape {side.shape}, but {name} has no rows to go with it."
                )
        return {}
    required = next(iter(sides))
    if not set(given) - {"penalty"}:
        raise ValueError(f"{name} needs a right-hand side, but {required} is missing.")
    if isinstance(matrix, Sparse):
        count, batches = matrix.shape[0], {name: matrix.values.shape[:-1]}
    elif isinstance(matrix, Array):
        if matrix.ndim == 0:
            raise ValueError(
                f"{name} is a scalar, but needs shape (..., rows, n), or (n,) for one row."
            )
        matrix = matrix if matrix.ndim > 1 else matrix[None]
        count, batches = matrix.shape[-2], {name: matrix.shape[:-2]}
    else:
        counts = {leaf.shape[:1] for leaf in jax.tree.leaves(matrix)}
        if len(counts) != 1 or () in counts:
            refuse_none(name, matrix, Array)
            shapes = [leaf.shape for leaf in jax.tree.leaves(matrix)]
            raise ValueError(
                f"{name} is a pytree, so its leaves need one leading row axis, but got {shapes}."
            )
        (count,), batches = counts.pop(), {}
    for key, side in given.items():
        if side.ndim:
            check_trailing(key, side, (count,), f"to match the {count} rows of {name}, or a scalar")
        batches[key] = side.shape[:-1]
    broadcast_batches(batches)
    return {name: matrix, **given}


@jax.tree_util.register_pytree_with_keys_class
class Polyhedron:
    """The set `{x : Gx <= h, Ax = b, lb <= x <= ub}`: an immutable pytree.

    All arguments are optional. Leading axes are batch axes and broadcast; the last ones (rows and
    n) must match exactly. A 1-D `G` or `A` is one row. `h`, `b`, `lb`, `ub` and `penalty` may be
    scalars, and all but `b` may be infinite. For a pytree point, `G` and `A` are matching pytrees
    with a leading row axis, and each bound is a scalar or a matching pytree. `G` and `A` may be
    `Sparse`; for a pytree point their columns then follow its flattened leaves.

    `h_lower` is read like `h`, and makes the rows `h_lower <= Gx <= h`; then `h` may be left out.
    With `penalty`, the rows of `G` are soft: each adds its penalty times its violation, on either
    side, to the objective. An infinite penalty keeps its row hard.

    >>> simplex = jaxset.Polyhedron(A=[1, 1, 1], b=1, lb=0)
    >>> print(simplex.contains([[0.5, 0.5, 0.0], [1.0, 1.0, 0.0]]))
    [ True False]
    """

    G: Any
    h: Array | None
    A: Any
    b: Array | None
    lb: Any
    ub: Any
    penalty: Array | None
    h_lower: Array | None = None  # regions stored before it existed do not have one
    _spelling: _Spelling

    def __init__(
        self,
        *,
        G: Any = None,
        h: Any = None,
        A: Any = None,
        b: Any = None,
        lb: Any = None,
        ub: Any = None,
        penalty: Any = None,
        h_lower: Any = None,
    ) -> None:
        written = dict(zip(FIELDS, (G, h, A, b, lb, ub, penalty, h_lower), strict=True))
        fields = _read_rows("G", G, {"h": h, "h_lower": h_lower, "penalty": penalty})
        fields |= _read_rows("A", A, {"b": b})
        for name in ("lb", "ub"):
            bound = None if written[name] is None else as_tree(name, written[name])
            if bound is not None and not (isinstance(bound, Array) and bound.shape[-1:] == (0,)):
                fields[name] = bound
        scalars = {name for name, a in fields.items() if isinstance(a, Array) and a.ndim == 0}
        untyped = {name for name in fields if not is_typed(written[name])}
        spelling = _Spelling(frozenset(scalars), frozenset(untyped))
        vars(self).update(dict.fromkeys(FIELDS[:-1]) | fields, _spelling=spelling)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A Polyhedron is immutable; build a new one to change {name}.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def __repr__(self) -> str:
        given = (name for name in FIELDS if getattr(self, name) is not None)
        return f"Polyhedron({', '.join(f'{name}={getattr(self, name)!r}' for name in given)})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], _Spelling]:
        # Without lower sides, the structure is the one that older checkpoints have.
        names = FIELDS if "h_lower" in vars(self) else FIELDS[:-1]
        keyed = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names]
        return keyed, self._spelling

    @classmethod
    def tree_unflatten(cls, spelling: _Spelling, children: Any) -> "Polyhedron":
        region = object.__new__(cls)
        vars(region).update(zip(FIELDS, children, strict=False), _spelling=spelling)
        return region

    def violation(self, x: Any) -> Array:
        """The largest excess of `x` over the hard constraints: one number per problem, 0 inside.

        >>> print(jaxset.Polyhedron(G=[1, 1], h=1).violation([[2.0, 1.0], [0.0, 0.0]]))
        [2. 0.]
        """
        return measure(read_point("x", x), blocks_of(self))[0]

    def contains(self, x: Any, tol: Any = None) -> Array:
        """Whether `x` satisfies the hard constraints.

        By default each row is allowed the rounding error of its own terms, so that this is true of
        every `OPTIMAL` x. A given `tol` is absolute: the test is then `violation(x) <= tol`.

        >>> print(jaxset.Polyhedron(ub=1).contains([1.01], tol=0.1))
        True
        """
        violation, inside = measure(read_point("x", x), blocks_of(self))
        return inside if tol is None else violation <= as_array("tol", tol)


def blocks_of(region: Polyhedron | None) -> Blocks:
    if region is None:
        return Blocks({}, frozenset(), frozenset())
    if not isinstance(region, Polyhedron):
        raise TypeError(
            f"region must be a jaxset.Polyhedron or None, but got {type(region).__name__}."
        )
    fields = {name: getattr(region, name) for name in FIELDS if getattr(region, name) is not None}
    return Blocks({name: as_entries(a) for name, a in fields.items()}, *region._spelling)
