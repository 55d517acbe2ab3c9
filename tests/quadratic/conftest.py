"""A way to see what a quick search leaves to the rounds, which would hide its failures."""

import jax
import pytest


@pytest.fixture
def left_by(monkeypatch):
    """Given a module, returns a list that gets the number left by each call of its `run`."""

    def watch(module):
        counts, run = [], module.run

        @jax.jit
        def record(count):
            jax.debug.callback(lambda count: counts.append(int(count)), count)

        def counted(*arguments, **options):
            solution, rest = run(*arguments, **options)
            record((~solution.ok).sum())
            return solution, rest

        monkeypatch.setattr(module, "run", counted)
        return counts

    return watch
