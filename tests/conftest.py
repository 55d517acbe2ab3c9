"""Settings for the tests."""

import gc
import importlib.metadata
import os
import tempfile

# Nearly all of the tests' time is compilation. The checks in bench/ run the optimised code.
FLAGS = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
FLAGS += " --xla_cpu_parallel_codegen_split_count=1"
# These passes copy nested loops again and again, for a third of the time, and change no arithmetic.
FLAGS += " --xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"
FLAGS += ",while-loop-trip-count-annotator"
if tuple(map(int, importlib.metadata.version("jaxlib").split(".")[:2])) < (0, 11):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
ALL_PASSES = dict(xla_disable_hlo_passes="")  # for a test that reads the compiled program
os.environ.setdefault("XLA_FLAGS", FLAGS)
# The run's workers and commands share a cache, since many tests compile the same program.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _CACHE.name
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
# LAPACK's idle threads spin, and would starve the other workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes millions of small objects, and looking for cycles among them is slow.
gc.set_threshold(200_000, 20, 100)

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

from jaxset._batch import tuning  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)  # they slow both lowering and compiling


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    yield
    jax.clear_caches()


@pytest.fixture
def as_accelerator(monkeypatch):
    """Run on the CPU the code that a GPU or TPU would get."""
    jax.clear_caches()
    monkeypatch.setattr(tuning, "CPU", tuning.GPU)
    yield
    jax.clear_caches()


_COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: name.endswith("backend_compile_duration") and _COMPILED.append(name)
)


@pytest.fixture
def compilations():
    """A call that says how many programs XLA has compiled so far."""
    return _COMPILED.__len__


@pytest.fixture
def rng():
    return np.random.default_rng(0)
