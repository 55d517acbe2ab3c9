"""The property tests' generators at length: count false statuses and wrong gradients."""

import argparse
import collections
import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np

from bench.timing import header, row
from jaxset import Sparse, Status
from problems import planted

BATCH = 1000
FAMILIES = ("plain", "units", "masks", "both")
REUSES = 12  # drawing a problem takes far longer than solving it
GROUP = 50  # problems that share their matrices


class Run(NamedTuple):
    search: str  # what `auto` picks at this size, unless it is the name of a method
    shape: tuple[int, int, int]  # n, inequalities and equalities
    share: float  # of the problems
    is_well_conditioned: bool = False  # such problems are also judged by their x
    batch: int = BATCH


RUNS = (
    Run("greedy", (3, 8, 0), 40),
    Run("greedy", (5, 12, 2), 40),
    Run("greedy", (7, 12, 0), 48, True),
    Run("greedy", (10, 24, 3), 32),
    Run("greedy", (20, 40, 3), 8),
    Run("layers", (3, 8, 0), 24),
    Run("layers", (5, 6, 0), 8),
    Run("block", (30, 34, 3), 8),
    Run("block", (40, 30, 0), 8, True),
    Run("block, shared", (16, 26, 2), 20),
    Run("block, shared", (48, 40, 0), 8, True),
    Run("dual", (80, 6, 0), 12, True),
    Run("interior", (5, 12, 2), 16),
    Run("interior", (30, 34, 3), 4),
    Run("interior", (24, 36, 0), 4, True),
    Run("sparse", (12, 20, 2), 8),
    Run("sparse", (24, 36, 0), 2, True),
    Run("solve_lp", (40, 60, 8), 4, True),
    Run("solve_lp", (200, 240, 30), 0.3, True, 100),
    Run("block", (8, 16, 2), 16),
)


def draw(rng: np.random.Generator, run: Run, dtype: str, projection: bool) -> dict:
    (n, r, m), shift = run.shape, rng.choice([0, 0, 100 if dtype == "float32" else 1e6])
    if not run.is_well_conditioned:
        return planted.draw(rng, n, r, m, dtype, projection)
    if run.search == "solve_lp":
        p = planted.degenerate_lp(rng, n, r, m)
    else:
        p = planted.well_conditioned(rng, n, r, not projection and r > n and rng.random() < 0.5)
    if projection:
        p |= dict(P=np.eye(n), q=p["q"] + p["P"] @ p["x"] - p["x"])
    return planted.rescale(rng, p, rng.choice([1.0, 1e6]), shift=shift) | dict(geometry="clean")


def disguise(rng: np.random.Generator, batch: dict, dtype: str, family: str) -> dict:
    """The same geometry in other numbers: new row order and lengths, axis order and unit."""
    (count, r, n), p = batch["G"].shape, dict(batch)
    rows, axes, unit = rng.permutation(r), rng.permutation(n), rng.uniform(0.5, 2, (count, 1))
    p |= dict(G=p["G"][:, rows], h=p["h"][:, rows], P=p["P"][:, axes])
    p |= {key: p[key][..., axes] for key in ("P", "q", "G", "A", "lb", "ub", "x")}
    p |= {key: p[key] * unit for key in ("q", "h", "b", "lb", "ub", "x")}
    for matrix, side in (("G", "h"), ("A", "b")):
        factor = rng.uniform(0.5, 2, p[side].shape)
        p[matrix], p[side] = p[matrix] * factor[..., None], p[side] * factor
    single = dtype == "float32"
    if family in ("masks", "both"):
        most = float(np.finfo(dtype).max) / (2 if family == "masks" else 1e10)
        p = planted.with_masks(rng, p, rng.choice([1e4, 1e9 if single else 1e20, most], (count, 1)))
    if family in ("units", "both"):
        p = planted.in_units(rng, p, 1e3 if single else 1e8)
    return planted.cast(p, dtype)


def is_pinned(batch: dict) -> np.ndarray:
    """Whether the tight rows are still well conditioned. The bounds that masks add can spoil it."""
    (count, n), units = batch["x"].shape, np.broadcast_to(batch.get("units", 1.0), batch["x"].shape)
    C, h, _, _ = planted.as_rows(batch, (count,))
    lower = np.full_like(h, -np.inf)
    lower[:, : batch["h"].shape[-1]] = batch["h_lower"]
    height, C = np.einsum("brn,bn->br", C, batch["x"]), C * units[:, None]
    length = np.where(C.any(-1), np.linalg.norm(C, axis=-1), 1)
    tight = np.minimum(h - height, height - lower) / length < 0.01
    values = np.linalg.svd(C * (tight / length)[..., None], compute_uv=False)
    return values[np.arange(count), np.clip(tight.sum(-1), 1, n) - 1] > 0.01


def with_shared_matrices(rng: np.random.Generator, batch: dict) -> dict:
    """Some of the problems, each in many lengths."""
    picks = np.repeat(rng.permutation(BATCH)[: BATCH // GROUP], GROUP)
    p, length = {key: a[picks] for key, a in batch.items()}, rng.uniform(0.5, 1, (BATCH, 1))
    return p | {key: p[key] * length for key in ("q", "h", "h_lower", "b", "lb", "ub", "x")}


def as_sparse(matrices: jax.Array) -> Sparse:
    """With every entry in the pattern."""
    shape = matrices.shape[1:]
    values = matrices.reshape(len(matrices), np.prod(shape))
    return Sparse.from_entries(values, *np.indices(shape).reshape(2, values.shape[1]), shape)


@functools.partial(jax.jit, static_argnums=(2, 3))
def with_gradients(problem: dict, weights: jax.Array, search: str, projection: bool) -> tuple:
    def solve(problem: dict, weights: jax.Array) -> tuple:
        varied = {key: problem[key] for key in ("q", "h", "h_lower") if key in problem}
        gradient = jax.grad(planted.weighted_x, has_aux=True)
        if search == "sparse":
            problem = problem | {key: as_sparse(problem[key]) for key in "PGA"}
            return gradient(varied, problem, weights, projection, method="interior")
        method = search if search in ("layers", "block", "interior") else "auto"
        is_linear = "lp" in search
        return gradient(varied, problem, weights, projection, method=method, is_linear=is_linear)

    if "shared" not in search:
        return solve(problem, weights)
    groups = jax.tree.map(
        lambda a: a.reshape(BATCH // GROUP, GROUP, *a.shape[1:]), (problem, weights)
    )
    groups[0].update({key: groups[0][key][:, 0] for key in "PGA"})
    found = jax.lax.map(lambda group: solve(*group), groups)
    return jax.tree.map(lambda a: a.reshape(BATCH, *a.shape[2:]), found)


def soak(
    rng: np.random.Generator, run: Run, dtype: str, projection: bool, batches: int
) -> collections.Counter:
    """Counts of each family's outcomes. A fault is named with its geometry."""
    counts: collections.Counter = collections.Counter()
    families = FAMILIES[::2] if projection else FAMILIES  # units would change a distance
    for index, family in zip(range(batches), itertools.cycle(families)):
        if index % REUSES == 0:
            drawn = planted.stack([draw(rng, run, dtype, projection) for _ in range(run.batch)])
        batch = disguise(rng, drawn, dtype, family)
        if run.shape[0] > 3:
            batch = planted.with_lower_sides(rng, batch)
        batch = with_shared_matrices(rng, batch) if "shared" in run.search else batch
        batch = planted.cast(batch, dtype)
        weights = (rng.normal(size=batch["q"].shape) / batch.get("units", 1)).astype(dtype)
        data = {key: a for key, a in batch.items() if key in ("P", "q", *planted.BLOCKS)}
        slopes, solution = jax.device_get(with_gradients(data, weights, run.search, projection))

        wrong = planted.false_statuses(batch, solution)
        if run.is_well_conditioned:
            wrong |= planted.misplaced(batch, solution) & is_pinned(batch)
        astray, judged = planted.wrong_gradients(batch, solution, weights, slopes)
        counts[family] += int(planted.undecided(solution).sum())
        counts["judged"] += int(judged.sum())
        for i in np.flatnonzero(wrong | astray):
            got, truth = (Status(int(s[i])).name for s in (solution.status, batch["status"]))
            fault = f"{got} for {truth}" if wrong[i] else "gradient"
            counts[
                f"{fault} ({run.search} {run.shape}, {batch['geometry'][i]}, {family}, {dtype})"
            ] += 1
    return counts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dtypes", nargs="+", default=["float64", "float32"])
    parser.add_argument("--searches", nargs="+", choices={run.search for run in RUNS})
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    runs = itertools.product(RUNS, options.dtypes, (True, False))
    runs = [(run, *rest) for run, *rest in runs if run.search in (options.searches or [run.search])]
    runs = [
        (run, dtype, p) for run, dtype, p in runs if run.search != ("solve_lp" if p else "dual")
    ]
    each = options.problems / sum(run.share for run, _, _ in runs)
    undecided = (f"undecided: {family}" for family in FAMILIES)
    header(
        "search",
        "n, r, m",
        "dtype",
        "function",
        "problems",
        "gradients judged",
        "faults",
        *undecided,
    )
    faults: collections.Counter = collections.Counter()
    for run, dtype, projection in runs:
        batches = int(np.ceil(each * run.share / run.batch))
        rng = np.random.default_rng([options.seed, RUNS.index(run), int(dtype[-2:]), projection])
        counts = soak(rng, run, dtype, projection, batches)
        judged, *left = (counts.pop(key, 0) for key in ("judged", *FAMILIES))
        function = (
            "project" if projection else "solve_lp" if run.search == "solve_lp" else "solve_qp"
        )
        row(
            run.search,
            str(run.shape)[1:-1],
            dtype,
            function,
            batches * run.batch,
            judged,
            counts.total(),
            *left,
        )
        faults += counts
        jax.clear_caches()
    for fault, count in faults.items():
        print(f"{count} wrong: {fault}")
    return 1 if faults else 0


if __name__ == "__main__":
    raise SystemExit(main())
