"""Keep JAX's global settings from changing what the library does."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.experimental

from jaxset._solution import Solution, has_point

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# How many kinds of problem a bridge keeps compiled. On a CPU each takes up to 3,000 memory
# mappings, and Linux ends a process that asks for more than 65,530.
MOST_KEPT = 16


def standard_promotion(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Trace a function under JAX's default rules for ranks and dtypes.

    Each entry point needs this, and so does each rule that JAX traces later.
    """

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        arrays = (jax.typeof(a) for a in jax.tree.leaves(args) if isinstance(a, jax.Array))
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            with Precision.of(arrays).in_use():
                return function(*args, **kwargs)

    return wrapped


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    return jax.jit(standard_promotion(function))


def _has_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(float).itemsize == 8


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Precision:
    """Whether a call had float64. Its searches and rules are traced after its context has ended."""

    x64: bool = dataclasses.field(default_factory=_has_float64)

    @staticmethod
    def of(arrays: Iterable[Any]) -> "Precision":
        """With x64 off, JAX can still be told to keep a float64 that was asked for by name."""
        return Precision(_has_float64() or any(a.dtype == "float64" for a in arrays))

    def in_use(self) -> contextlib.AbstractContextManager[Any]:
        home = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in jax 0.8
        return home.enable_x64(self.x64)


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """Keep `debug_nans` and `debug_infs` from values that are meant, such as an infinite bound."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


@contextlib.contextmanager
def on_the_host(device: Any) -> Iterator[None]:
    """For the steps between compiled stages, which move arrays to this device and back."""
    # JAX's caches tell a mesh that was never set from the empty one that its backward pass sets.
    mesh = jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh())
    with unchecked(), jax.transfer_guard("allow"), jax.default_device(device), mesh:
        yield


def checked_by_status(function: Callable[Arguments, Solution]) -> Callable[Arguments, Solution]:
    """Under `debug_nans`, stop only for a solution that holds a NaN, and say why it does."""

    @functools.wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Solution:
        with unchecked():
            solution = function(*args, **kwargs)
        known = not isinstance(solution.status, jax.core.Tracer)
        if known and jax.debug_nans.value and not has_point(solution.status).all():
            try:
                solution.raise_on_failure()
            except RuntimeError as error:
                raise FloatingPointError(f"{function.__name__} gave NaN: {error}") from None
        return solution

    return wrapped
