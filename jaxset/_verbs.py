"""The public functions: they check their arguments and hand them to their region's route."""

import numbers
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxset._batch.settings import checked_by_status, unchecked
from jaxset._nonconvex import route as nonconvex
from jaxset._nonconvex.queries import match
from jaxset._problem.arguments import Argument, read_point
from jaxset._problem.arrays import as_array, is_typed
from jaxset._problem.options import read_options
from jaxset._quadratic import route as routes
from jaxset._regions.polyhedron import Polyhedron, blocks_of
from jaxset._regions.solid import Solid, shape_of
from jaxset._regions.sparse import read_matrix
from jaxset._smooth import route as smooth
from jaxset._smooth.task import read_task
from jaxset._solution import Solution


@checked_by_status
def project(
    y: Any,
    region: Polyhedron | Solid | None = None,
    *,
    inner: Callable[[Any, Any], Array] | None = None,
    method: str = "auto",
    tol: float | Array | None = None,
    max_steps: int | Array | None = None,
    warm_start: Solution | None = None,
    smoothing: float | Array = 0,
) -> Solution:
    """Find the point of `region` nearest to `y`. Its `value` is half the squared distance.

    Args:
        y: An array of shape `(..., n)`, whose leading axes broadcast with the region's, or one
            pytree point.
        region: The feasible set; `None` is the whole space.
        inner: An inner product `inner(u, v)` of two points. Distance is then measured by it, and a
            row g of `G` means `inner(g, x) <= h`, as does a row of `A`. Bounds stay on coordinates.
        method: `"layers"` tests sets of rows in order of size (Neimand and Sabău's Algorithm 1),
            `"greedy"` goes from one set to a better one, `"block"` pivots on a tableau, or with
            shared matrices changes many rows in a step, `"interior"` reads the set from the central
            path, and `"auto"` takes the fastest.
        tol: The relative residual that the final check allows. The default follows the dtype.
        max_steps: The most steps that a search may take. The default follows the size.
        warm_start: An earlier solution of the same shape, whose active set the search starts from.
        smoothing: Above 0, derivatives are those of a log barrier of this weight.
            Values stay exact.

    >>> triangle = jaxset.Polyhedron(G=[1, 1], h=1, lb=0)
    >>> print(jaxset.project([[1.0, 1.0], [-1.0, 3.0]], triangle).x.round(3))
    [[0.5 0.5]
     [0.  1. ]]
    """
    point = read_point("y", y)
    options = read_options(method, tol, max_steps, warm_start, smoothing)
    if inner is not None and not callable(inner):
        raise TypeError(f"inner must be a function of two points, but got {type(inner).__name__}.")
    if isinstance(region, Solid):
        shape = shape_of(region)
        M = None if inner is None else routes.matrix_of(inner, point, match(shape, point)[1])
        return nonconvex.solve_qp(None, point, shape, options, M)
    if inner is None:
        return routes.solve_qp(None, point, blocks_of(region), options)
    return routes.project_by(inner, point, blocks_of(region), options)


@checked_by_status
def project_gram(
    gram: Any,
    excess: Any,
    *,
    method: str = "auto",
    tol: float | Array | None = None,
    max_steps: int | Array | None = None,
    warm_start: Solution | None = None,
    smoothing: float | Array = 0,
) -> Solution:
    """Project y onto `{x : <n_i, x> <= h_i}` in any Hilbert space, from inner products alone.

    Args:
        gram: `<n_i, n_j>`, of shape `(..., r, r)`.
        excess: `<n_i, y> - h_i`, of shape `(..., r)`. An entry of `-inf` turns its row off.

    The solution's `x` holds the weights w of the answer `y - sum(w_i n_i)`. They are also its
    `duals.ineq`, and `value` is half the squared distance. The options are those of `project`.

    >>> print(jaxset.project_gram([[2.0, 0.0], [0.0, 1.0]], [1.0, -1.0]).x.round(3))
    [0.5 0. ]
    """
    matrix = Argument(as_array("gram", gram), "gram", is_typed(gram))
    as_array("excess", excess)  # refuses a pytree
    options = read_options(method, tol, max_steps, warm_start, smoothing)
    return routes.project_gram(matrix, read_point("excess", excess), options)


@checked_by_status
def solve_qp(
    P: Any,
    q: Any,
    region: Polyhedron | Solid | None = None,
    *,
    method: str = "auto",
    tol: float | Array | None = None,
    max_steps: int | Array | None = None,
    warm_start: Solution | None = None,
    smoothing: float | Array = 0,
) -> Solution:
    """Minimise `x'Px / 2 + q'x` over `region`.

    `P` has shape `(..., n, n)` and `q` has shape `(..., n)`; leading axes broadcast with the
    region's. Only the symmetric part of `P` counts. It must be positive semidefinite, and may be
    `Sparse`. The options are those of `project`.

    >>> simplex = jaxset.Polyhedron(A=[1, 1], b=1, lb=0)
    >>> print(jaxset.solve_qp([[4, 1], [1, 2]], [0, 0], simplex).x.round(3))
    [0.25 0.75]
    """
    is_dense = isinstance(region, Solid)
    matrix = Argument(as_array("P", P), "P", is_typed(P)) if is_dense else read_matrix("P", P)
    point = read_point("q", q)
    if point.is_tree:
        as_array("q", q)  # raises, with advice
    options = read_options(method, tol, max_steps, warm_start, smoothing)
    if isinstance(region, Solid):
        return nonconvex.solve_qp(matrix, point, shape_of(region), options)
    return routes.solve_qp(matrix, point, blocks_of(region), options)


@checked_by_status
def solve_lp(
    c: Any,
    region: Polyhedron | Solid | None = None,
    *,
    method: str = "auto",
    tol: float | Array | None = None,
    max_steps: int | Array | None = None,
    warm_start: Solution | None = None,
    smoothing: float | Array = 0,
) -> Solution:
    """Minimise `c'x` over `region`.

    `c` has shape `(..., n)`; leading axes broadcast with the region's. The exact derivative of x in
    `c` is zero, so train through it with `smoothing`. The options are those of `project`.

    >>> knapsack = jaxset.Polyhedron(G=[2, 1, 1], h=2, lb=0, ub=1)
    >>> print(jaxset.solve_lp([-3, -2, -1], knapsack).x.round(3))
    [0.5 1.  0. ]
    """
    point = read_point("c", c)
    if point.is_tree:
        as_array("c", c)  # raises, with advice
    options = read_options(method, tol, max_steps, warm_start, smoothing)
    if isinstance(region, Solid):
        zero = Argument(jnp.zeros(point.value.shape[-1:] * 2, point.value.dtype), "P", False)
        return nonconvex.solve_qp(zero, point, shape_of(region), options)
    return routes.solve_lp(point, blocks_of(region), options)


@checked_by_status
def minimize(
    f: Callable[..., Any],
    x0: Any,
    region: Polyhedron | Solid | None = None,
    args: tuple[Any, ...] = (),
    *,
    black_box: str | Callable[..., Any] = "auto",
    method: str = "auto",
    tol: float | Array | None = None,
    max_steps: int | Array | None = None,
    warm_start: Solution | None = None,
    smoothing: float | Array = 0,
) -> Solution:
    """Minimise a convex function `f(x, *args)` over `region`. Batch it with `jax.vmap`.

    Args:
        f: Any scalar function that JAX can differentiate. It may be NaN or infinite outside its
            domain. The solution has derivatives in `args` and in the values that `f` closes over.
        x0: A start in the domain of `f`: an array of shape `(n,)` or a pytree. It need not be
            feasible.
        region: The feasible set; `None` is the whole space.
        args: More arguments of `f`. Arrays and floats in it are traced, and the rest is static.
        black_box: The minimiser on an affine space: `"newton"`, `"lbfgs"`, `"auto"`, or the
            caller's own `solve(A, b, mask, x0, *args)`, which returns the minimiser of `f` on
            `A[mask] x = b[mask]`. Those rows are independent, and the others are zero.

    The other options are those of `project`.

    >>> simplex = jaxset.Polyhedron(A=[1, 1], b=1, lb=0)
    >>> def free_energy(x, c):
    ...     return jnp.sum(x * jnp.log(x) - c * x)
    >>> c = jnp.log(jnp.array([1.0, 3.0]))
    >>> print(jaxset.minimize(free_energy, [1.0, 1.0], simplex, args=(c,)).x.round(3))
    [0.25 0.75]
    """
    options = read_options(method, tol, max_steps, warm_start, smoothing)
    if isinstance(region, Solid):
        task = read_task(f, x0, args, black_box, shape_of(region), options)
        return nonconvex.minimize(task, shape_of(region), options)
    task = read_task(f, x0, args, black_box, blocks_of(region), options)
    return smooth.minimize(task, blocks_of(region), options)


@unchecked()
def local_minima(
    f: Callable[..., Any],
    x0: Any,
    solid: Solid,
    args: tuple[Any, ...] = (),
    *,
    count: int = 8,
    black_box: str | Callable[..., Any] = "auto",
    method: str = "auto",
    tol: float | Array | None = None,
    max_steps: int | Array | None = None,
    warm_start: Solution | None = None,
    smoothing: float | Array = 0,
) -> Solution:
    """The `count` best distinct local minima of a convex `f` on `solid`, best first.

    Every field of the solution has a leading axis of `count`. A place that no minimum fills is
    `INFEASIBLE`, so `ok` marks those in use. The other arguments are those of `minimize`.

    >>> ell = jaxset.Solid.from_polygon([[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]])
    >>> def distance(x):
    ...     return jnp.sum((x - jnp.array([1.75, 1.5])) ** 2)
    >>> minima = jaxset.local_minima(distance, [0.0, 0.0], ell, count=3)
    >>> print(minima.x[minima.ok].round(3))
    [[1.75 1.  ]
     [1.   1.5 ]]
    """
    if not isinstance(solid, Solid):
        raise TypeError(
            f"solid must be a jaxset.Solid, but got {type(solid).__name__}. On a convex region "
            "every local minimum is global: use minimize."
        )
    if not isinstance(count, numbers.Integral) or isinstance(count, bool):
        raise TypeError(f"count must be a Python integer, but got {count!r}.")
    if count < 1:
        raise ValueError(f"count must be at least 1, but got {count}.")
    options = read_options(method, tol, max_steps, warm_start, smoothing)
    task = read_task(f, x0, args, black_box, shape_of(solid), options)
    return nonconvex.minimize(task, shape_of(solid), options, int(count))
