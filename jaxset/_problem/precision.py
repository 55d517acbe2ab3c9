"""Run a stage in float64, whatever the caller's dtype, wherever the platform has it."""

import contextlib
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxset._batch.settings import Precision
from jaxset._batch.tuning import platform
from jaxset._problem.form import DataType, Problem

Tree = TypeVar("Tree")


def with_float64() -> contextlib.AbstractContextManager[Any]:
    """The context in which to trace such a stage, since x64 may be off."""
    return Precision(platform().has_float64 or Precision().x64).in_use()


def wide_dtype(dtype: Any) -> Any:
    """The dtype of such a stage's arithmetic."""
    return jnp.dtype("float64" if platform().has_float64 else dtype)


def cast(tree: Tree, dtype: Any) -> Tree:
    """The tree with this dtype for its floating arrays."""
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, tree)


def widened(problem: Problem) -> Problem:
    """The same problem in the `wide_dtype`. It remembers the dtype of its data."""
    wide = cast(problem, wide_dtype(problem.q.dtype))
    return wide._replace(rounded_to=DataType(problem.data_dtype))
