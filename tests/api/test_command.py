"""Both forms of `python -m jaxset`."""

import io
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxset import Status
from jaxset._cli.main import main

PROBLEM = dict(P=np.eye(2, dtype="f4"), q=[-2, 0], G=[[1, 0], [-1, 0]], h=[[1, 1], [-2, 1], [3, 3]])


def test_the_experiment():
    command = [sys.executable, "-m", "jaxset", "--n", "2", "--r", "10", "--batch", "2000"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "problems per second" in text and "2,000 OPTIMAL" in text and "float64" in text
    assert float(re.search(r"worst residual: +(\S+)", text)[1]) < 1e-12
    assert float(re.search(r"fraction: +(\S+)", text)[1]) == pytest.approx(
        0.225, rel=0.15
    )  # Table 1


def test_a_failed_problem_is_reported_after_the_rest_are_written(tmp_path, capsys):
    np.savez(tmp_path / "in.npz", **PROBLEM, offset=10, objective=0)
    assert main([str(tmp_path / "in.npz"), "-o", str(tmp_path / "out.npz")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "INFEASIBLE at index 1" in line
    written = np.load(tmp_path / "out.npz")
    assert_array_equal(written["status"], [Status.OPTIMAL, Status.INFEASIBLE, Status.OPTIMAL])
    assert_allclose(written["x"][::2], [[1, 0], [2, 0]])
    assert_allclose(written["value"][::2], [8.5, 8])
    assert written["x"].dtype == np.float64


def test_a_projection_with_a_key_to_ignore(tmp_path, capsys):
    np.savez(tmp_path / "in.npz", y=[3, 0], ub=1, description="a corner")
    assert main([str(tmp_path / "in.npz")]) == 0
    printed = capsys.readouterr()
    assert re.search(r"objective: +2\n", printed.out) and "description" in printed.err


def archive(**changes):
    file = io.BytesIO()
    np.savez(file, **{key: a for key, a in (PROBLEM | changes).items() if a is not None})
    return file.getvalue()


BAD_FILES = {
    "does not exist": None,
    "truncated": archive()[:300],
    "not an .npz": b"",
    "pickled or": pickle.dumps(PROBLEM),
    "pickled objects": archive(q=np.array([1, None])),
    "damaged": archive().replace(b"\x00\x00\x80?", b"\x00\x01\x80?"),
    "h has shape": archive(h=[1, 2, 3]),
    "q has shape": archive(q=[1, 2, 3]),
    "real numbers": archive(lb="none"),
    "Did you mean 'G'": archive(g=[1]),
    "Did you mean 'ub'": archive(upper=1),
    "Did you mean 'penalty'": archive(penality=1),
    "unknown key 'Aeq'": archive(Aeq=1),
    "needs both P and q": archive(q=None),
    "or y alone": archive(y=[1, 1]),
}


@pytest.mark.parametrize("message", BAD_FILES)
def test_a_bad_file_gets_one_line(tmp_path, capsys, message):
    if BAD_FILES[message] is not None:
        (tmp_path / "in.npz").write_bytes(BAD_FILES[message])
    assert main([str(tmp_path / "in.npz")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@pytest.mark.parametrize("output", ["in.npz", "missing/out.npz", "."])
def test_a_bad_output_is_refused(tmp_path, output):
    (tmp_path / "in.npz").write_bytes(archive())
    assert main([str(tmp_path / "in.npz"), "-o", str(tmp_path / output)]) == 2
    assert (tmp_path / "in.npz").read_bytes() == archive()
