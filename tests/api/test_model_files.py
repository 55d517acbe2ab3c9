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

from jaxset._cli import matrices, models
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
    sparse.save_npz(tmp_path / "P.npz", sparse.csc_array(P))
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
@pytest.mark.parametrize("half", [np.triu, np.tril])
def test_one_triangle_is_the_whole_matrix_only_with_osqps_keys(tmp_path, capsys, kind, half):
    osqp = dict(P=kind(half(P)), q=Q, A=np.r_[ROWS, [[0, 1]]], l=[0, -0.5], u=[1, np.inf])
    np.savez(tmp_path / "in.npz", **osqp, offset=3)
    scipy.io.savemat(tmp_path / "in.mat", osqp | dict(r=3))
    assert_solved(tmp_path / "in.npz")
    assert_solved(tmp_path / "in.mat")
    np.savez(tmp_path / "in.npz", P=osqp["P"], q=Q, G=ROWS, **REST)
    assert "one triangle" in refusal(tmp_path / "in.npz", capsys)


def test_each_triangle_of_a_batch_is_mirrored_by_itself():
    assert_allclose(matrices.whole(np.stack([np.triu(P), P, np.tril(P)]), True), [P] * 3)


def test_a_matlab_file(tmp_path, capsys):
    arrays = dict(P=sparse.csc_array(P), q=np.int16(Q), r=np.uint8(3), n=2, m=3)
    arrays |= dict(
        A=sparse.csc_array(np.r_[ROWS, np.eye(2)]), l=[0, -1e20, -0.5], u=[1, 1e20, 1e20]
    )
    scipy.io.savemat(tmp_path / "in.mat", arrays, oned_as="column")
    assert_solved(tmp_path / "in.mat")
    assert np.load(tmp_path / "out.npz")["active_lb"].tolist() == [False, True]
    for wrong, message in [
        (dict(b=1), "needs q, A, l and u"),
        (dict(l=[0]), "A has shape"),
        (dict(r=[1, 2]), "r has shape"),
        (dict(buses=1), "unknown key 'buses'"),
    ]:
        scipy.io.savemat(tmp_path / "in.mat", arrays | wrong)
        assert message in refusal(tmp_path / "in.mat", capsys)
    (tmp_path / "in.mat").write_bytes((tmp_path / "in.mat").read_bytes()[:150])
    assert "not a MATLAB file" in refusal(tmp_path / "in.mat", capsys)


@pytest.mark.parametrize("name", ["in.mps", "IN.QPS", "in.qps.gz", "IN.MPS.GZ"])
@pytest.mark.parametrize(("text", "value"), [(QPS, -1.25), (MAXIMUM, 1.25)], ids=["min", "max"])
def test_a_qps_file(tmp_path, name, text, value):
    (tmp_path / name).write_bytes((gzip.compress if "gz" in name.lower() else bytes)(text.encode()))
    assert_solved(tmp_path / name, value)


def test_an_mps_file_that_cannot_be_solved(tmp_path, capsys, monkeypatch):
    path = tmp_path / "in.mps"
    path.write_text(QPS.replace("FR bound x", "BV bound x"))
    assert "integer variables" in refusal(path, capsys)
    path.write_text("a list of things to buy")
    assert "not an MPS" in refusal(path, capsys)
    monkeypatch.setitem(sys.modules, "highspy", None)
    assert "jaxset[mps]" in refusal(path, capsys)


NEGATED = MAXIMUM.replace("OBJSENSE\n MAX\n", "")


@pytest.mark.parametrize(
    ("text", "sign"),
    [
        ("*SENSE:Maximize\n" + NEGATED, -1),  # as PuLP writes it
        ("\ufeff*SENSE:Maximize\n" + NEGATED.replace("\n", "\r\n"), -1),
        ("*SENSE:Minimize\n" + QPS, 1),
        ("*SENSE:Minimize\n" + MAXIMUM, -1),
        ("OBJSENSE\n MAX\n" + NEGATED, -1),
        (NEGATED.replace("ROWS", "OBJSENSE MAXIMIZE\nROWS"), -1),
        (NEGATED.replace("ROWS", "OBJSENS\n* why\n\nmax\nOBJNAME\n cost\nROWS"), -1),
        (NEGATED.replace("ENDATA", "OBJSENSE\tMAXIMISE\nENDATA"), -1),
        (QPS.replace("ROWS", "OBJSENSE MIN\nOBJNAME cost\nROWS"), 1),
    ],
)
def test_each_mark_of_a_maximum(tmp_path, text, sign):
    (tmp_path / "in.mps").write_bytes(text.encode())
    arrays = models.read_text(tmp_path / "in.mps", ".mps")
    assert (arrays["sign"], arrays["offset"], *arrays["q"]) == (sign, 3 * sign, *Q)
    assert_allclose(arrays["P"].toarray(), P)


LP = """Maximize
 gain: 4 x - 3 + [ - 2 x^2 - 2 x * y - 2 y^2 ] / 2
Subject To
 total: x + y <= 1
Bounds
 x free
 y >= -0.5
End
"""


def test_an_lp_file(tmp_path):
    (tmp_path / "in.Lp").write_text(LP)
    assert_solved(tmp_path / "in.Lp", 1.25)


PACKED = gzip.compress(QPS.encode())
UNREADABLE = {
    "OBJSENSE must be": ("in.mps", QPS.replace("ROWS", "OBJSENSE\n UP\nROWS")),
    "'MIN' and 'MAX'": ("in.mps", "OBJSENSE MIN\n" + MAXIMUM),
    "OBJNAME is 'b'": ("in.mps", QPS.replace("ROWS\n N cost", "OBJNAME b\nROWS\n N cost\n N b")),
    "leaves out part": ("in.mps", QPS.replace("rhs total", "rhs totl")),
    "not an MPS": ("in.mps", QPS[:100]),
    "not an LP": ("in.lp", LP[:-5]),
    ".npz, .mat, and .mps": ("in.csv", "1, 2"),
    "ended before": ("in.mps.gz", PACKED[:-20]),
    "damaged": ("in.mps.gz", PACKED[:12] + b"\xff" * 9 + PACKED[21:]),
    "not written by gzip": ("in.lp.gz", LP),
}


@pytest.mark.parametrize("message", UNREADABLE)
def test_a_file_that_would_be_misread_gets_one_line(tmp_path, capsys, message):
    name, content = UNREADABLE[message]
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    assert message in refusal(tmp_path / name, capsys)


def test_a_matlab_file_that_crashes_its_reader(tmp_path, capsys):
    scipy.io.savemat(tmp_path / "in.mat", dict(q=[1.0]))
    content = bytearray((tmp_path / "in.mat").read_bytes())
    content[-16] = 200  # the type of q's numbers, which SciPy looks up without a check
    (tmp_path / "in.mat").write_bytes(content)
    assert "damaged" in refusal(tmp_path / "in.mat", capsys)
