import jax
import jax.numpy as jnp
import numpy as np
import pytest
from periodic_systems import ACT_AND_WAIT, MATHIEU, act_and_wait_multiplier

import tdsjax as tds


@pytest.mark.parametrize("values", [{}, {"cut": 0.0}, {"wait": 0.9999, "cut": 0.9999, "k": 3e3}])
@pytest.mark.slow
def test_each_period_multiplies_the_state_by_the_multiplier(values):
    plant = ACT_AND_WAIT.at(**values)
    multiplier = float(act_and_wait_multiplier(**plant.params))
    response = tds.simulate(plant, 1.0, 2.0 * np.arange(-3, 9))
    assert np.asarray(response.values) == pytest.approx(multiplier ** np.arange(12), rel=1e-5)


@pytest.mark.slow
def test_a_forcing_gives_the_solution_that_it_was_made_for():
    def solution(t):
        return jnp.array([jnp.sin(t), jnp.cos(t)])

    def forcing(t):
        force = (2 + 2 * jnp.cos(t)) * jnp.sin(t) + 0.1 * jnp.cos(t) + 0.15 * jnp.sin(t - 1)
        return jnp.array([0, force])

    response = tds.simulate(MATHIEU, solution, 20.0, forcing=forcing, tau=1.0)
    assert np.abs(response.values - solution(response.times).T).max() < 1e-6


@pytest.mark.slow
def test_the_derivative_by_a_break():
    def final(wait):
        return tds.simulate(ACT_AND_WAIT.at(wait=wait, cut=wait), 1.0, 2.0).values[-1]

    assert jax.grad(final)(0.6) == pytest.approx(2 * np.exp(0.5), rel=1e-6)
