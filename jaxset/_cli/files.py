"""Solve the problems in an .npz file, and write their solutions to another."""

import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxset._cli import archive, keys, report
from jaxset._problem.arguments import FIELDS, Argument, assemble, read_point
from jaxset._problem.arrays import as_array
from jaxset._problem.form import Problem
from jaxset._regions.polyhedron import Polyhedron, blocks_of
from jaxset._solution import Solution
from jaxset._verbs import project, solve_lp, solve_qp


def _solve(method: str, arrays: dict[str, Any]) -> tuple[Problem, Solution]:
    region = Polyhedron(**{key: arrays[key] for key in FIELDS if key in arrays})
    if "y" in arrays:
        solution = project(arrays["y"], region, method=method)
        problem = assemble(read_point("y", arrays["y"]), blocks_of(region))
        return problem._replace(q=-problem.q), solution
    if "P" not in arrays:
        c = arrays["c" if "c" in arrays else "q"]
        solution = solve_lp(c, region, method=method)
        return assemble(read_point("c", c), blocks_of(region)).linear(), solution
    P = Argument(as_array("P", arrays["P"]), "P", True)
    solution = solve_qp(P.value, arrays["q"], region, method=method)
    return assemble(read_point("q", arrays["q"]), blocks_of(region), P), solution


def _read(path: Path, method: str) -> dict[str, np.ndarray]:
    """The arrays, once their headers have passed every check of types, shapes and sizes."""
    headers, shapes = archive.headers(path), {}
    for key in keys.used(headers, path):
        shape, dtype = headers[key]
        if dtype.hasobject:
            raise ValueError(
                f"The key {key!r} of {path} holds pickled objects, which are never loaded. Save "
                "it as a dense array of numbers."
            )
        if dtype.kind not in "biuf":
            raise TypeError(f"{key} must hold real numbers, but got dtype {dtype}.")
        shapes[key] = jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))
    batch = jax.eval_shape(functools.partial(_solve, method), shapes)[1].value.shape
    if "offset" in shapes and shapes["offset"].shape != batch and shapes["offset"].size != 1:
        raise ValueError(f"offset has shape {shapes['offset'].shape}, but needs () or {batch}.")
    return {key: a.astype(float, copy=False) for key, a in archive.read(path, shapes).items()}


def _fields(solution: Solution) -> dict[str, Any]:
    arrays = dict(x=solution.x, value=solution.value, status=solution.status, ray=solution.ray)
    for group in ("duals", "active", "certificate", "stats"):
        arrays |= {f"{group}_{name}": a for name, a in getattr(solution, group)._asdict().items()}
    return arrays


def solve(path: Path, output: Path | None, method: str) -> Solution:
    if output is not None:
        archive.check_writable(output)
        if output.exists() and path.exists() and output.samefile(path):
            raise ValueError(f"Writing {output} would overwrite the problems. Choose another name.")
    arrays = _read(path, method)
    offset = arrays.get("offset", np.zeros(()))
    problem, solution = jax.block_until_ready(_solve(method, arrays))
    value = np.asarray(solution.value)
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
