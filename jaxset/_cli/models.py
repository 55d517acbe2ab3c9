"""Read the files in which sparse models come, by SciPy and HiGHS, into the keys of an .npz."""

import gzip
import multiprocessing
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Collection
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from jaxset._cli import keys, matrices, mps

_INFINITE = 9e19  # these formats write about 1e20
_SKIPS = re.compile(r"\bignored(\s|$)")  # HiGHS's word for it, and not a part of a file's name


def _sides(a: Any) -> np.ndarray:
    a = np.asarray(a, float).ravel()
    return np.where(np.abs(a) >= _INFINITE, np.copysign(np.inf, a), a)


def _rows(A: Any, low: np.ndarray, high: np.ndarray) -> dict[str, Any]:
    return dict(G=A, h_lower=low, h=high) if A.shape[0] else {}


def read_mat(path: Path, ignored: Collection[str] = ()) -> dict[str, Any]:
    """`min x'Px / 2 + q'x + r` with `l <= Ax <= u`. Last rows that are the identity are bounds."""
    from scipy import io, sparse  # slow to import

    try:
        # In a process of its own, since some damaged files crash SciPy's reader.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            found = pool.submit(io.loadmat, path, appendmat=False).result()
        for matrix in filter(sparse.issparse, found.values()):
            sparse.csc_array(matrix).check_format(full_check=True)
    except Exception as error:  # SciPy has no one kind for a damaged file
        raise ValueError(
            f"{path} is damaged, or not a MATLAB file up to version 7: {error}"
        ) from None
    names = {name for name in found if not name.startswith("__") and name not in ignored}
    if not set("qAlu") <= names or (names - set("PqA")) & set(keys.KEYS):
        raise ValueError(
            f"{path} needs q, A, l and u, and may have P and r, but has {sorted(names)}."
        )
    keys.require_known(sorted(names), "PqrAlunm", path)
    names &= set("PqrAlu")
    if wrong := [name for name in sorted(names) if found[name].dtype.kind not in "biuf"]:
        raise TypeError(f"{wrong[0]} must hold real numbers, but got {found[wrong[0]].dtype}.")
    vectors = {k: sparse.coo_array(found[k]).toarray().astype(float) for k in names & set("qrlu")}
    A, q = sparse.csr_array(found["A"], dtype=float), vectors["q"].ravel()
    low, high, n = _sides(vectors["l"]), _sides(vectors["u"]), len(q)
    if not A.shape == (len(low), n) == (len(high), n):
        raise ValueError(
            f"A has shape {A.shape}, but l, u and q have {len(low)}, {len(high)} and {n} entries."
        )
    if vectors.get("r", np.zeros(())).size != 1:
        raise ValueError(f"r has shape {vectors['r'].shape}, but must be one number.")
    arrays = dict(q=q, offset=vectors.get("r", np.zeros(())))
    if "P" in names:
        arrays["P"] = matrices.whole(sparse.csr_array(found["P"], dtype=float), is_osqps=True)
    if len(low) < n or (A[-n:] != sparse.eye_array(n)).nnz:
        return arrays | _rows(A, low, high)
    return arrays | _rows(A[:-n], low[:-n], high[:-n]) | dict(lb=low[-n:], ub=high[-n:])


def _unpack(path: Path, copy: Path) -> bool:
    """Write plain text for HiGHS. Says whether that leaves out the mark of a maximum."""
    opened: Any = gzip.open if path.suffix.lower() == ".gz" else open
    try:
        with opened(path, "rt", encoding="utf-8-sig", errors="backslashreplace") as source:
            with copy.open("w", encoding="utf-8") as target:
                if copy.suffix == ".mps":
                    return mps.copy_as_a_minimum(source, target)
                shutil.copyfileobj(source, target)
                return False
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path} is damaged, or was not written by gzip: {error}") from None


def _by_highs(path: Path, suffix: str) -> tuple[Any, bool]:
    """The model, and whether it is a maximum."""
    try:
        import highspy
    except ImportError:
        raise ValueError('MPS, QPS and LP files need highspy: pip install "jaxset[mps]".') from None
    reader, remarks = highspy.Highs(), list[str]()
    reader.setOptionValue("log_to_console", False)
    reader.setOptionValue("small_matrix_value", 1e-12)  # it drops smaller entries, and says so
    reader.setOptionValue("large_matrix_value", np.inf)
    reader.cbLogging.subscribe(lambda event: remarks.append(" ".join(event.message.split())))
    with tempfile.TemporaryDirectory() as folder:  # HiGHS knows each format by one suffix
        copy = Path(folder, "model.lp" if suffix == ".lp" else "model.mps")
        is_maximum = _unpack(path, copy)
        status = reader.readModel(str(copy))
    remarks = [a.replace(str(copy), str(path)) for a in remarks if a.startswith(("WARN", "ERR"))]
    if status == highspy.HighsStatus.kError or not reader.getNumCol():
        kind = "an LP file in CPLEX's format" if suffix == ".lp" else "an MPS or QPS file"
        raise ValueError(f"{path} is not {kind} with variables. {' '.join(remarks)}")
    if skipped := [a for a in remarks if _SKIPS.search(a) and "|value|" not in a]:
        raise ValueError(f"HiGHS leaves out part of {path}, which changes it. {skipped[0]}")
    for remark in remarks:
        print(f"jaxset: from HiGHS: {remark}", file=sys.stderr)
    model = reader.getModel()
    return model, is_maximum or model.lp_.sense_ == highspy.ObjSense.kMaximize


def read_text(path: Path, suffix: str) -> dict[str, Any]:
    """An MPS, QPS or LP file. A maximum has its objective negated, and a `sign` of -1."""
    from scipy import sparse

    model, is_maximum = _by_highs(path, suffix)
    lp, H, A = model.lp_, model.hessian_, model.lp_.a_matrix_
    if any(map(int, lp.integrality_)):
        raise ValueError(f"{path} has integer variables, but jaxset's are all continuous.")
    sign, n = -1.0 if is_maximum else 1.0, lp.num_col_
    arrays = dict(q=sign * np.array(lp.col_cost_), offset=np.array(lp.offset_), sign=sign)
    if H.dim_:
        lower = sparse.csc_array((H.value_, H.index_, H.start_), (n, n))
        arrays["P"] = sign * (lower + sparse.tril(lower, -1).T)
    rows = sparse.csc_array((A.value_, A.index_, A.start_), (lp.num_row_, n))
    bounds = dict(lb=_sides(lp.col_lower_), ub=_sides(lp.col_upper_))
    return arrays | _rows(rows, _sides(lp.row_lower_), _sides(lp.row_upper_)) | bounds
