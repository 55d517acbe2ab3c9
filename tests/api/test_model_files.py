"""The command on sparse matrices, other solvers' keys, and MATLAB, MPS and QPS files."""

import gzip
import os
import re
import sys

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from scipy import sparse

from jaxset._cli.main import main

# The least of x^2 + xy + y^2 - 4x + 3, with 0 <= x + y <= 1 and y >= -0.5, is -1.25 at (1.5, -0.5).
P, Q, ROWS = np.array([[2.0, 1], [1, 2]]), [-4, 0], np.array([[1.0, 1]])
REST = dict(h_lower=[0], h=[1], lb=[-np.inf, -0.5], ub=[np.inf, np.inf], offset=3)
QPS = """NAME small
ROWS
 N cost
 L total
COLUMNS
 x cost -4 total 1
 y total 1
RHS
 rhs total 1 cost -3
RANGES
 range total 1
BOUNDS
 FR bound x
 LO bound y -0.5
QUADOBJ
 x x 2
 x y 1
 y y 2
ENDATA
"""
MAXIMUM = re.sub(r"(x x|x y|y y) ", r"\1 -", QPS.replace(" -4", " 4").replace(" -3", " 3"))
MAXIMUM = MAXIMUM.replace("ROWS", "OBJSENSE\n MAX\nROWS")


def assert_solved(path, value=-1.25):
    assert main([str(path), "-o", str(path.with_name("out.npz"))]) == 0
    written = np.load(path.with_name("out.npz"))
    assert_allclose(written["x"], [1.5, -0.5], rtol=1e-14)
    assert_allclose(written["value"], value, rtol=1e-14)


def refusal(path, capsys):
    assert main([str(path)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    return line


@pytest.mark.parametrize(
    "kind", ["csr_array", "csc_matrix", "coo_array", "dia_matrix", "bsr_array"]
)
def test_scipys_matrices_as_savez_writes_them(tmp_path, capsys, kind):
    make = getattr(sparse, kind)
    np.savez_compressed(tmp_path / "in.npz", P=make(P), q=Q, G=make(ROWS.astype(int)), **REST)
    assert_solved(tmp_path / "in.npz")
    assert not capsys.readouterr().err


def test_matrices_in_parts(tmp_path, capsys):
    sparse.save_npz(tmp_path / "P.npz", sparse.csc_matrix(P))
    parts = {f"P_{key}": a for key, a in np.load(tmp_path / "P.npz").items()}
    parts |= dict(G_data=[1, 1], G_row=[0, 0], G_col=[0, 1], G_shape=[1, 2])
    np.savez(tmp_path / "in.npz", **parts, q=Q, **REST)
    assert_solved(tmp_path / "in.npz")
    for wrong in dict(G_col=[0, 2]), dict(P_indptr=[0, 9, 4]), dict(P_format="dok"):
        np.savez(tmp_path / "in.npz", **parts | wrong, q=Q, **REST)
        assert "make no sparse matrix" in refusal(tmp_path / "in.npz", capsys)


def test_no_other_pickle_is_run(tmp_path, capsys):
    class Folder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    for item in Folder(), sparse.lil_array(P):
        np.savez(tmp_path / "in.npz", P=item, q=Q)
        assert "never loaded" in refusal(tmp_path / "in.npz", capsys)
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("names", ["P q A l u", "H g C l u", "H g A lbA ubA"])
def test_other_solvers_keys(tmp_path, names):
    rest = {key: a for key, a in REST.items() if not key.startswith("h")}
    arrays = dict(zip(names.split(), (P, Q, ROWS, [0], [1]), strict=True))
    np.savez(tmp_path / "in.npz", **arrays, **rest)
    assert_solved(tmp_path / "in.npz")


@pytest.mark.parametrize(
    ("arrays", "hint"),
    [
        (dict(P=P, q=Q, A=ROWS, b=[1], l=[0, 0]), "h_lower and h.*lb and ub"),
        (dict(P=P, q=Q, u=[0, 0]), "h_lower and h.*lb and ub"),
        (dict(H=P, q=Q), "matrix is 'P'"),
        (dict(f=Q, A=ROWS, b=[1]), "A and b are equalities"),
    ],
)
def test_a_doubtful_key_gets_a_hint(tmp_path, capsys, arrays, hint):
    np.savez(tmp_path / "in.npz", **arrays)
    assert re.search(hint, refusal(tmp_path / "in.npz", capsys))


@pytest.mark.parametrize("kind", [np.array, sparse.csc_array])
def test_one_triangle_gets_a_note(tmp_path, capsys, kind):
    np.savez(tmp_path / "in.npz", P=kind([[2.0, 2], [0, 2]]), q=Q, G=ROWS, **REST)
    assert_solved(tmp_path / "in.npz")
    assert "one triangle" in capsys.readouterr().err


def test_a_matlab_file(tmp_path, capsys):
    arrays = dict(P=sparse.csc_array(P), q=np.int16(Q), r=np.uint8(3), n=2, m=3, buses=1)
    arrays |= dict(
        A=sparse.csc_array(np.r_[ROWS, np.eye(2)]), l=[0, -1e20, -0.5], u=[1, 1e20, 1e20]
    )
    scipy.io.savemat(tmp_path / "in.mat", arrays, oned_as="column")
    assert_solved(tmp_path / "in.mat")
    assert np.load(tmp_path / "out.npz")["active_lb"].tolist() == [False, True]
    assert "ignoring the key 'buses'" in capsys.readouterr().err
    for wrong, message in (dict(b=1), "needs q, A, l and u"), (dict(l=[0]), "A has shape"):
        scipy.io.savemat(tmp_path / "in.mat", arrays | wrong)
        assert message in refusal(tmp_path / "in.mat", capsys)
    (tmp_path / "in.mat").write_bytes((tmp_path / "in.mat").read_bytes()[:150])
    assert "not a MATLAB file" in refusal(tmp_path / "in.mat", capsys)


@pytest.mark.parametrize("name", ["in.mps", "IN.QPS", "in.qps.gz"])
@pytest.mark.parametrize(("text", "value"), [(QPS, -1.25), (MAXIMUM, 1.25)], ids=["min", "max"])
def test_a_qps_file(tmp_path, name, text, value):
    (tmp_path / name).write_bytes((gzip.compress if "gz" in name else bytes)(text.encode()))
    assert_solved(tmp_path / name, value)


def test_an_mps_file_that_cannot_be_solved(tmp_path, capsys, monkeypatch):
    path = tmp_path / "in.mps"
    path.write_text(QPS.replace("FR bound x", "BV bound x"))
    assert "integer variables" in refusal(path, capsys)
    path.write_text("a list of things to buy")
    assert "not an MPS" in refusal(path, capsys)
    monkeypatch.setitem(sys.modules, "highspy", None)
    assert "jaxset[mps]" in refusal(path, capsys)
