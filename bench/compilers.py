"""The real compilers for a T4 and a TPU v5e, which run without the hardware.

    pip install -e ".[compilers]"
    python -m bench.compilers [CALL ...]

This compiles the calls in `problems/calls.py` for both. A compiler's crash
aborts its process, so each call gets a child, which has no network where `unshare` allows that.
"""

import argparse
import functools
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax.experimental import topologies

from problems import calls

TARGETS = ("t4", "v5e")
_ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "XLA_FLAGS": "--xla_gpu_autotune_level=0",  # tuning would need the GPU
    "TPU_SKIP_MDS_QUERY": "1",  # or libtpu looks for a cloud's metadata server
    "TPU_LOG_DIR": "disabled",
    "TPU_ACCELERATOR_TYPE": "v5litepod-1",
    "TPU_WORKER_HOSTNAMES": "localhost",
}
# NVIDIA's figures for the Tesla T4, under the names that XLA gives them.
T4 = dict(core_count=40, fpus_per_core=64, clock_rate_ghz=1.59, memory_bandwidth=320 * 10**9)
T4 |= dict(device_memory_size=15_095 * 2**20, l2_cache_size=2**22, threads_per_warp=32)
T4 |= dict(max_blocks_per_multiprocessor=16, shared_memory_per_block=48 * 2**10)
T4 |= dict.fromkeys(["shared_memory_per_block_optin", "shared_memory_per_core"], 2**16)
T4 |= {f"registers_per_{unit}_limit": 2**16 for unit in ("core", "block")}
T4 |= {f"threads_per_{unit}_limit": 2**10 for unit in ("core", "block")}
T4 |= dict(block_dim_limit_x=2**31 - 1, block_dim_limit_y=2**16 - 1, block_dim_limit_z=2**16 - 1)
T4 |= dict(thread_dim_limit_x=2**10, thread_dim_limit_y=2**10, thread_dim_limit_z=2**6)
_VERSIONS = dict.fromkeys(["driver", "runtime", "compile_time_toolkit"], "12.8.0")
_VERSIONS |= dict(dnn="9.10.0", cub="3.1.2")


def _t4_description() -> str:
    fields = [f"{name}: {value}" for name, value in T4.items()]
    fields += [f'{name}_version: "{version}"' for name, version in _VERSIONS.items()]
    fields += ["cuda_compute_capability { major: 7 minor: 5 }"]
    names = 'platform_name: "CUDA" device_description_str: "Tesla T4"'
    return f"gpu_device_info {{ {' '.join(fields)} }} {names}"


@functools.cache
def _device(target: str):
    if not in_child():
        raise RuntimeError("These compilers need the environment of `run_child`.")
    if target == "t4":
        settings = dict(platform="cuda", topology="1x1x1", target_config=_t4_description())
    else:
        settings = dict(topology_name="v5e:1x1", platform="tpu", chips_per_host_bounds=(1, 1, 1))
    return topologies.get_topology_desc(**settings).devices[0]


def compile_for(target: str, function: Callable, *arguments) -> jax.stages.Compiled:
    """The program for arrays shaped like these. It can be read, but not run."""
    where = jax.NamedSharding(jax.sharding.Mesh([_device(target)], "device"), jax.P())

    def shape_of(a):
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(a.dtype))
        return jax.ShapeDtypeStruct(a.shape, dtype)

    jitted = jax.jit(function, in_shardings=where, out_shardings=where)
    return jitted.lower(*jax.tree.map(shape_of, arguments)).compile()


def in_child() -> bool:
    return all(os.environ.get(name) == value for name, value in _ENVIRONMENT.items())


@functools.cache
def _without_network() -> list[str]:
    command = ["unshare", "-rn"]
    works = shutil.which("unshare") and not subprocess.run([*command, "true"]).returncode
    return command if works else []


def run_child(module: str, arguments: Sequence[str], **options) -> subprocess.CompletedProcess:
    """Run a module in the environment that the compilers need."""
    command = [*_without_network(), sys.executable, "-m", module, *arguments]
    return subprocess.run(command, env=os.environ | _ENVIRONMENT, text=True, **options)


def _compile_all(target: str, names: Sequence[str], gradient: bool) -> None:
    for name in names:
        start = time.perf_counter()
        print(f"{target:4} {name:36}", end="", flush=True)
        compile_for(
            target, (calls.with_gradient if gradient else calls.CALLS.get)(name), *calls.ARGUMENTS
        )
        print(f"{time.perf_counter() - start:.0f} s", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.compilers", description=__doc__)
    parser.add_argument("calls", nargs="*", metavar="CALL", help="by default, all")
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=TARGETS)
    parser.add_argument("--gradient", action="store_true", help="with the gradient in all the data")
    options = parser.parse_args()
    names = options.calls or list(calls.CALLS)
    if unknown := set(names) - set(calls.CALLS):
        parser.error(f"no calls named {sorted(unknown)}; there are {list(calls.CALLS)}")
    if in_child():
        for target in options.targets:
            _compile_all(target, names, options.gradient)
        return 0

    def check(target: str, names: Sequence[str]) -> bool:
        passed = True
        for name in names:
            child = run_child(
                "bench.compilers",
                [name, "--targets", target, *["--gradient"] * options.gradient],
                capture_output=True,
            )
            failure = (
                f"FAILED\n{child.stderr[:1000]}\n...\n{child.stderr[-1000:]}"
                if child.returncode
                else ""
            )
            print(child.stdout.strip(), failure, flush=True)
            passed &= not child.returncode
        return passed

    # libtpu allows one process at a time, so its children take turns.
    jobs = [("v5e", names)] if "v5e" in options.targets else []
    jobs += [("t4", [name]) for name in names if "t4" in options.targets]
    with ThreadPoolExecutor(2) as pool:
        return int(not all(list(pool.map(lambda job: check(*job), jobs))))


if __name__ == "__main__":
    raise SystemExit(main())
