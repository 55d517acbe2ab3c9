"""Matrices in files: a triangular P, and sparse ones from their parts or from `savez`'s pickle.

Such a pickle is not run. Each name in it stands only for a record of its arguments.
"""

import pickle
import re
from typing import IO, Any

import numpy as np

# What `scipy.sparse.save_npz` writes.
PARTS = ("data", "indices", "indptr", "row", "col", "offsets", "shape", "format", "_is_array")
_NUMPY = re.compile(r"numpy(\._?core\.multiarray)?\.(ndarray|dtype|scalar|_reconstruct)")
_SCIPY = re.compile(r"scipy\.sparse[\w.]*\.(csr|csc|bsr|coo|dia)_(matrix|array)")
_MALFORMED = ArithmeticError, AttributeError, EOFError, LookupError, TypeError, ValueError


def from_parts(parts: dict[str, Any]) -> Any:
    """A SciPy array. Without a format, `indptr` is read as by rows."""
    from scipy import sparse  # slow to import

    kind = np.asarray(parts.get("format", "csr" if "indptr" in parts else "coo")).astype(str).item()
    data, shape = parts["data"], tuple(map(int, parts["shape"]))
    if kind == "coo":
        return sparse.coo_array((data, parts.get("coords") or (parts["row"], parts["col"])), shape)
    if kind == "dia":
        return sparse.dia_array((data, parts["offsets"]), shape)
    make = dict(csr=sparse.csr_array, csc=sparse.csc_array, bsr=sparse.bsr_array)[kind]
    matrix = make((data, parts["indices"], parts["indptr"]), shape)
    matrix.check_format(full_check=True)
    return matrix


class _Record:
    name: str
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Recorder(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if not (_NUMPY.fullmatch(f"{module}.{name}") or _SCIPY.fullmatch(f"{module}.{name}")):
            raise pickle.UnpicklingError(name)
        return type(name, (_Record,), dict(name=name))


def _numbers(item: Any) -> Any:
    if isinstance(item, tuple):
        return tuple(map(_numbers, item))
    if not isinstance(item, _Record):
        return item
    state = (1, (), item.arguments[0], False, item.arguments[1])
    _, shape, dtype, by_columns, data = state if item.name == "scalar" else item.state
    dtype = np.dtype(dtype.arguments[0]).newbyteorder(dtype.state[1])
    return np.frombuffer(data, dtype).reshape(shape, order="F" if by_columns else "C")


def from_pickle(file: IO[bytes]) -> Any:
    """The SciPy array that a pickled array of one object holds, or None for anything else."""
    try:
        (matrix,) = _Recorder(file).load().state[4]
        parts = {key.lstrip("_"): _numbers(a) for key, a in matrix.state.items()}
        return from_parts(parts | dict(format=matrix.name[:3]))
    except (pickle.UnpicklingError, *_MALFORMED):
        return None


def joined(name: str, parts: dict[str, Any]) -> Any:
    try:
        return from_parts(parts)
    except _MALFORMED as error:
        raise ValueError(
            f"The keys {name}_* make no sparse matrix ({error!r}). They are {name}_data and "
            f"{name}_shape, with {name}_row and {name}_col, or {name}_indices and {name}_indptr."
        ) from None


def whole(P: Any, is_osqps: bool) -> Any:
    """A batch of dense P, or a SciPy array, with each lone triangle mirrored as OSQP means it.

    Other solvers would take the symmetric part, which halves the entries, so there it is refused.
    """
    from scipy import sparse

    if P.shape[-2] != P.shape[-1]:
        raise ValueError(f"P has shape {P.shape}, but must be square.")
    if sparse.issparse(P):
        above, below = sparse.triu(P, 1), sparse.tril(P, -1)
        is_triangular = np.array(bool(above.count_nonzero()) != bool(below.count_nonzero()))
    else:
        above, below = np.triu(P, 1), np.tril(P, -1)
        is_triangular = above.any((-2, -1), keepdims=True) != below.any((-2, -1), keepdims=True)
    if not is_triangular.any():
        return P
    if not is_osqps:
        raise ValueError(
            "P has entries in one triangle only, which could stand for a symmetric matrix or for "
            "(P + P') / 2. Save both triangles, or use OSQP's keys: P, q, A, l and u."
        )
    if sparse.issparse(P):
        return P + (above + below).T
    return P + np.where(is_triangular, (above + below).mT, 0)
