"""The property tests' generators at length: count false and undecided statuses."""

import argparse
import collections
import itertools

import jax
import numpy as np

from jaxset import Status
from problems import planted

SHAPES = ((3, 8, 0), (5, 12, 2), (10, 24, 3))  # n, inequalities, equalities
BATCH = 1000
DISGUISES = 9  # drawing a problem takes far longer than solving it


def disguise(rng: np.random.Generator, batch: dict, dtype: str) -> dict:
    """The same geometry in other numbers: new row order and lengths, axis order and unit."""
    (count, r, n), p = batch["G"].shape, dict(batch)
    rows, axes, unit = rng.permutation(r), rng.permutation(n), rng.uniform(0.5, 2, (count, 1))
    p |= dict(G=p["G"][:, rows], h=p["h"][:, rows], P=p["P"][:, axes])
    p |= {key: p[key][..., axes] for key in ("P", "q", "G", "A", "lb", "ub")}
    p |= {key: p[key] * unit for key in ("q", "h", "b", "lb", "ub")}
    for matrix, side in (("G", "h"), ("A", "b")):
        factor = rng.uniform(0.5, 2, p[side].shape)
        p[matrix], p[side] = p[matrix] * factor[..., None], p[side] * factor
    return p | {key: p[key].astype(dtype) for key in ("P", "q", *planted.BLOCKS) if key in p}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(options.seed)
    searches = [(shape, "greedy") for shape in SHAPES] + [(SHAPES[0], "layers")]
    runs = list(itertools.product(searches, ("float64", "float32"), (True, False)))
    batches = -(-options.problems // (len(runs) * BATCH))
    print(
        "| n, r, m | method | dtype | verb | problems | false | undecided |\n" + "| --- " * 7 + "|"
    )
    faults: collections.Counter = collections.Counter()
    for (shape, method), dtype, projection in runs:
        false = undecided = 0
        for index in range(batches):
            if index % DISGUISES == 0:
                drawn = planted.stack(
                    [planted.draw(rng, *shape, dtype, projection) for _ in range(BATCH)]
                )
            batch = disguise(rng, drawn, dtype)
            solution = planted.solve(batch, projection, method=method)
            wrong = planted.false_statuses(batch, solution)
            false, undecided = false + wrong.sum(), undecided + planted.undecided(solution).sum()
            for i in np.flatnonzero(wrong):
                got = Status(int(solution.status[i])).name
                faults[dtype, str(batch["geometry"][i]), Status(batch["status"][i]).name, got] += 1
        verb = "project" if projection else "solve_qp"
        cells = (str(shape)[1:-1], method, dtype, verb, batches * BATCH, false, undecided)
        print("|", " | ".join(map(str, cells)), "|", flush=True)
    for (dtype, geometry, truth, got), count in faults.items():
        print(f"{count} false: {got} for {truth} ({geometry}, {dtype})")
    return 1 if faults else 0


if __name__ == "__main__":
    raise SystemExit(main())
