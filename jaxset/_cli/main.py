"""The command's arguments, and how it reports errors."""

import argparse
import os
import re
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

import jax

from jaxset._batch.notices import has_a_cache
from jaxset._cli import experiment, files, report
from jaxset._problem.options import METHODS

_NO_MEMORY = re.compile("RESOURCE_EXHAUSTED|out of memory|bad_alloc", re.IGNORECASE)


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"needs a positive integer, but got {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m jaxset",
        description="Solve the problems in FILE. Without FILE, project a point onto a batch of "
        "random polyhedra, as Neimand and Sabau do.",
    )
    parser.add_argument(
        "file",
        nargs="?",
        type=Path,
        metavar="FILE",
        help="an .npz with P and q, or c, or y, and any of G, h, h_lower, A, b, lb, ub, "
        "penalty and offset; or a .mat, .mps, .qps or .lp file",
    )
    parser.add_argument("-o", "--output", type=Path, help="write FILE's solutions to this .npz")
    parser.add_argument("--method", choices=METHODS, default="auto")
    parser.add_argument(
        "--ignore",
        action="append",
        default=[],
        metavar="KEY",
        help="a key of FILE that is no part of the problem; it may be repeated",
    )
    parser.add_argument(
        "--no-cache", action="store_true", help="keep no compiled code on disk, and read none"
    )
    sizes = parser.add_argument_group("without FILE")
    for name, default, meaning in (
        ("n", 3, "dimensions"),
        ("r", 20, "rows"),
        ("batch", 100_000, "problems"),
    ):
        sizes.add_argument(
            f"--{name}", type=_positive, default=default, help=f"{meaning} (%(default)s)"
        )
    return parser


def _configure(no_cache: bool) -> None:
    """This process is the command's own, so it may set JAX's configuration."""
    jax.config.update("jax_enable_x64", jax.default_backend() in ("cpu", "gpu"))
    if no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not has_a_cache():
        caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        jax.config.update("jax_compilation_cache_dir", os.path.join(caches, "jaxset"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def main(arguments: Sequence[str] | None = None) -> int:
    """Give 0 if every problem is `OPTIMAL`, 1 if one is not, and 2 if there is no result."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.output and not options.file:
        parser.error("--output needs a FILE to solve")
    _configure(options.no_cache)
    try:
        with report.compilations():
            if options.file:
                solution = files.solve(options.file, options.output, options.method, options.ignore)
            else:
                solution = experiment.run(options.n, options.r, options.batch, options.method)
    except (ValueError, TypeError, OSError) as error:
        return _fail(error, 2)
    except KeyboardInterrupt:
        return _fail("Interrupted.", 130)
    except Exception as error:  # Python's own status, 1, would say that the output was written
        if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
            return _fail(f"Out of memory. Solve the batch in parts. {error}", 2)
        traceback.print_exc()
        return 2
    try:
        solution.raise_on_failure()
    except RuntimeError as error:
        return _fail(error, 1)
    return 0


def _fail(error: Exception | str, code: int) -> int:
    print("jaxset:", " ".join(str(error).split()), file=sys.stderr)
    return code
