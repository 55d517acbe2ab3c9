"""Check and time jaxset on whatever device JAX has, and write results.md as the results come."""

import argparse
import os
from pathlib import Path

from bench.device import cases, report


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.device", description=__doc__)
    parser.add_argument("--minutes", type=float, default=8, help="when to stop (%(default)s)")
    parser.add_argument("--output", type=Path, default=Path("bench-results"), help="a folder")
    parser.add_argument("--only", nargs="+", choices=cases.CASES, help="these cases alone")
    parser.add_argument(
        "--workers", type=int, default=os.cpu_count(), help="processes; a TPU allows only 1"
    )
    options = parser.parse_args()
    if all(map(cases.missing, options.only or cases.CASES)):
        parser.error(f"these cases need {cases.missing(options.only[0])}")
    rows = report.run(options.minutes, options.output, options.only, options.workers)
    print(f"\n{report.page(rows)}\nWrote results.md, results.json and log.txt in {options.output}")
    return int(any(map(report.is_a_fault, rows)))


if __name__ == "__main__":
    raise SystemExit(main())
