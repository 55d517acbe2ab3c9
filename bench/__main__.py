"""Benchmark jaxset on whatever device JAX finds, and write tables and a plot."""

import argparse
import os
import resource
from functools import partial
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from tqdm import tqdm

from bench import by_hand, linear, manual, models, race, scaling, slsqp, sparse
from bench.timing import table
from problems import sparse_workloads
from problems.workloads import ALL, LINEAR, SOFT

IN_THE_MANUAL = ("models", "race", "linear", "soft", "sparse", "by-hand", "minimize", "first-call")


def sections(data: Path | None) -> dict[str, list]:
    """For each table, a call for each of its rows."""
    return {
        "models": [partial(models.race, name) for name in ALL],
        "first-call": [partial(models.first_call, name) for name in models.FIRST_CALLS],
        "by-hand": by_hand.ROWS,
        "minimize": [slsqp.race],
        "linear": [partial(linear.race, name) for name in LINEAR],
        "soft": [partial(linear.soft, name) for name in SOFT],
        "smoothed": [partial(linear.smoothed, "wide_grid_path", mu) for mu in (0.1, 1e-3)],
        "sparse": [partial(sparse.race, name) for name in sparse_workloads.ALL],
        "sparse-growth": [partial(sparse.growth, n) for n in (15_000, 150_000)],
        "sparse-public": [partial(sparse.public, path) for path in sparse.public_files(data)],
        "empty": [models.empty_regions],
        "model-gradients": [partial(models.gradients, name) for name in ALL],
        "closed-over": [partial(models.closed_over, name) for name in models.CLOSED_OVER],
        "float32": [partial(models.float32, name) for name in ALL],
        "tenfold": [partial(models.tenfold, name) for name in ALL],
        "scan": [partial(models.in_a_scan, name) for name in models.IN_A_SCAN],
        "growth": [
            partial(scaling.growth, k, *size) for k, v in scaling.GROWTH.items() for size in v
        ],
        "race": [partial(race.forward, *workload) for workload in race.workloads(data)],
        "neighbours": [partial(race.forward, w[0], race.projections(*w)) for w in race.NEIGHBOURS],
        "gradients": [partial(race.gradients, *size) for size in race.GRADIENT_SIZES],
        "single": [scaling.one_problem],
        "sharded": [scaling.sharded],
    }


def plot(results: dict[str, list[dict]], path: Path) -> None:
    figure, (ratios, *others) = plt.subplots(1, 4, figsize=(15, 3.6), layout="constrained")
    right = [row for row in results.get("models", []) if row["over the fastest"] != "WRONG"]
    ratios.barh([row["workload"] for row in right], [row["over the fastest"] for row in right])
    ratios.axvline(1, color="k", linewidth=1)
    ratios.set(xlabel="speed over the fastest peer", ylabel="workload")
    ratios.invert_yaxis()
    for axes, varied in zip(others, scaling.GROWTH, strict=True):
        rows = [row for row in results.get("growth", []) if row["varied"] == varied]
        for solver in ("jaxset", "DAQP") if rows else ():
            axes.loglog(
                [row[varied] for row in rows], [row[solver] for row in rows], "o-", label=solver
            )
            axes.legend()
        if varied == "n":
            axes.set_xticks(2 ** np.arange(1, 6), 2 ** np.arange(1, 6))
            axes.set_xticks([], minor=True)
        axes.set(xlabel=varied, ylabel="microseconds a problem")
    figure.savefig(path, dpi=70)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder of public problems")
    parser.add_argument("--out", type=Path, default=Path("bench-results"), help="a folder to write")
    parser.add_argument("--only", nargs="+", choices=sections(None), help="these tables alone")
    parser.add_argument("--manual", action="store_true", help="rewrite the manual's tables")
    options = parser.parse_args()
    only = options.only or (IN_THE_MANUAL if options.manual else sections(None))
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    chosen = {k: v for k, v in sections(options.data).items() if v and k in only}

    results: dict[str, list[dict]] = {}
    text = f"jax {jax.__version__} on {jax.devices()[0].device_kind}; microseconds a problem\n"
    with tqdm(total=sum(map(len, chosen.values())), unit="row") as progress:
        for name, calls in chosen.items():
            progress.set_description(name)
            for call in calls:
                results.setdefault(name, []).append(call())
                progress.update()
            part = f"\n## {name}\n\n{table(results[name])}\n"
            if name == "growth":
                peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
                part += f"\nThe process's peak so far: {peak:.2f} GB\n"
            if options.manual:
                manual.write(name, results[name])
            progress.write(part)
            text += part
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "results.md").write_text(text)
    plot(results, options.out / "results.png")
    print(f"Wrote results.md and results.png in {options.out}")
    return int("WRONG" in text)


if __name__ == "__main__":
    raise SystemExit(main())
