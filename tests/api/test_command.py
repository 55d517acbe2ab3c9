"""Both forms of `python -m jaxset`."""

import io
import os
import pickle
import re
import subprocess
import sys
import zipfile

import jax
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


@pytest.mark.slow
def test_compiled_code_is_kept_unless_that_is_turned_off(tmp_path):
    np.savez(tmp_path / "in.npz", y=[3, 0], ub=1)
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}

    def run(*options, home=tmp_path):
        command = [sys.executable, "-m", "jaxset", str(tmp_path / "in.npz"), *options]
        env = environment | dict(XDG_CACHE_HOME=str(home), JAX_PLATFORMS="cpu")
        text = subprocess.run(command, capture_output=True, text=True, check=True, env=env).stdout
        assert re.search(r"objective: +2\n", text) and text.count("is compiling") == 1
        return sorted((tmp_path / "jaxset").glob("*"))

    assert not run("--no-cache")
    assert not run(home=tmp_path / "in.npz")  # a folder that cannot be made
    assert set(run()) <= set(run()) != set()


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
    np.savez(tmp_path / "in.npz", y=[3, 0], ub=1, description="a corner", seed=1)
    (tmp_path / "in.npz").rename(tmp_path / "in.saved")
    assert main([str(tmp_path / "in.saved"), "--ignore", "description", "--ignore", "seed"]) == 0
    assert re.search(r"objective: +2\n", capsys.readouterr().out)


@pytest.mark.slow
@pytest.mark.parametrize("key", "cq")
def test_a_linear_program(tmp_path, capsys, key):
    np.savez(tmp_path / "in.npz", **{key: [-3, -2, -1]}, G=[2, 1, 1], h=2, lb=0, ub=1)
    assert main([str(tmp_path / "in.npz")]) == 0
    assert re.search(r"objective: +-3.5\n", capsys.readouterr().out)


def archive(**changes):
    file = io.BytesIO()
    np.savez(file, **{key: a for key, a in (PROBLEM | changes).items() if a is not None})
    return file.getvalue()


def with_a_member(content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as zipped:
        zipped.writestr("q.npy", content)
    return file.getvalue()


BAD_FILES = {
    "does not exist": None,
    "truncated": archive()[:300],
    "not an .npz": b"",
    "pickled or": pickle.dumps(PROBLEM),
    "'q' of": archive(q=np.array([1, None])),
    "'G' of": archive(G=np.array({"sparse": None})),
    "offset has shape": archive(offset=[1, 2]),
    "damaged": archive().replace(b"\x00\x00\x80?", b"\x00\x01\x80?"),
    "is damaged": with_a_member(b"\x93NUMPY\x01\x00\x04\x00{((("),
    "h has shape": archive(h=[1, 2, 3]),
    "q has shape": archive(q=[1, 2, 3]),
    "real numbers": archive(lb="none"),
    "unknown key 'g'": archive(g=[1]),
    "unknown key 'upper'": archive(upper=1),
    "unknown key 'penality'": archive(penality=1),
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


@pytest.mark.parametrize(
    "key",
    ["bounds", "xmax", "var_lb", "x_min", "varUpper", "row_lo", "max_weight", "integrality"]
    + ["maximize", "name", "seed", "max_iter"],
)
def test_every_unknown_key_is_refused_by_name(tmp_path, capsys, key):
    (tmp_path / "in.npz").write_bytes(archive(**{key: 1}))
    assert main([str(tmp_path / "in.npz")]) == 2
    assert repr(key) in capsys.readouterr().err


def test_absent_blocks_as_qpsolvers_saves_them(tmp_path, monkeypatch):
    np.savez(tmp_path / "in.npz", **PROBLEM, A=None, b=None, lb=None, ub=None)
    monkeypatch.delattr(pickle, "load")
    monkeypatch.delattr(pickle, "loads")
    assert main([str(tmp_path / "in.npz"), "-o", str(tmp_path / "out.npz")]) == 1
    assert_allclose(np.load(tmp_path / "out.npz")["x"][::2], [[1, 0], [2, 0]])


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (KeyboardInterrupt(), 130, "Interrupted"),
        (MemoryError(), 2, "Out of memory"),
        (jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: 80 GB"), 2, "Out of memory"),
        (OSError("No space left on device"), 2, "No space"),
        (ZeroDivisionError(), 2, "Traceback"),
    ],
)
def test_a_broken_write_keeps_the_earlier_file(tmp_path, monkeypatch, capsys, error, code, message):
    (tmp_path / "in.npz").write_bytes(archive())
    (tmp_path / "out.npz").write_bytes(b"earlier")

    def begin(file, **arrays):
        file.write(b"PK")
        raise error

    monkeypatch.setattr(np, "savez", begin)
    assert main([str(tmp_path / "in.npz"), "-o", str(tmp_path / "out.npz")]) == code
    assert message in capsys.readouterr().err
    assert (tmp_path / "out.npz").read_bytes() == b"earlier" and len(list(tmp_path.iterdir())) == 2


def test_an_output_keeps_its_link_and_its_permissions(tmp_path):
    (tmp_path / "in.npz").write_bytes(archive())
    (tmp_path / "real.npz").touch(0o640)
    (tmp_path / "link.npz").symlink_to("real.npz")
    main([str(tmp_path / "in.npz"), "-o", str(tmp_path / "link.npz")])
    assert (tmp_path / "real.npz").stat().st_mode & 0o777 == 0o640
    assert_allclose(np.load(tmp_path / "real.npz")["x"][0], [1, 0])


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the cap")
def test_sizes_are_refused_from_the_headers_under_a_cap_on_memory(tmp_path):
    with zipfile.ZipFile(tmp_path / "in.npz", "w") as file:
        for key, shape in dict(P=(10**5, 10**5), q=(10**5,)).items():  # 80 GB, none of it there
            with file.open(f"{key}.npy", "w") as member:
                header = dict(descr="<f8", fortran_order=False, shape=shape)
                np.lib.format.write_array_header_1_0(member, header)
    capped = ["sh", "-c", 'ulimit -v 2000000; exec "$@"', "-", sys.executable, "-m", "jaxset"]
    done = subprocess.run([*capped, tmp_path / "in.npz"], capture_output=True, text=True)
    assert done.returncode == 2 and "at most 1024 variables" in done.stderr
