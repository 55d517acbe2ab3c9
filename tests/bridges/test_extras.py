"""The bridges are optional, and importing them changes nothing."""

import importlib.util
import subprocess
import sys

import pytest


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_a_missing_extra_is_named():
    result = run(
        """
import importlib, sys, jaxset
assert not {"torch", "cvxpy"} & set(sys.modules)
for name in ("torch", "cvxpy"):
    sys.modules[name] = None
    try:
        importlib.import_module("jaxset." + name)
    except ImportError as error:
        print(error)
"""
    )
    assert "jaxset[torch]" in result.stdout and "jaxset[cvxpy]" in result.stdout, result.stderr


@pytest.mark.bridge
@pytest.mark.skipif(not importlib.util.find_spec("torch"), reason="needs PyTorch")
def test_the_import_leaves_jax_as_it_was():
    result = run(
        """
import os, sys, jax
before = dict(jax.config.values), {k: v for k, v in os.environ.items() if "XLA" in k}
import jaxset.torch
assert all(jax.config.values[k] == v for k, v in before[0].items()) and "cvxpy" not in sys.modules
assert before[1] == {k: v for k, v in os.environ.items() if "XLA" in k}
jax.config.update("jax_num_cpu_devices", 3)  # which is refused once JAX has started
"""
    )
    assert result.returncode == 0, result.stderr
