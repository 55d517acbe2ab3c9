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
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if ">>>" in page.read_text("utf-8")
]
NAMES = dict(jax=jax, jnp=jnp, np=np, optax=optax, jaxset=jaxset)
BRIDGES = {"pytorch.md": "torch", "cvxpy.md": "cvxpy"}


def run(examples):
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    for example in examples:
        runner.run(example)
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("name", jaxset.__all__)
def test_docstring(name):
    run(doctest.DocTestFinder().find(getattr(jaxset, name), name, globs=NAMES))


@pytest.mark.bridge
@pytest.mark.parametrize("name", BRIDGES.values())
def test_docstrings_of_a_bridge(name):
    names = NAMES | {name: pytest.importorskip(name)}
    module, finder = importlib.import_module(f"jaxset.{name}"), doctest.DocTestFinder()
    run(a for key in module.__all__ for a in finder.find(getattr(module, key), key, globs=names))


def case(page):
    marks = [pytest.mark.bridge] * (page.name in BRIDGES)
    marks += [pytest.mark.slow] * (page.name == "recipes.md")
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", list(map(case, PAGES)))
def test_page(page):
    if page.name in BRIDGES:
        pytest.importorskip(BRIDGES[page.name])
    text = re.sub(r"^```.*$", "", page.read_text("utf-8"), flags=re.MULTILINE)
    run([doctest.DocTestParser().get_doctest(text, dict(NAMES), page.name, str(page), 0)])
