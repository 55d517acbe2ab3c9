"""The examples in the docstrings, the README and docs/ run and print what they show."""

import doctest
import importlib
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxset

ROOT = Path(__file__).parents[2]
PAGES = {
    page.name: page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if ">>>" in page.read_text("utf-8")
}
NAMES = dict(jax=jax, jnp=jnp, np=np, optax=optax, jaxset=jaxset)
BRIDGES = {"pytorch.md": "torch", "cvxpy.md": "cvxpy"}
NEEDS = BRIDGES | {"training.md": "torch"}
SLOW = "recipes.md", "Solid", "local_minima"


def run(examples):
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for example in examples:
        runner.run(example)
    assert runner.tries and not runner.failures


def marked(name):
    marks = [pytest.mark.bridge] * (name in NEEDS) + [pytest.mark.slow] * (name in SLOW)
    return pytest.param(name, marks=marks)


@pytest.mark.parametrize("name", list(map(marked, jaxset.__all__)))
def test_docstring(name):
    run(doctest.DocTestFinder().find(getattr(jaxset, name), name, globs=NAMES))


@pytest.mark.bridge
@pytest.mark.parametrize("name", BRIDGES.values())
def test_docstrings_of_a_bridge(name):
    names = NAMES | {name: pytest.importorskip(name)}
    module, finder = importlib.import_module(f"jaxset.{name}"), doctest.DocTestFinder()
    run(a for key in module.__all__ for a in finder.find(getattr(module, key), key, globs=names))


@pytest.mark.parametrize("name", list(map(marked, PAGES)))
def test_page(name):
    if name in NEEDS:
        pytest.importorskip(NEEDS[name])
    text = re.sub(r"^```.*$", "", PAGES[name].read_text("utf-8"), flags=re.MULTILINE)
    run([doctest.DocTestParser().get_doctest(text, dict(NAMES), name, str(PAGES[name]), 0)])
