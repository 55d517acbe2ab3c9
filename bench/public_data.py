"""Check jaxset on public problems: robotics, Maros-Meszaros, Netlib and the awkward cases.

The folder holds robotics/*.npz, maros_meszaros/*.npz, maros_meszaros_sparse/*.mat,
power_grids/*.mat, netlib*/*.mps.gz and awkward_cases.json. The exit status is non-zero if a check
fails.
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import scipy.io
import scipy.optimize

import jaxset
from jaxset import Status
from jaxset._cli.models import read_mat, read_text
from problems import planted, sparse_workloads

Line = tuple[bool, str]


def _files(folder: Path) -> Iterator[tuple[str, dict]]:
    paths = sorted(folder.glob("*.npz"))
    if not paths:
        raise SystemExit(f"There are no .npz files in {folder}.")
    for path in paths:
        yield path.stem, dict(np.load(path))


def _counts(solution: jaxset.Solution) -> str:
    statuses, counts = np.unique(solution.status, return_counts=True)
    return ", ".join(f"{count} {Status(s).name}" for s, count in zip(statuses, counts, strict=True))


def robotics(folder: Path) -> Iterator[Line]:
    for name, problem in _files(folder / "robotics"):
        solution = planted.solve(problem)
        violation = planted.region_of(problem).violation(solution.x).max()
        wanted = problem["objective"]
        error = np.max(np.abs(solution.value - wanted) / np.where(wanted == 0, 1, np.abs(wanted)))
        good = solution.ok.all() and violation <= 1e-9 and error <= 1e-8
        yield (
            good,
            f"{name}: {_counts(solution)}; violation {violation:.0e}, objective error {error:.0e}",
        )


def robotics_float32(folder: Path) -> Iterator[Line]:
    """A few are too ill-conditioned for float32. Which those are depends on the last bits."""
    solved = count = 0
    for name, problem in _files(folder / "robotics"):
        problem = planted.cast(problem, np.float32)
        with planted.enable_x64(False):
            solution = jax.device_get(planted.solve(problem))
        wrong = planted.false_statuses(problem | dict(status=Status.OPTIMAL), solution)
        solved, count = solved + solution.ok.sum(), count + solution.ok.size
        yield not wrong.any(), f"{name}: {_counts(solution)}"
    yield solved >= 0.995 * count, f"in all: {solved} of {count} OPTIMAL"


def warm_starts(folder: Path) -> Iterator[Line]:
    totals = np.zeros(2, int)
    for name, problem in _files(folder / "robotics"):
        cold = planted.solve(problem)
        warm = planted.solve(problem, warm_start=jax.tree.map(lambda a: np.roll(a, 1, 0), cold))
        steps = np.array([s.stats.steps[1:].sum() for s in (warm, cold)])
        totals += steps
        same = warm.ok.all() and np.allclose(warm.value, cold.value, rtol=1e-8, atol=0)
        yield same, f"{name}: {steps[0]} steps warm, {steps[1]} cold"
    yield totals[0] < totals[1], f"in all: {totals[0]} steps warm, {totals[1]} cold"


def gradients(folder: Path) -> Iterator[Line]:
    """All must be finite, and those of x in q and h must match a solve in NumPy."""

    def loss(problem: dict) -> tuple[jax.Array, jaxset.Solution]:
        solution = planted.solve(problem)
        return solution.x.sum() + solution.value.sum() + solution.duals.ineq.sum(), solution

    for name, problem in _files(folder / "robotics"):
        slopes, solution = jax.jit(jax.grad(loss, has_aux=True))(problem)
        finite = all(np.isfinite(slope).all() for slope in slopes.values())
        weights = np.random.default_rng(0).normal(size=problem["q"].shape)
        varied = dict(q=problem["q"], h=np.broadcast_to(problem["h"], solution.duals.ineq.shape))
        found = jax.jit(jax.grad(planted.weighted_x, has_aux=True))(varied, problem, weights)
        slopes, solution = jax.device_get(found)
        wrong, judged = planted.wrong_gradients(problem, solution, weights, slopes)
        text = f"{name}: {_counts(solution)}; gradients are {'finite' if finite else 'not finite'}"
        text += f", and {wrong.sum()} of the {judged.sum()} that can be judged are wrong"
        yield finite and solution.ok.all() and not wrong.any(), text


def maros_meszaros(folder: Path) -> Iterator[Line]:
    solved = count = 0
    for name, problem in _files(folder / "maros_meszaros"):
        solution = planted.solve(problem)
        x, wanted = np.asarray(solution.x), problem["objective"]
        error = abs(solution.value + problem["offset"] - wanted) / max(1, abs(wanted))
        C, h, low, _ = planted.as_rows(problem, ())
        excess = np.where(low < 0, np.abs(C @ x - h), C @ x - h)
        violation = np.max(excess / (1 + np.abs(C) @ np.abs(x)))
        right = solution.ok and error <= 1e-6 and violation <= 1e-7
        fair = planted.undecided(solution) or (
            name == "VALUES" and solution.status == Status.NONCONVEX
        )
        solved, count = solved + bool(right), count + 1
        figures = (
            f"{solution.stats.steps} steps, objective error {error:.0e}, violation {violation:.0e}"
        )
        yield right or fair, f"{name}: {Status(int(solution.status)).name}; {figures}"
    yield solved >= count - 1, f"in all: {solved} of {count} OPTIMAL"


def _sparse(path: Path) -> tuple[bool, bool, float, str]:
    """Whether a .mat file's problem is solved, and whether it is undecided; its value; a line."""
    arrays = read_mat(path, ["buses"])
    offset, arrays["q"] = arrays.pop("offset").item(), arrays["q"][None]
    problem = {key: jaxset.Sparse(a) if key in "PG" else a for key, a in arrays.items()}
    solution = jax.device_get(planted.solve(problem))
    (error,), value = sparse_workloads.optimality(problem, solution), solution.value.item() + offset
    jax.clear_caches()
    figures = f"{solution.stats.steps.item()} steps, objective {value:.8g}, conditions {error:.0e}"
    text = f"{path.stem}: {_counts(solution)}; {figures}"
    return solution.ok.item() and error <= 1e-9, planted.undecided(solution).item(), value, text


def maros_meszaros_sparse(folder: Path) -> Iterator[Line]:
    paths, solved = sorted((folder / "maros_meszaros_sparse").glob("*.mat")), 0
    for is_right, is_undecided, _, text in map(_sparse, paths):
        solved += is_right
        yield is_right or is_undecided, text
    yield solved >= max(len(paths) - 1, 1), f"in all: {solved} of {len(paths)} OPTIMAL"


def netlib(folder: Path) -> Iterator[Line]:
    """Feasible and infeasible LPs, against HiGHS."""
    paths, agreed = sorted(folder.glob("netlib*/*.mps.gz")), 0
    for path in paths:
        p = read_text(path, ".mps")
        rows = scipy.optimize.LinearConstraint(p["G"], p["h_lower"], p["h"])
        wanted = scipy.optimize.milp(p["q"], constraints=rows, bounds=(p["lb"], p["ub"]))
        solution = planted.solve(p | dict(G=jaxset.Sparse(p["G"])), is_linear=True)
        jax.clear_caches()
        agrees = wanted.status == 2 and solution.status == Status.INFEASIBLE
        if wanted.success:
            agrees = solution.ok and abs(solution.value - wanted.fun) <= 1e-8 * abs(wanted.fun)
        agreed += bool(agrees)
        yield agrees or planted.undecided(solution), f"{path.name}: {_counts(solution)}"
    yield agreed == len(paths) > 0, f"in all: {agreed} of {len(paths)} agree with HiGHS"


def _grid(path: Path) -> Line:
    (is_right, _, value, text), cost = _sparse(path), scipy.io.loadmat(path)["objective"].item()
    return is_right and f"{value:.4e}" == f"{cost:.4e}", f"{text}; published {cost:.4e}"


def power_grids(folder: Path) -> Iterator[Line]:
    yield from map(_grid, sorted((folder / "power_grids").glob("*.mat")))


def awkward_cases(folder: Path) -> Iterator[Line]:
    for case in json.loads(
        (folder / "awkward_cases.json")
        .read_text()
        .replace('"inf"', "Infinity")
        .replace('"-inf"', "-Infinity")
    ):
        for method in ("greedy", "layers"):
            solution = planted.solve(case, method=method)
            status = Status(int(solution.status)).name
            good = status == case["status"] or ("note" in case and status == "INACCURATE")
            for key, got in (("x", solution.x), ("objective", solution.value)):
                good &= key not in case or np.allclose(got, case[key], rtol=0, atol=1e-9)
            yield good, f"{case['kind']} ({method}): {status}"


_DENSE = robotics, robotics_float32, warm_starts, gradients, maros_meszaros, awkward_cases
_SPARSE = maros_meszaros_sparse, power_grids, netlib
CHECKS = {check.__name__: check for check in _DENSE + _SPARSE}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=CHECKS, default=list(CHECKS)[:-1])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    failures = 0
    for name in options.only:
        print(name)
        for good, text in CHECKS[name](options.folder):
            failures += not good
            print(" ", "ok    " if good else "FAILED", text, flush=True)
        jax.clear_caches()
    return 1 if failures else 0


if __name__ == "__main__":
    raise SystemExit(main())
