"""Solve the problems in an .npz file, and write their solutions to another."""

import difflib
import sys
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxset._cli import report
from jaxset._problem.arguments import FIELDS, Argument, assemble, read_point
from jaxset._problem.arrays import as_array
from jaxset._regions.polyhedron import Polyhedron, blocks_of
from jaxset._solution import Solution
from jaxset._verbs import project, solve_qp

_KEYS = ("P", "q", "y", *FIELDS, "offset")
_ANSWERS = ("objective", "x")  # a file may carry these for comparison


def _check_unknown(key: str, path: Path) -> None:
    """Refuse a key that may be a misspelt block, since dropping it would change the problem."""
    known = {name.lower(): name for name in _KEYS} | {"lower": "lb", "upper": "ub"}
    stem = key.lower().strip().split("_")[0].rstrip("0123456789")
    known |= {"hlower": "h_lower"}
    close = difflib.get_close_matches(stem, known, 1, 0.65)
    if close or len(stem) <= 2 or stem[1:] in ("eq", "in", "ineq", "mat", "vec"):
        hint = f"Did you mean {known[close[0]]!r}? " if close else ""
        raise ValueError(
            f"{path} has the unknown key {key!r}. {hint}The keys are {', '.join(_KEYS)}."
        )
    print(f"jaxset: ignoring the key {key!r}", file=sys.stderr)


def read(path: Path) -> dict[str, np.ndarray]:
    if not path.is_file():
        raise ValueError(f"{path} is not a file." if path.exists() else f"{path} does not exist.")
    if not zipfile.is_zipfile(path):
        raise ValueError(
            f"{path} is truncated, pickled or otherwise not an .npz. Write it with numpy.savez."
        )
    try:
        with np.load(path, allow_pickle=False) as archive:
            keys = list(archive)
            arrays = {key: np.asarray(archive[key]) for key in keys if key in _KEYS}
    except (ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        cause = (
            "holds pickled objects, which are never loaded"
            if "pickle" in str(error)
            else "is damaged"
        )
        raise ValueError(f"{path} {cause}. Write arrays of numbers with numpy.savez.") from error
    for key in keys:
        if key not in _KEYS + _ANSWERS:
            _check_unknown(key, path)
    objective = {"P", "q", "y"} & set(arrays)
    if objective not in ({"P", "q"}, {"y"}):
        raise ValueError(
            f"{path} needs both P and q, or y alone, but has {sorted(objective) or 'none of them'}."
        )
    return {key: a.astype(float) if a.dtype.kind == "f" else a for key, a in arrays.items()}


def _write(path: Path, solution: Solution, value: np.ndarray) -> None:
    arrays: dict[str, Any] = dict(
        x=solution.x, value=value, status=solution.status, ray=solution.ray
    )
    for group in ("duals", "active", "certificate", "stats"):
        arrays |= {f"{group}_{name}": a for name, a in getattr(solution, group)._asdict().items()}
    with path.open("wb") as file:
        np.savez(file, **arrays)


def solve(path: Path, output: Path | None, method: str) -> Solution:
    arrays = read(path)
    if output is not None and (output.is_dir() or not output.parent.is_dir()):
        raise ValueError(f"Cannot write {output}: give a file name in a folder that exists.")
    if output is not None and output.exists() and output.samefile(path):
        raise ValueError(f"Writing {output} would overwrite the problems. Choose another name.")
    region = Polyhedron(**{key: arrays[key] for key in FIELDS if key in arrays})
    offset = np.asarray(as_array("offset", arrays.get("offset", 0)))
    if "y" in arrays:
        problem = assemble(read_point("y", arrays["y"]), blocks_of(region))
        problem, solution = (
            problem._replace(q=-problem.q),
            project(arrays["y"], region, method=method),
        )
    else:
        P = Argument(as_array("P", arrays["P"]), "P", True)
        problem = assemble(read_point("q", arrays["q"]), blocks_of(region), P)
        solution = solve_qp(P.value, arrays["q"], region, method=method)
    if offset.shape != solution.value.shape and offset.size != 1:
        raise ValueError(
            f"offset has shape {offset.shape}, but needs () or {solution.value.shape}."
        )
    value = np.asarray(solution.value) + (offset.item() if offset.size == 1 else offset)

    report.line("problems", f"{value.size:,} in {solution.x.shape[-1]} dimensions")
    report.device(solution.x.dtype)
    report.quality(problem, solution)
    if value.size == 1 and solution.ok.all():
        report.line("objective", f"{value.item():.12g}")
    if output is not None:
        _write(output, solution, value)
        report.line("written", str(output))
    return solution
