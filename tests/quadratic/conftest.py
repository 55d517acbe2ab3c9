"""A way to see what a search leaves to the fallback, which would hide its failures."""

import pytest

from jaxset._batch import chunks


@pytest.fixture
def left(monkeypatch):
    """A list that gets, for each call outside jit, the number of problems left to the fallback."""
    counts, run, compiled = [], chunks.run, chunks._compiled

    def counted(program):
        def call(has_fallback, wanted, *arrays):
            counts[-1] += has_fallback * int(wanted.sum())
            return compiled(program)(has_fallback, wanted, *arrays)

        return call

    monkeypatch.setattr(chunks, "run", lambda *arguments: counts.append(0) or run(*arguments))
    monkeypatch.setattr(chunks, "_compiled", counted)
    return counts
