"""Float32 against float64 on projections with clean, repeated, rescaled and conic rows."""

import argparse

import jax
import numpy as np

import jaxset
from bench.timing import header, row
from problems import planted

SIZES = ((3, 14), (6, 30), (12, 40), (24, 60))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000, help="problems of each kind and size")
    count = parser.parse_args().count
    jax.config.update("jax_enable_x64", True)
    header("n, r", "rows", "not OPTIMAL", "largest error")
    good = True
    for n, r in SIZES:
        y, G, h = planted.projections_by_kind(np.random.default_rng(n), n, r, count)
        double = jax.device_get(jaxset.project(y, jaxset.Polyhedron(G=G, h=h)).raise_on_failure())
        with planted.enable_x64(False):
            single = jax.device_get(jaxset.project(y, jaxset.Polyhedron(G=G, h=h)))
        errors = np.where(single.ok, np.linalg.norm(single.x - double.x, axis=-1), 0)
        for kind, ok, error in zip(planted.ROW_KINDS, single.ok, errors.max(-1), strict=True):
            row(f"{n}, {r}", kind, (~ok).sum(), error)
            good &= ok.mean() >= 0.999 and error <= 1e-3
    return 0 if good else 1


if __name__ == "__main__":
    raise SystemExit(main())
