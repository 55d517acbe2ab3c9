"""Reading arguments as people write them: lists, scalars, NumPy and JAX arrays, pytrees."""

import numbers
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._batch.settings import unchecked
from jaxset._batch.staging import require_concrete
from jaxset._problem.foreign import acts_as_array, is_sparse, plain


def is_literal(value: Any) -> bool:
    """Whether this is a number, or lists and tuples that hold only numbers."""
    if type(value) in (list, tuple, range):
        return all(is_literal(item) for item in value)
    return isinstance(value, numbers.Number | np.bool_)


def is_array(value: Any) -> bool:
    """Whether this is read as one array, and not as a pytree of them."""
    if is_literal(value) or acts_as_array(value):
        return True
    return jax.tree_util.treedef_is_leaf(jax.tree.structure(value)) and not isinstance(value, dict)


def is_typed(value: Any) -> bool:
    """Whether a value has a say in the dtype. Lists, Python numbers and integers do not."""
    if not is_array(value):
        return any(is_typed(leaf) for leaf in jax.tree.leaves(value, is_leaf=is_sparse))
    if acts_as_array(value) and not is_sparse(value):
        value = plain("an array", value)
    dtype = getattr(value, "dtype", None)
    floating = isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.floating)
    return floating and not getattr(value, "weak_type", False)


def as_array(name: str, value: Any) -> Array:
    """One real floating array."""
    if not is_array(value):
        raise TypeError(
            f"{name} must be one array, but got a {type(value).__name__} that holds more than "
            "Python numbers, which is read as a pytree. Join its items with jnp.stack."
        )
    value = plain(name, value)
    require_concrete(name, value.shape)
    if jnp.issubdtype(value.dtype, jnp.integer) or value.dtype == bool:
        value = value.astype(float)
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers, but got dtype {value.dtype}.")
    if isinstance(value, Array):
        return value
    with np.errstate(over="ignore"), unchecked():  # a bound of 1e300 is infinite in float32
        return jnp.asarray(value.astype(jax.dtypes.canonicalize_dtype(value.dtype), copy=False))


def as_tree(name: str, value: Any) -> Any:
    """One array, or a pytree of them."""
    if is_array(value):
        return as_array(name, value)
    return jax.tree.map(
        lambda leaf: as_array(f"a leaf of {name}", leaf),
        value,
        is_leaf=lambda node: (
            is_sparse(node) or (type(node) in (list, tuple) and bool(node) and is_literal(node))
        ),
    )


def working_dtype(typed: Iterable[Any]) -> np.dtype:
    """The widest of these pytrees' dtypes, at least float32; JAX's default if there are none."""
    sizes = [jax.typeof(leaf).dtype.itemsize for leaf in jax.tree.leaves(list(typed))]
    return np.dtype(f"f{max(4, *sizes)}") if sizes else jax.dtypes.canonicalize_dtype(np.float64)


def check_trailing(name: str, array: Array, wanted: tuple[int, ...], why: str) -> None:
    """Require these last axes exactly."""
    shape = array.shape
    if shape[max(len(shape) - len(wanted), 0) :] == wanted:
        return
    hint = ""
    if len(wanted) == 1 and shape[-2:] == (*wanted, 1):
        hint = f" It looks like a column vector: pass {name}[..., 0]."
    elif len(wanted) == 1 and shape == (1,):
        hint = " A last axis of 1 does not broadcast."
    needs = ", ".join(map(str, ("...", *wanted)))
    raise ValueError(f"{name} has shape {shape}, but needs shape ({needs}) {why}.{hint}")


def broadcast_batches(batches: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*batches.values())
    except ValueError:
        shapes = ", ".join(f"{name} {shape}" for name, shape in batches.items() if shape)
        raise ValueError(f"The batch axes must broadcast together, but got {shapes}.") from None
