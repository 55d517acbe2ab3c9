"""The property tests' generators at length: count false and undecided statuses."""

import argparse
import collections
import itertools

import jax
import numpy as np

from bench.timing import header, row
from jaxset import Status
from problems import planted

RUNS = (  # n, inequalities and equalities; the method
    ((3, 8, 0), "greedy"),
    ((5, 12, 2), "greedy"),
    ((10, 24, 3), "greedy"),
    ((16, 32, 3), "greedy"),
    ((3, 8, 0), "layers"),
    ((7, 12, 0), "greedy"),
    ((5, 12, 2), "block"),
    ((6, 12, 2), "block"),
)
WELL_CONDITIONED = (7, 12, 0)  # problems of this shape are also judged by their x
SHARED = (6, 12, 2)  # problems of this shape share their matrices, 50 at a time
BATCH = 1000
FAMILIES = ("plain", "units", "masks", "both")
REUSES = 12  # drawing a problem takes far longer than solving it


def draw(rng: np.random.Generator, shape: tuple, dtype: str, projection: bool) -> dict:
    if shape != WELL_CONDITIONED:
        return planted.draw(rng, *shape, dtype, projection)
    p = planted.well_conditioned(rng, *shape[:2], linear=not projection and rng.random() < 0.5)
    if projection:
        p |= dict(P=np.eye(shape[0]), q=p["q"] + p["P"] @ p["x"] - p["x"])
    shift = rng.choice([0, 0, 100 if dtype == "float32" else 1e6])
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
    C, x = C * units[:, None], batch["x"] / units
    length = np.linalg.norm(C, axis=-1)
    tight = (h - np.einsum("brn,bn->br", C, x)) / length < 0.01
    values = np.linalg.svd(C * (tight / length)[..., None], compute_uv=False)
    return values[np.arange(count), np.clip(tight.sum(-1), 1, n) - 1] > 0.01


def solve_shared(rng: np.random.Generator, batch: dict, projection: bool) -> tuple:
    """Some of the problems, each in many lengths, so that a call shares its matrices."""
    picks = np.repeat(rng.permutation(BATCH)[: BATCH // 50], 50)
    p, length = {key: a[picks] for key, a in batch.items()}, rng.uniform(0.5, 1, (BATCH, 1))
    sides = ("q", "h", "h_lower", "b", "lb", "ub", "x")
    p = planted.cast(p | {key: p[key] * length for key in sides}, batch["q"].dtype)
    groups = (
        {k: a[i] if k in "PGA" else a[i : i + 50] for k, a in p.items()}
        for i in range(0, BATCH, 50)
    )
    solutions = [planted.solve(group, projection, method="block") for group in groups]
    return p, jax.tree.map(lambda *parts: np.concatenate(parts), *solutions)


def soak(
    rng: np.random.Generator, shape: tuple, method: str, dtype: str, projection: bool, batches: int
) -> collections.Counter:
    """Counts of each family's outcomes. A false status is named with its geometry."""
    counts: collections.Counter = collections.Counter()
    families = FAMILIES[::2] if projection else FAMILIES  # units would change a distance
    for index, family in zip(range(batches), itertools.cycle(families)):
        if index % REUSES == 0:
            drawn = planted.stack([draw(rng, shape, dtype, projection) for _ in range(BATCH)])
        batch = disguise(rng, drawn, dtype, family)
        if method == "block":
            batch = planted.cast(planted.with_lower_sides(rng, batch), dtype)
        if shape == SHARED:
            batch, solution = solve_shared(rng, batch, projection)
        else:
            solution = planted.solve(batch, projection, method=method)
        wrong = planted.false_statuses(batch, solution)
        if shape == WELL_CONDITIONED:
            wrong |= planted.misplaced(batch, solution) & is_pinned(batch)
        counts[family] += int(planted.undecided(solution).sum())
        for i in np.flatnonzero(wrong):
            got, truth = (Status(int(s[i])).name for s in (solution.status, batch["status"]))
            counts[f"{got} for {truth} ({batch['geometry'][i]}, {family}, {dtype})"] += 1
    return counts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dtypes", nargs="+", default=["float64", "float32"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(options.seed)
    runs = list(itertools.product(RUNS, options.dtypes, (True, False)))
    batches = -(-options.problems // (len(runs) * BATCH))
    undecided = (f"undecided: {family}" for family in FAMILIES)
    header("n, r, m", "method", "dtype", "verb", "problems", "false", *undecided)
    faults: collections.Counter = collections.Counter()
    for (shape, method), dtype, projection in runs:
        counts = soak(rng, shape, method, dtype, projection, batches)
        left = [counts.pop(family, 0) for family in FAMILIES]
        verb = "project" if projection else "solve_qp"
        row(str(shape)[1:-1], method, dtype, verb, batches * BATCH, counts.total(), *left)
        faults += counts
    for fault, count in faults.items():
        print(f"{count} false: {fault}")
    return 1 if faults else 0


if __name__ == "__main__":
    raise SystemExit(main())
