"""Arrays from other libraries: Flax's variables, tensors, data frames and sparse matrices."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxset._problem.plan import MOST_ENTRIES, MOST_VARIABLES, too_large

_MOST_SPARSE_ENTRIES = 2**27


def is_sparse(value: Any) -> bool:
    return hasattr(value, "todense") and hasattr(value, "shape")


def acts_as_array(value: Any) -> bool:
    """Whether a value offers itself as one array, even if it is a pytree too."""
    if hasattr(type(value), "__jax_array__"):
        # Flax's variables have the method whatever they hold.
        held = value if isinstance(value, Array) else jax.tree.leaves(value)
        return held is value or len(held) == 1
    return hasattr(type(value), "__array__") or is_sparse(value)


def _dense(name: str, matrix: Any) -> Any:
    """Refuse first what no verb could solve, since its dense form might not fit in memory."""
    rows, n = (1, 1, *matrix.shape)[-2:]
    if name in ("P", "gram") and max(rows, n) > MOST_VARIABLES:
        raise too_large(f"{name} has shape {matrix.shape}")
    if name in ("G", "A") and rows > MOST_VARIABLES:
        if n > MOST_VARIABLES or rows * n > MOST_ENTRIES:
            raise too_large(f"{name} has shape {matrix.shape}")
    if math.prod(matrix.shape) > _MOST_SPARSE_ENTRIES:
        raise ValueError(
            f"A sparse array is read as its dense form, which may have at most "
            f"{_MOST_SPARSE_ENTRIES:,} entries, but {name} has shape {matrix.shape}. Convert it "
            "yourself if it fits in memory, or use a sparse solver, such as OSQP or Clarabel."
        )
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
    if is_sparse(value):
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
