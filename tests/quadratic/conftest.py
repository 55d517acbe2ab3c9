"""A way to see what a search leaves to the fallback, which would hide its failures."""

import jax
import pytest

from jaxset._quadratic import driver


@pytest.fixture
def left(monkeypatch):
    """A list that gets the number of problems that each call's search has not solved."""
    counts, propose = [], driver.propose

    @jax.jit
    def record(count):
        jax.debug.callback(lambda count: counts.append(int(count)), count)

    def counted(*arguments):
        outcome = propose(*arguments)
        record((~outcome.ok).sum())
        return outcome

    monkeypatch.setattr(driver, "propose", counted)
    return counts
