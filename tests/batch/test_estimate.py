"""The estimate of a GPU's time counts what a program of known cost does."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

from bench import kernels, trip_counts

PROGRAM = """
%doubled (p: f32[1000]) -> f32[250] {
  %p = f32[1000]{0} parameter(0)
  %part = f32[250]{0} slice(%p), slice={[0:250]}
  ROOT %sum = f32[250]{0} add(%part, %part)
}
%test (s: f32[1000]) -> pred[] {
  ROOT %go = pred[] constant(true)
}
%body (s: f32[1000]) -> f32[250] {
  %s = f32[1000]{0} parameter(0)
  ROOT %kernel = f32[250]{0} fusion(%s), kind=kLoop, calls=%doubled
}
ENTRY %main (a: f32[10,20]) -> f32[10,10] {
  %a = f32[10,20]{1,0} parameter(0)
  %w = f32[250] while(%a), condition=%test, body=%body, metadata={op_name="jit(counted_0)/while"}
  %v = f32[] while(%a), condition=%test, body=%body, backend_config={"known_trip_count":{"n":"2"}}
  ROOT %m = (f32[10,10], s8[999]) custom-call(%a, %a), custom_call_target="__cublas$gemm", LHS
}
""".replace("LHS", 'backend_config={"lhs_contracting_dimensions":["1"]}')


def test_the_cost_of_a_program():
    cost = kernels.total(PROGRAM, trip_counts.Counts({(0, 1): 3, (0, 0): 1}))
    assert (cost.launches, cost.waits) == (6, 4)
    assert (cost.bytes, cost.operations) == (5 * 2000 + 2000, 5 * 250 + 4000)
    assert cost.seconds == pytest.approx(6 * kernels.LAUNCH + 4 * kernels.WAIT, rel=0.01)


def test_a_loop_without_a_label_is_not_guessed_at():
    with pytest.raises(ValueError, match="no label"):
        kernels.total(PROGRAM.replace("counted_0", "other"), trip_counts.Counts())


def test_trip_counts_follow_the_slowest_lane():
    def halved(x):
        return lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)

    def function(x):
        return lax.cond(x[0] > 0, jax.vmap(halved), jnp.negative, x)

    result, counts = trip_counts.labelled(function, jnp.array([2.0, 8.0]))[1]()
    assert result.tolist() == [1, 1] and counts == {(0, 1): 3, (0, 0): 1, (1, 1): 1}
