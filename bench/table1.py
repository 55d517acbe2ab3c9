"""Table 1 of Neimand and Sabau by `layers`: time per problem, and the black-box fraction."""

import argparse
import functools
import time

import jax
import numpy as np

import jaxset
from bench.timing import compile_timed, header, row
from jaxset._cli.experiment import black_box_fraction, draw

DIMENSIONS = (2, 3, 4, 5, 6)
# The paper's fractions by r. It prints 1.00e-3 at r=50, n=4, where its neighbours show 1.00e-2.
PAPER = {
    5: (3.16e-1, 2.03e-1, 1.81e-1, 1.71e-1, 1.82e-1),
    10: (2.25e-1, 9.78e-2, 4.79e-2, 3.26e-2, 2.65e-2),
    15: (1.60e-1, 6.22e-2, 3.23e-2, 1.43e-2, 8.47e-3),
    20: (1.66e-1, 5.29e-2, 1.97e-2, 6.91e-3, 3.64e-3),
    25: (1.72e-1, 4.54e-2, 1.66e-2, 5.67e-3, 2.16e-3),
    30: (1.61e-1, 4.76e-2, 1.32e-2, 4.60e-3, 1.12e-3),
    35: (1.54e-1, 4.30e-2, 1.26e-2, 3.45e-3, 1.10e-3),
    40: (1.36e-1, 3.65e-2, 1.12e-2, 3.28e-3, 8.41e-4),
    45: (1.33e-1, 3.54e-2, 9.61e-3, 2.78e-3, 7.14e-4),
    50: (1.40e-1, 3.49e-2, 1.00e-2, 2.36e-3, 6.83e-4),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--rows", type=int, nargs="+", choices=PAPER, default=list(PAPER))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("Each cell: milliseconds per problem; fraction (over the paper's).")
    header("r", *(f"n = {n}" for n in DIMENSIONS))
    ratios, handed_over, failed = [], 0, 0
    for r in options.rows:
        cells = []
        for n, published in zip(DIMENSIONS, PAPER[r], strict=True):
            problems = draw(np.random.default_rng([n, r]), n, r, options.trials)
            solve, _ = compile_timed(functools.partial(jaxset.project, method="layers"), *problems)
            start = time.perf_counter()
            solution = solve()
            milliseconds = 1e3 * (time.perf_counter() - start) / options.trials
            fraction = black_box_fraction(solution, n, r)
            ratios.append(fraction / published)
            handed_over += (solution.stats.steps != solution.active.ineq.sum(-1)).sum()
            failed += (~solution.ok).sum()
            cells.append(f"{milliseconds:.2g}; {fraction:.1e} ({ratios[-1]:.2f})")
        row(r, *cells)
        jax.clear_caches()
    print(f"\nRatios from {min(ratios):.2f} to {max(ratios):.2f}.")
    print(f"{handed_over} problems were finished by greedy, and {failed} failed.")
    return 0 if not failed and 1 / 1.5 <= min(ratios) and max(ratios) <= 1.5 else 1


if __name__ == "__main__":
    raise SystemExit(main())
