"""A way to see what an order leaves to the rescue, which would hide its failures."""

import jax
import pytest

from jaxset._quadratic import pipeline


@pytest.fixture
def left(monkeypatch):
    """A list that gets the number of problems that each call's order has not solved."""
    counts, propose = [], pipeline.propose

    @jax.jit
    def record(count):
        jax.debug.callback(lambda count: counts.append(int(count)), count)

    def counted(*arguments):
        outcome = propose(*arguments)
        record((~outcome.ok).sum())
        return outcome

    monkeypatch.setattr(pipeline, "propose", counted)
    return counts
