"""The public verbs: they check their arguments and hand them to the route for their region."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxset import _routes as routes
from jaxset._arrays import as_array, is_typed
from jaxset._options import read_options
from jaxset._regions.blocks import Argument, read_point
from jaxset._regions.polyhedron import Polyhedron, blocks_of
from jaxset._smooth import route as smooth
from jaxset._smooth.task import read_task
from jaxset._solution import Solution


def project(
    y: Any,
    region: Polyhedron | None = None,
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
            `"greedy"` goes from one set to a better one, and `"auto"` takes the faster.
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
    point, blocks = read_point("y", y), blocks_of(region)
    options = read_options(method, tol, max_steps, warm_start, smoothing)
    if inner is not None and not callable(inner):
        raise TypeError(f"inner must be a function of two points, but got {type(inner).__name__}.")
    if inner is None:
        return routes.project(point, blocks, options)
    return routes.project_by(inner, point, blocks, options)


def solve_qp(
    P: Any,
    q: Any,
    region: Polyhedron | None = None,
    *,
    method: str = "auto",
    tol: float | Array | None = None,
    max_steps: int | Array | None = None,
    warm_start: Solution | None = None,
    smoothing: float | Array = 0,
) -> Solution:
    """Minimise `x'Px / 2 + q'x` over `region`.

    `P` has shape `(..., n, n)` and `q` has shape `(..., n)`; leading axes broadcast with the
    region's. Only the symmetric part of `P` counts. It must be positive semidefinite, and is zero
    for a linear program. The options are those of `project`.

    >>> simplex = jaxset.Polyhedron(A=[1, 1], b=1, lb=0)
    >>> print(jaxset.solve_qp([[4, 1], [1, 2]], [0, 0], simplex).x.round(3))
    [0.25 0.75]
    """
    matrix = Argument(as_array("P", P), "P", is_typed(P))
    point = read_point("q", q)
    if point.is_tree:
        as_array("q", q)  # raises, with advice
    return routes.solve_qp(
        matrix,
        point,
        blocks_of(region),
        read_options(method, tol, max_steps, warm_start, smoothing),
    )


def minimize(
    f: Callable[..., Any],
    x0: Any,
    region: Polyhedron | None = None,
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
    blocks = blocks_of(region)
    return smooth.minimize(read_task(f, x0, args, black_box, blocks.typed()), blocks, options)
