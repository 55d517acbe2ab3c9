"""Signed distances on public meshes against libigl's, and a race against libigl and trimesh."""

import argparse
import resource
from pathlib import Path

import igl
import jax
import numpy as np
import trimesh

import jaxset
from bench.timing import best_times, compile_timed, header, row
from problems.planted import enable_x64


def around(mesh: trimesh.Trimesh, count: int) -> np.ndarray:
    """Points in 1.5 times the bounding box."""
    shares = np.random.default_rng(0).uniform(-0.75, 0.75, (count, 3))
    return mesh.bounds.mean(0) + shares * mesh.extents


def reference(path: Path, points: np.ndarray) -> tuple[np.ndarray, bool]:
    """libigl's distances from a merged and rewound copy, and whether they have signs."""
    mesh = trimesh.load(path, force="mesh")
    mesh.fix_normals(multibody=True)
    data = points, np.array(mesh.vertices), np.array(mesh.faces)
    if mesh.is_watertight:
        return igl.signed_distance(*data, igl.SIGNED_DISTANCE_TYPE_PSEUDONORMAL)[0], True
    return np.sqrt(igl.point_mesh_squared_distance(*data)[0]), False


def accuracy(folder: Path) -> bool:
    header("mesh", "faces", "error over size: distance", "projection", "in float32")
    good = True
    for path in sorted(folder.iterdir()):
        raw = trimesh.load(path, process=False, force="mesh")
        y = around(raw, 5000)
        wanted, closed = reference(path, y)
        solid = jaxset.Solid.from_mesh(raw.vertices, raw.faces, surface=not closed)
        nearest = jaxset.project(y, solid).raise_on_failure()
        errors = [solid.signed_distance(y) - wanted, np.sqrt(2 * nearest.value) - wanted.clip(0)]
        with enable_x64(False):
            solid = jaxset.Solid.from_mesh(raw.vertices, raw.faces, surface=not closed)
            errors.append(np.asarray(solid.signed_distance(y)) - wanted)
        errors = [float(np.abs(error).max() / raw.scale) for error in errors]
        row(path.name, len(raw.faces), *errors)
        good &= max(errors[:2]) <= 1e-7 and errors[2] <= 1e-6
    return good


def race(path: Path) -> None:
    mesh = trimesh.load(path, force="mesh")
    y, solid = around(mesh, 50_000), jaxset.Solid.from_mesh(mesh.vertices, mesh.faces)
    project, seconds = compile_timed(jaxset.project, y, solid)
    data = np.array(mesh.vertices), np.array(mesh.faces)
    calls = dict(
        project=project,
        signed=compile_timed(jaxset.Solid.signed_distance, solid, y)[0],
        igl=lambda: igl.signed_distance(y, *data),
    )
    times = best_times(calls) | best_times(
        dict(trimesh=lambda: trimesh.proximity.closest_point(mesh, y)), 1
    )
    header(
        "project",
        "signed_distance",
        "libigl",
        "trimesh",
        "over trimesh",
        "over libigl",
        "compile s",
    )
    ratios = (f"{times[peer] / times['project']:.3g}x" for peer in ("trimesh", "igl"))
    row(*(1e6 * t / len(y) for t in times.values()), *ratios, seconds)


def memory(path: Path) -> None:
    mesh = trimesh.load(path, force="mesh")
    solid = jaxset.Solid.from_mesh(mesh.vertices, mesh.faces)
    jaxset.project(around(mesh, 1_000_000), solid).raise_on_failure()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"A million points: {peak:.2f} GB at the process's peak")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of mesh files, with fandisk.obj")
    parser.add_argument("--only", choices=("memory", "accuracy", "race"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.only in (None, "memory"):
        memory(options.folder / "fandisk.obj")
    good = options.only not in (None, "accuracy") or accuracy(options.folder)
    if options.only in (None, "race"):
        race(options.folder / "fandisk.obj")
    return 0 if good else 1


if __name__ == "__main__":
    raise SystemExit(main())
