"""Say which searches a call would run."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxset._batch import notices


def searches(function: Callable[..., Any], *args: Any, **kwargs: Any) -> list[str]:
    """The searches that `function(*args, **kwargs)` has under `jit`, in the order of the program.

    It only traces the function. The names are `"layers"`, `"greedy"`,
    `"tableau"` and `"splitting"` (the two forms of `method="block"`), `"simplex"`, `"dual"` (for
    few rows), `"interior"`, and for `minimize` its black box. After another name, `"interior"` is
    the fallback, which runs only for the problems that the first leaves.

    >>> jaxset.searches(jaxset.solve_lp, [1.0, 2.0], jaxset.Polyhedron(A=[1, 1], b=1, lb=0))
    ['simplex', 'interior']
    """
    with notices.listing() as names:
        jax.jit(functools.partial(function, *args, **kwargs)).lower()
    return list(dict.fromkeys(names))
