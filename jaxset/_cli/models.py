"""Read the files in which sparse models come, by SciPy and HiGHS, into the keys of an .npz."""

import gzip
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxset._cli import keys

_INFINITE = 9e19  # these formats write about 1e20


def _sides(a: Any) -> np.ndarray:
    a = np.asarray(a, float).ravel()
    return np.where(np.abs(a) >= _INFINITE, np.copysign(np.inf, a), a)


def _rows(A: Any, low: np.ndarray, high: np.ndarray) -> dict[str, Any]:
    return dict(G=A, h_lower=low, h=high) if A.shape[0] else {}


def read_mat(path: Path) -> dict[str, Any]:
    """`min x'Px / 2 + q'x + r` with `l <= Ax <= u`. Last rows that are the identity are bounds."""
    from scipy import io, sparse  # slow to import

    try:
        found = io.loadmat(path)
    except Exception as error:  # SciPy has no one kind for a damaged file
        raise ValueError(f"{path} is not a MATLAB file of version 7 or below: {error}") from None
    names = {name for name in found if not name.startswith("__")}
    if not set("qAlu") <= names or (names - set("PqA")) & set(keys.KEYS):
        raise ValueError(
            f"{path} needs q, A, l and u, and may have P and r, but has {sorted(names)}."
        )
    unknown, names = names - {*"PqrAlunm", *keys.ANSWERS}, names & set("PqrAlu")
    if wrong := [name for name in sorted(names) if found[name].dtype.kind not in "biuf"]:
        raise TypeError(f"{wrong[0]} must hold real numbers, but got {found[wrong[0]].dtype}.")
    vectors = {k: sparse.coo_array(found[k]).toarray().astype(float) for k in names & set("qrlu")}
    A, q = sparse.csr_array(found["A"], dtype=float), vectors["q"].ravel()
    low, high, n = _sides(vectors["l"]), _sides(vectors["u"]), len(q)
    if not A.shape == (len(low), n) == (len(high), n):
        raise ValueError(
            f"A has shape {A.shape}, but l, u and q have {len(low)}, {len(high)} and {n} entries."
        )
    for name in sorted(unknown):
        keys.check_unknown(name, path)
    arrays = dict(q=q, offset=vectors.get("r", np.zeros(())))
    arrays |= dict(P=sparse.csr_array(found["P"], dtype=float)) if "P" in names else {}
    if len(low) < n or (A[-n:] != sparse.eye_array(n)).nnz:
        return arrays | _rows(A, low, high)
    return arrays | _rows(A[:-n], low[:-n], high[:-n]) | dict(lb=low[-n:], ub=high[-n:])


def _by_highs(path: Path) -> Any:
    try:
        import highspy
    except ImportError:
        raise ValueError('MPS and QPS files need highspy: pip install "jaxset[mps]".') from None
    reader, remarks = highspy.Highs(), list[str]()
    reader.setOptionValue("log_to_console", False)
    reader.setOptionValue("small_matrix_value", 1e-12)  # it drops smaller entries, and says so
    reader.setOptionValue("large_matrix_value", np.inf)
    reader.cbLogging.subscribe(lambda event: remarks.append(" ".join(event.message.split())))
    with tempfile.TemporaryDirectory() as folder:  # HiGHS knows the format by this one suffix
        copy, opened = Path(folder, "model.mps"), gzip.open if path.suffix == ".gz" else open
        with opened(path, "rb") as source, copy.open("wb") as target:
            shutil.copyfileobj(source, target)
        status = reader.readModel(str(copy))
    remarks = [a.replace(str(copy), str(path)) for a in remarks if a.startswith(("WARN", "ERR"))]
    if status == highspy.HighsStatus.kError or not reader.getNumCol():
        raise ValueError(f"{path} is not an MPS or QPS file with variables. {' '.join(remarks)}")
    for remark in remarks:
        print(f"jaxset: from HiGHS: {remark}", file=sys.stderr)
    return reader.getModel()


def read_mps(path: Path) -> dict[str, Any]:
    """A maximum is the least of the negated objective, and has a `sign` of -1."""
    from scipy import sparse

    model = _by_highs(path)
    lp, H, A = model.lp_, model.hessian_, model.lp_.a_matrix_
    if any(map(int, lp.integrality_)):
        raise ValueError(f"{path} has integer variables, but jaxset's are all continuous.")
    sign, n = float(int(lp.sense_)), lp.num_col_
    arrays = dict(q=sign * np.array(lp.col_cost_), offset=np.array(lp.offset_), sign=sign)
    if H.dim_:
        lower = sparse.csc_array((H.value_, H.index_, H.start_), (n, n))
        arrays["P"] = sign * (lower + sparse.tril(lower, -1).T)
    rows = sparse.csc_array((A.value_, A.index_, A.start_), (lp.num_row_, n))
    bounds = dict(lb=_sides(lp.col_lower_), ub=_sides(lp.col_upper_))
    return arrays | _rows(rows, _sides(lp.row_lower_), _sides(lp.row_upper_)) | bounds
