"""Read an argument as people write it: a list, a scalar, a pytree, or any library's array."""

import contextlib
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxset._batch.settings import unchecked
from jaxset._batch.staging import require_concrete
from jaxset._problem.plan import MOST_ENTRIES, MOST_VARIABLES, USE_SPARSE, too_large

_MOST_SPARSE_ENTRIES = 2**27


def _is_sparse(value: Any) -> bool:
    return hasattr(value, "todense") and hasattr(value, "shape")


def acts_as_array(value: Any) -> bool:
    """Whether a value offers itself as one array, even if it is a pytree too."""
    if hasattr(type(value), "__jax_array__"):
        # Flax's variables have the method whatever they hold.
        held = value if isinstance(value, Array) else jax.tree.leaves(value)
        return held is value or len(held) == 1
    return hasattr(type(value), "__array__") or _is_sparse(value)


def require_a_dense_form(name: str, shape: tuple[int, ...]) -> None:
    """Refuse what no call could solve as dense data, before it takes the memory."""
    rows, n = (1, 1, *shape)[-2:]
    if name in ("P", "gram") and max(rows, n) > MOST_VARIABLES:
        raise too_large(f"{name} has shape {shape}")
    if name in ("G", "A") and rows > MOST_VARIABLES:
        if n > MOST_VARIABLES or rows * n > MOST_ENTRIES:
            raise too_large(f"{name} has shape {shape}")
    if math.prod(shape) > _MOST_SPARSE_ENTRIES:
        raise ValueError(
            f"A sparse array is read as its dense form, which may have at most "
            f"{_MOST_SPARSE_ENTRIES:,} entries, but {name} has shape {shape}. {USE_SPARSE}"
        )


def _dense(name: str, matrix: Any) -> Any:
    require_a_dense_form(name, matrix.shape)
    if not hasattr(matrix, "toarray"):
        return matrix.todense()
    if matrix.dtype.kind == "f":  # so that no wider copy is made
        with np.errstate(over="ignore"):
            matrix = matrix.astype(jax.dtypes.canonicalize_dtype(matrix.dtype))
    return matrix.toarray()


def _from_frame(frame: Any) -> np.ndarray:
    """A missing entry becomes NaN. Columns of nullable integers stay integers if none is."""
    dtypes = [frame.dtype] if hasattr(frame, "ndim") and frame.ndim == 1 else list(frame.dtypes)
    dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in dtypes]
    if not all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return np.asarray(frame)
    dtype = np.result_type(*dtypes or [float])
    floats = frame.to_numpy(dtype=dtype if dtype.kind == "f" else float, na_value=np.nan)
    return floats if np.isnan(floats).any() else floats.astype(dtype)


def plain(name: str, value: Any) -> Array | np.ndarray:
    """The value as a JAX or NumPy array, in its own dtype."""
    if isinstance(value, Array):
        return value
    if np.ma.is_masked(value) and value.dtype.kind in "biuf":  # a masked entry is missing
        return value.astype(value.dtype if value.dtype.kind == "f" else float).filled(np.nan)
    if _is_sparse(value):
        return plain(name, _dense(name, value))
    if hasattr(type(value), "__jax_array__") and not isinstance(value, np.ndarray):
        return plain(name, value.__jax_array__())
    if hasattr(value, "to_numpy") and hasattr(value, "isna"):
        return _from_frame(value)
    if str(getattr(value, "dtype", "")) == "torch.bfloat16":  # which NumPy lacks
        value = value.float()
    try:
        return np.asarray(value)
    except (RuntimeError, TypeError) as error:
        raise TypeError(f"{name} cannot be read as an array: {error}") from error
    except ValueError as error:
        padding = " To pad a batch, add zero rows to G with inf in h." * (name in ("G", "h"))
        raise ValueError(f"{name} is ragged: its rows must have one length.{padding}") from error


def is_literal(value: Any) -> bool:
    """Whether this is a number, or lists and tuples that hold only numbers."""
    if type(value) in (list, tuple, range):
        return all(is_literal(item) for item in value)
    return isinstance(value, numbers.Number | np.bool_)


def refuse_none(name: str, value: Any, among: Any = numbers.Number) -> None:
    """Refuse lists that have None among entries of this kind, which JAX would pass over."""
    value = value.tolist() if isinstance(value, np.ndarray) and value.dtype == object else value
    leaves = jax.tree.leaves(value, is_leaf=lambda a: type(a) not in (list, tuple))
    others = [a for a in leaves if a is not None]
    if (
        value is not None
        and len(others) < len(leaves)
        and all(isinstance(a, among) for a in others)
    ):
        raise TypeError(
            f"{name} has None among its entries. Write a number there: an absent limit is inf or "
            "-inf, and an absent coefficient is 0."
        )


def is_array(value: Any) -> bool:
    """Whether this is read as one array, and not as a pytree of them."""
    if is_literal(value) or acts_as_array(value):
        return True
    return jax.tree_util.treedef_is_leaf(jax.tree.structure(value)) and not isinstance(value, dict)


def is_typed(value: Any) -> bool:
    """Whether a value has a say in the dtype. Lists, Python numbers and integers do not."""
    if not is_array(value):
        return any(is_typed(leaf) for leaf in jax.tree.leaves(value, is_leaf=_is_sparse))
    if acts_as_array(value) and not _is_sparse(value):
        value = plain("an array", value)
    value = value.values if hasattr(value, "with_values") else value
    dtype = getattr(value, "dtype", None)
    floating = isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jnp.floating)
    return floating and not getattr(value, "weak_type", False)


def as_array(name: str, value: Any) -> Array:
    """One real floating array."""
    if not is_array(value):
        refuse_none(name, value)
        raise TypeError(
            f"{name} must be one array, but got a {type(value).__name__} that holds more than "
            "Python numbers, which is read as a pytree. Join its items with jnp.stack."
        )
    value = plain(name, value)
    require_concrete(name, value.shape)
    if jnp.issubdtype(value.dtype, jnp.integer) or value.dtype == bool:
        value = value.astype(float)
    if not jnp.issubdtype(value.dtype, jnp.floating):
        refuse_none(name, value)
        if value.dtype == object and any(type(a) is int and abs(a) >> 63 for a in value.ravel()):
            raise TypeError(
                f"{name} has an integer that is too large for int64. Write it as a float, such as "
                "1e30, or as inf for no limit."
            )
        raise TypeError(f"{name} must hold real numbers, but got dtype {value.dtype}.")
    if isinstance(value, Array):
        return value
    # A matrix stays concrete under `jit`, so that it can be factored while tracing.
    is_matrix = value.ndim == 2 and jax.sharding.get_abstract_mesh().empty
    with jax.core.eval_context() if is_matrix else contextlib.nullcontext():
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
            _is_sparse(node) or (type(node) in (list, tuple) and bool(node) and is_literal(node))
        ),
    )


def check_trailing(name: str, array: Array, wanted: tuple[int, ...], why: str) -> None:
    """Require these last axes exactly."""
    shape = array.shape
    if shape[max(len(shape) - len(wanted), 0) :] == wanted:
        return
    hint = ""
    if len(wanted) == 1 and shape[-2:] == (*wanted, 1):
        hint = f" If it is a column vector, pass {name}[..., 0]."
    if len(wanted) == 1 and shape[-1:] == (1,):
        hint += (
            " A last axis of 1 does not broadcast: to repeat each problem's one value, pass "
            f"jnp.broadcast_to({name}, {shape[:-1] + wanted})."
        )
    needs = ", ".join(map(str, ("...", *wanted)))
    raise ValueError(f"{name} has shape {shape}, but needs shape ({needs}) {why}.{hint}")
