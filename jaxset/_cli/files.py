"""Solve the problems in a file, and write their solutions to an .npz."""

import functools
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxset._cli import archive, keys, matrices, models, report
from jaxset._problem.arguments import FIELDS, assemble, read_point
from jaxset._problem.form import Problem
from jaxset._regions.polyhedron import Polyhedron, blocks_of
from jaxset._regions.sparse import Sparse, read_matrix
from jaxset._solution import Solution
from jaxset._verbs import project, solve_lp, solve_qp


def _solve(method: str, arrays: dict[str, Any]) -> tuple[Problem, Solution]:
    region = Polyhedron(**{key: arrays[key] for key in FIELDS if key in arrays})
    name = next(key for key in "ycq" if key in arrays)
    point, P = read_point(name, arrays[name]), arrays.get("P")
    verb: Any = (
        project if name == "y" else solve_lp if P is None else functools.partial(solve_qp, P)
    )
    solution = verb(point.value, region, method=method)
    matrix = None if P is None else read_matrix("P", P)
    problem = assemble(point, blocks_of(region), matrix, "interior")
    if name == "y":
        return problem._replace(q=-problem.q), solution
    return problem if matrix else problem.linear(), solution


def _sparse_arrays(path: Path, headers: dict[str, archive.Header]) -> dict[str, Any]:
    """The matrices that are saved in parts, or as objects. Their keys leave `headers`."""
    found: dict[str, Any] = {}
    for name in ("P", "G", "A", "H", "C"):
        parts = {f"{name}_{part}": part for part in matrices.PARTS if f"{name}_{part}" in headers}
        if name in headers and headers[name].dtype.hasobject:
            found |= {k: a for k, a in archive.read(path, [name]).items() if a is not None}
        elif f"{name}_data" in parts and name not in headers:
            saved = archive.read(path, [key for key in parts if headers.pop(key)])
            found[name] = matrices.joined(name, {parts[key]: a for key, a in saved.items()})
    return found


def _read_npz(path: Path, method: str, ignored: Collection[str]) -> dict[str, Any]:
    """The dense arrays are read once their headers have passed every check of shapes and sizes."""
    headers = {key: a for key, a in archive.headers(path).items() if key not in ignored}
    found = _sparse_arrays(path, headers)
    names, shapes = keys.used([*(headers | found)], path), dict[str, Any]()
    arrays = {names[key]: 1.0 * a for key, a in found.items() if key in names}
    for key in (dense := [key for key in names if key not in found]):
        shape, dtype = headers[key]
        if dtype.hasobject:
            raise ValueError(
                f"The key {key!r} of {path} holds pickled objects, which are never loaded. Save "
                "it as an array of numbers, or a matrix in SciPy's CSR, CSC or COO format."
            )
        if dtype.kind not in "biuf":
            raise TypeError(f"{key} must hold real numbers, but got dtype {dtype}.")
        shapes[names[key]] = jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))
    wrapped = {key: Sparse(a) for key, a in arrays.items()}
    batch = jax.eval_shape(functools.partial(_solve, method), shapes | wrapped)[1].value.shape
    if "offset" in shapes and shapes["offset"].shape != batch and shapes["offset"].size != 1:
        raise ValueError(f"offset has shape {shapes['offset'].shape}, but needs () or {batch}.")
    arrays |= {names[k]: a.astype(float, copy=False) for k, a in archive.read(path, dense).items()}
    if "P" in arrays:
        arrays["P"] = matrices.whole(arrays["P"], keys.are_osqps(names))
    return arrays


def _read(path: Path, method: str, ignored: Collection[str]) -> dict[str, Any]:
    if not path.is_file():
        raise ValueError(f"{path} is not a file." if path.exists() else f"{path} does not exist.")
    suffix, unpacked = path.suffix.lower(), Path(path.name.lower().removesuffix(".gz")).suffix
    if unpacked in (".mps", ".qps", ".lp"):
        arrays = models.read_text(path, unpacked)
    elif suffix == ".mat":
        arrays = models.read_mat(path, ignored)
    elif suffix == ".npz" or zipfile.is_zipfile(path):
        arrays = _read_npz(path, method, ignored)
    else:
        raise ValueError(
            f"{path} has a suffix that is not known. The formats are .npz, .mat, and .mps, .qps "
            "and .lp with or without .gz."
        )
    return {key: Sparse(a) if hasattr(a, "tocoo") else a for key, a in arrays.items()}


def _fields(solution: Solution) -> dict[str, Any]:
    arrays = dict(x=solution.x, value=solution.value, status=solution.status, ray=solution.ray)
    for group in ("duals", "active", "certificate", "stats"):
        arrays |= {f"{group}_{name}": a for name, a in getattr(solution, group)._asdict().items()}
    return arrays


def solve(path: Path, output: Path | None, method: str, ignored: Collection[str]) -> Solution:
    if output is not None:
        archive.check_writable(output)
        if output.exists() and path.exists() and output.samefile(path):
            raise ValueError(f"Writing {output} would overwrite the problems. Choose another name.")
    arrays = _read(path, method, ignored)
    offset = arrays.get("offset", np.zeros(()))
    problem, solution = jax.block_until_ready(_solve(method, arrays))
    value = np.asarray(solution.value) * arrays.get("sign", 1)
    value = value + (offset.item() if offset.size == 1 else offset.astype(value.dtype))
    if output is not None:  # before the report, whose failure must not lose the work
        archive.write(output, _fields(solution) | dict(value=value))

    report.line("problems", f"{value.size:,} in {solution.x.shape[-1]} dimensions")
    report.device(solution.x.dtype)
    report.quality(problem, solution)
    if value.size == 1 and solution.ok.all():
        report.line("objective", f"{value.item():.12g}")
    if output is not None:
        report.line("written", str(output))
    return solution
